"""Short paths for the stage. Needs no scipy."""

import numpy as np

from osu_daemon.scanning._grid import Floats, Indices

# A strip this many mean spacings wide gives the shortest sweep over scattered points.
_STRIP_SPACINGS = 1.7
# Improving a path costs the square of its length, so a long one is improved in pieces.
_PIECE = 300
_MOST_PASSES = 4


def travel(positions: Floats) -> float:
    return float(np.hypot(*np.diff(positions, axis=0).T).sum())


def sweep(positions: Floats, start: Floats | None) -> Indices:
    """An order for `positions` [n, 2], back and forth in strips, from near `start`. It is quick."""
    if len(positions) < 2:
        return np.arange(len(positions))
    low, extent = positions.min(axis=0), np.ptp(positions, axis=0)
    offsets = positions - low
    if start is not None:
        offsets = np.where(start - low > extent / 2, extent - offsets, offsets)
    along, across = offsets.T if extent[0] >= extent[1] else offsets.T[::-1]
    width = _STRIP_SPACINGS * np.sqrt(extent.prod() / len(positions)) or 1.0

    def order_by(keys: Floats) -> Indices:
        strips = np.unique(keys, return_inverse=True)[1]
        return np.lexsort((np.where(strips % 2, -along, along), strips))

    # On a full lattice, line by line is shorter still.
    orders = (order_by(across // width), order_by(across))
    return min(orders, key=lambda order: travel(positions[order]))


def short_path(positions: Floats, start: Floats | None) -> Indices:
    """A shorter order than `sweep`'s, for more work."""
    order = swept = sweep(positions, start)
    if len(order) < 3:
        return order
    order, places = order.copy(), positions[:, 0] + 1j * positions[:, 1]
    origin = here = places[order[0]] if start is None else complex(*start)
    for piece in np.array_split(order, -(-len(order) // _PIECE)):
        piece[:] = piece[_untangled(places[piece], here)]
        here = places[piece[-1]]
    return min(order, swept, key=lambda one: np.abs(np.diff(places[one], prepend=origin)).sum())


def _untangled(places: np.ndarray, start: complex) -> Indices:
    """Always on to the nearest, and then reverse any stretch where that saves a way (2-opt)."""
    stops = np.r_[start, places]
    count = len(stops)
    # A last stop at no distance from any other lets the path end anywhere.
    between = np.pad(np.abs(stops[:, None] - stops), (0, 1))
    path, barred = np.r_[np.zeros(count, dtype=np.intp), count], np.zeros(count)
    for step in range(1, count):
        barred[path[step - 1]] = np.inf
        path[step] = np.argmin(between[path[step - 1], :count] + barred)
    for _ in range(_MOST_PASSES):
        before = path.copy()
        for first in range(1, count - 1):
            lasts, afters = path[first:-1], path[first + 1 :]
            changes = between[path[first - 1], lasts] + between[path[first], afters]
            changes -= between[lasts, afters]
            end = first + int(changes.argmin()) + 1
            path[first:end] = path[first:end][::-1]
        if np.array_equal(before, path):
            break
    return np.asarray(path[1:-1] - 1)
