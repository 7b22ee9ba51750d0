"""An order of a grid's points of which any beginning is spread evenly. Needs no scipy.

The corners come first. Then, again and again, the centres of the cells so far and the middles of
their sides. On its way the order completes one chosen lattice, the net.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from osu_daemon.scanning._grid import Grid, Indices

Whole = NDArray[np.int64]


def net(grid: Grid, most: int) -> tuple[Indices, Indices]:
    """The columns and rows of the finest square lattice with at most `most` points in the mask."""
    allowed = grid.mask.reshape(grid.shape)
    spans = (_span(allowed.any(axis=0)), _span(allowed.any(axis=1)))
    lengths = (np.ptp(grid.xs[spans[0]]), np.ptp(grid.ys[spans[1]]))

    def lines(spacing: float) -> tuple[Indices, Indices]:
        columns, rows = (
            span[_evenly(len(span), min(max(round(length / spacing), 1), len(span) - 1))]
            for span, length in zip(spans, lengths, strict=True)
        )
        return columns, rows

    wide = max(lengths) or 1.0
    fine = wide / grid.size
    for _ in range(30):
        columns, rows = lines(spacing := np.sqrt(wide * fine))
        if np.count_nonzero(allowed[rows][:, columns]) > most:
            fine = spacing
        else:
            wide = spacing
    return lines(wide)


def spread(grid: Grid, columns: Indices, rows: Indices) -> Indices:
    """Every point of the mask. Those on the net of `columns` and `rows` come first."""
    net_round = _depth(max(len(columns), len(rows)) - 1)
    x_round, x_code = _rounds(columns, net_round)
    y_round, y_code = (one[:, None] for one in _rounds(rows, net_round))
    stage = 2 * np.maximum(x_round, y_round) + (x_round != y_round)
    # Within a stage, Bayer's dither order visits all parts of the sample in turn.
    keys = stage << 56 | (x_code ^ y_code) << 1 | y_code
    points = np.arange(grid.size).reshape(grid.shape)
    points = points[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    inside = grid.mask[points]
    return np.asarray(points[inside][np.argsort(keys[inside], kind="stable")])


def _span(used: ArrayLike) -> Indices:
    lines = np.flatnonzero(used)
    return np.arange(lines[0], lines[-1] + 1)


def _evenly(count: int, parts: int) -> Indices:
    return np.round(np.linspace(0, count - 1, parts + 1)).astype(np.intp)


def _depth(parts: int) -> int:
    """How often a length must be halved to give this many parts or more."""
    return max(parts - 1, 0).bit_length()


def _rounds(net_lines: Indices, net_round: int) -> tuple[Whole, Whole]:
    """For each line from the net's first to its last, the round that reaches it, and a dither code.

    The code has the binary digits of the line's number in that round, reversed and spaced out.
    """
    on_net, parts = net_lines - net_lines[0], len(net_lines) - 1
    rounds, codes = np.zeros((2, on_net[-1] + 1), dtype=np.int64)
    finer = _depth(int(np.diff(on_net).max(initial=1)))
    for step in range(finer, -_depth(parts) - 1, -1):
        if step > 0:
            between = np.interp(np.arange((parts << step) + 1) / 2**step, range(parts + 1), on_net)
            lines = np.round(between).astype(np.intp)
        else:
            lines = on_net[_evenly(parts + 1, min(2 ** (_depth(parts) + step), parts))]
        numbers, now = np.arange(len(lines)), net_round + step
        rounds[lines] = now
        codes[lines] = sum((numbers >> bit & 1) << 2 * (now - bit) for bit in range(now + 1))
    rounds[[0, -1]] = 0
    return rounds, codes
