"""The values between measured points, by kriging from the nearest of them.

The variogram is a power of the distance, so it has no length to choose. A high power follows
smooth gradients, and a low one averages noise away. The measured points decide between them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

Floats = NDArray[np.float64]

# Fewer often lie all on one side of an edge that was measured densely. More only cost time.
NEIGHBOURS = 10
_POWERS = (1.0, 0.1, 0.5, 1.4, 1.8)
# So many measured points are each predicted from the others, to choose the power.
_TRIALS = 1000
# Keeps the equations solvable when two points all but coincide.
_NUGGET = 1e-5
# Points predicted at once: their equations then stay in the processor's cache.
_BLOCK = 2048


def filled(positions: ArrayLike, values: ArrayLike, xs: ArrayLike, ys: ArrayLike) -> Floats:
    """From `values` [n, K] at `positions` [n, 2], the values [len(ys) * len(xs), K], x fastest.

    A measured point keeps its value, or the mean if it was measured twice. Rows with NaN are passed
    over, and if no other is left, all is NaN. Shares that sum to 1 still do.
    """
    targets = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2).astype(float)
    return filled_at(positions, values, targets)


def filled_at(positions: ArrayLike, values: ArrayLike, targets: Floats) -> Floats:
    """Like `filled`, at any `targets` [m, 2]."""
    places, known = np.asarray(positions, dtype=float), np.asarray(values, dtype=float)
    result = np.full((len(targets), known.shape[1]), np.nan)
    usable = np.isfinite(known).all(axis=1) & np.isfinite(places[:, :2]).all(axis=1)
    if usable.any():
        places, known = merged(places[usable, :2], known[usable])
        result[:] = known[0]
        if (varies := np.ptp(known, axis=0) > 0).any():
            result[:, varies] = Kriging(places, known[:, varies]).at(targets)
        if np.allclose(known.sum(axis=1), 1):
            result /= result.sum(axis=1, keepdims=True)
    return result


def merged(positions: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each position once, in the order of first measurement, with the mean of its values."""
    keys = positions[:, 0] + 1j * positions[:, 1]
    _, first, which, counts = np.unique(keys, True, True, True)
    sums = np.zeros((len(first), values.shape[1]))
    np.add.at(sums, which, values)
    order = np.argsort(first)
    return positions[first[order]], (sums / counts[:, None])[order]


class Kriging:
    """Predicts from finite `values` [n, K] at distinct `positions` [n, 2]."""

    def __init__(self, positions: Floats, values: Floats, power: float | None = None) -> None:
        self.positions, self.values = positions, values
        self._tree = KDTree(positions)
        self.power = power or self._best_power()

    def nearest(self, targets: Floats, count: int) -> tuple[Floats, NDArray[np.intp]]:
        """The distances and rows [m, count] of each target's neighbours, nearest first."""
        distances, rows = self._tree.query(targets, range(1, min(count, len(self.values)) + 1))
        return distances, rows

    def at(self, targets: Floats) -> Floats:
        result = np.empty((len(targets), self.values.shape[1]))
        for start in range(0, len(targets), _BLOCK):
            distances, rows = self.nearest(targets[start : start + _BLOCK], NEIGHBOURS)
            block, between = self.values[rows[:, 0]], distances[:, 0] > 0
            block[between] = self._predict(distances[between], rows[between], self.power)
            result[start : start + _BLOCK] = block
        return result

    def _best_power(self) -> float:
        if len(self.values) <= NEIGHBOURS:
            return _POWERS[0]
        tried = np.linspace(0, len(self.values) - 1, min(len(self.values), _TRIALS)).astype(int)
        distances, rows = self.nearest(self.positions[tried], NEIGHBOURS + 1)

        def misfit(power: float) -> float:
            predicted = self._predict(distances[:, 1:], rows[:, 1:], power)
            return float(np.sum((predicted - self.values[tried]) ** 2))

        return min(_POWERS, key=misfit)

    def _predict(self, distances: Floats, rows: NDArray[np.intp], power: float) -> Floats:
        """Ordinary kriging, held within the neighbours' range so that no edge overshoots."""
        count, reach = rows.shape[1], distances[:, -1:]
        offsets = (self.positions[rows] - self.positions[rows[:, :1]]) / reach[..., None]
        x, y = np.ascontiguousarray(offsets.transpose(2, 0, 1), dtype=np.float32)
        squares = (x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2
        diagonal = np.arange(count)
        squares[:, diagonal, diagonal] = 1  # zero is slow to raise to a power
        system = np.ones((len(rows), count + 1, count + 1))
        system[:, :count, :count] = squares ** np.float32(power / 2)
        system[:, diagonal, diagonal], system[:, count, count] = -_NUGGET, 0
        wanted = np.ones((len(rows), count + 1, 1))
        wanted[:, :count, 0] = (distances / reach) ** power
        weights = np.linalg.solve(system, wanted)[:, :count, 0]
        around = self.values[rows.T]
        predicted = np.einsum("mn,nmk->mk", weights, around)
        return np.asarray(np.clip(predicted, around.min(axis=0), around.max(axis=0)))
