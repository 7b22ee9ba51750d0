"""A result's arrays with the filled map added."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from osu_daemon.scanning._fill import filled_at
from osu_daemon.scanning._grid import MOST_LINES, MOST_POINTS, Floats, Grid

# A run that has measured more of its grid than this is a full map, maybe with its last line cut.
_SPARSE_BELOW = 0.9
# A stage may miss its place by this share of a step.
_JITTER = 0.25
# A grid with more points than this for each measured one is a coincidence of rounded positions.
_SPARSEST = 200
_FEWEST_POINTS = 4


def with_filled(arrays: Mapping[str, Any], plan: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Adds `filled_positions` [M, 2], `filled_concentrations` [M, K] and `filled_measured` [M].

    `plan` is what a guided scan stored with its run. Without one, the grid is found from the
    positions, and anything but a sparse map is returned as it is. Outside a mask, all is NaN.
    """
    positions, shares = arrays.get("positions"), arrays.get("concentrations")
    if positions is None or shares is None:
        return dict(arrays)
    grid = Grid.from_plain(plan) if plan else sparse_grid(positions)
    if grid is None:
        return dict(arrays)
    points = grid.locate(positions)
    usable = (points >= 0) & np.isfinite(shares).all(axis=1)
    points, shares, blank = points[usable], shares[usable], arrays["scale"][usable] == 0
    everywhere, places = grid.positions(np.arange(grid.size)), grid.positions(points)
    measured = np.zeros(grid.size, dtype=bool)
    measured[points] = True
    wanted = grid.mask | measured
    filled = np.full((grid.size, shares.shape[1]), np.nan)
    if blank.any():
        # A blank's equal shares stand for nothing, so they must not seep into the sample.
        nearest = KDTree(places).query(everywhere)[1]
        empty = wanted & blank[nearest]
        filled[empty] = shares[nearest[empty]]
        wanted &= ~empty
    filled[wanted] = filled_at(places[~blank], shares[~blank], everywhere[wanted])
    return dict(arrays) | {
        "filled_positions": everywhere,
        "filled_concentrations": filled,
        "filled_measured": measured,
    }


def sparse_grid(positions: Floats) -> Grid | None:
    """The grid that a flat, sparse map was taken from, or a square one if its points are scattered.

    None for a full map, a line, or a stack of depths.
    """
    positions = positions[np.isfinite(positions[:, :2]).all(axis=1)]
    places = np.unique(positions[:, :2], axis=0)
    if len(places) < _FEWEST_POINTS:
        return None
    has_depths = len(np.unique(np.nan_to_num(positions), axis=0)) >= 2 * len(places)
    extents = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    close, usual, far = np.quantile(_gaps(places), [0.1, 0.5, 0.9])
    if has_depths or extents[1] / np.sqrt(len(places)) < _JITTER * usual:
        return None
    if (grid := grid_under(places)) is None:
        if close > (1 - _JITTER) * far:
            return None  # evenly spaced, so a full map that is turned against the stage
        counts = np.minimum(np.ptp(places, axis=0) / usual + 2, np.sqrt(MOST_POINTS)).astype(int)
        xs, ys = map(np.linspace, places.min(axis=0), places.max(axis=0), counts)
        grid = Grid(xs, ys)
    return grid if len(np.unique(grid.locate(places))) < _SPARSE_BELOW * grid.size else None


def grid_under(positions: Floats) -> Grid | None:
    """The evenly spaced grid that these positions lie on, to within a stage's jitter, if any."""
    places = np.unique(positions[:, :2], axis=0)
    if len(places) < 2:
        return None
    jitter = _JITTER * np.quantile(_gaps(places), 0.1)
    xs, ys = (_lines(np.unique(along), jitter) for along in places.T)
    if xs is None or ys is None or len(xs) * len(ys) > min(_SPARSEST * len(places), MOST_POINTS):
        return None
    return Grid(xs, ys)


def _gaps(places: Floats) -> Floats:
    return np.asarray(KDTree(places).query(places, [2])[0][:, 0])


def _lines(values: Floats, jitter: float) -> Floats | None:
    groups = np.split(values, np.flatnonzero(np.diff(values) > jitter) + 1)
    seen = np.array([(group[0] + group[-1]) / 2 for group in groups])
    if len(seen) == 1:
        return seen if np.ptp(values) <= 2 * jitter else None
    gaps = np.diff(seen)
    numbers = np.r_[0, np.cumsum(np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])))]
    step, origin = np.polyfit(numbers, seen, 1)
    offsets = (values - origin) / step
    if numbers[-1] >= MOST_LINES or np.abs(offsets - np.round(offsets)).max() > _JITTER:
        return None
    return np.asarray(np.interp(np.arange(numbers[-1] + 1), numbers, seen))
