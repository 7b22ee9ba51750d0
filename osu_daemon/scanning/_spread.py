"""An order of a grid's points of which any beginning is spread evenly. Needs no scipy.

The corners come first. Then, again and again, the centres of the cells so far and the middles of
their sides. On its way the order completes one chosen lattice, the net.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from osu_daemon.scanning._grid import Floats, Grid, Indices

_CORNERS = 4


class Net:
    """The finest lattice of square cells with at most `most` points in the mask, corners included.

    Its points are the middles of the cells, which covers a small map better than lines on its rim.

    Attributes:
        diagonal: That of its largest cell.
    """

    def __init__(self, grid: Grid, most: int) -> None:
        self._grid = grid
        allowed = grid.mask.reshape(grid.shape)
        self._spans = (_span(allowed.any(axis=0)), _span(allowed.any(axis=1)))
        lines = (grid.xs[self._spans[0]], grid.ys[self._spans[1]])
        allowed = allowed[self._spans[1]][:, self._spans[0]]
        wide = 4 * max(map(np.ptp, lines)) or 1.0
        fine = wide / (8 * grid.size)
        for _ in range(30):
            spacing = np.sqrt(wide * fine)
            columns, rows = (_middles(one, spacing)[1:-1] for one in lines)
            if np.count_nonzero(allowed[rows][:, columns]) + _CORNERS > most:
                fine = spacing
            else:
                wide = spacing
        self._lines = [_middles(one, wide) for one in lines]
        self.diagonal = math.hypot(*map(_widest_cell, lines, self._lines))

    def spread(self) -> Indices:
        """Every point of the mask. The corners and the net come first."""
        net_round = _depth(max(map(len, self._lines)) - 1)
        (x_round, x_code), (y_round, y_code) = (
            _rounds(lines, net_round)[:, -lines[0] :][:, : len(span)]
            for lines, span in zip(self._lines, self._spans, strict=True)
        )
        y_round, y_code = y_round[:, None], y_code[:, None]
        stage = 2 * np.maximum(x_round, y_round) + (x_round != y_round)
        # Within a stage, Bayer's dither order visits all parts of the sample in turn.
        keys = stage << 56 | (x_code ^ y_code) << 1 | y_code
        keys[np.ix_([0, -1], [0, -1])] = -1
        points = self._spans[1][:, None] * len(self._grid.xs) + self._spans[0]
        inside = self._grid.mask[points]
        return np.asarray(points[inside][np.argsort(keys[inside], kind="stable")])


def _span(used: ArrayLike) -> Indices:
    lines = np.flatnonzero(used)
    return np.arange(lines[0], lines[-1] + 1)


def _middles(lines: Floats, spacing: float) -> Indices:
    """Which lines are the middles of cells about so wide, with one more beyond each end."""
    count = len(lines)
    length = np.ptp(lines) * count / max(count - 1, 1)
    cells = min(max(round(length / spacing), 1), count)
    return np.floor((np.arange(-1, cells + 1) + 0.5) * count / cells).astype(np.intp)


def _widest_cell(lines: Floats, middles: Indices) -> float:
    at = lines[middles[1:-1]]
    return float(np.abs([2 * (at[0] - lines[0]), *np.diff(at), 2 * (lines[-1] - at[-1])]).max())


def _evenly(count: int, parts: int) -> Indices:
    return np.round(np.linspace(0, count - 1, parts + 1)).astype(np.intp)


def _depth(parts: int) -> int:
    """How often a length must be halved to give this many parts or more."""
    return max(parts - 1, 0).bit_length()


def _rounds(net_lines: Indices, net_round: int) -> NDArray[np.int64]:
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
    return np.array([rounds, codes])
