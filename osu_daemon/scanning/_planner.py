"""Where to measure next, and how wrong the filled map still is.

A point's doubt is how much its measured neighbours disagree, times its squared distance from
them. The points of most doubt are measured next. Comparing each with what was predicted for it
turns disagreement into an estimate of the error.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from osu_daemon.scanning._fill import Kriging
from osu_daemon.scanning._grid import Floats, Grid, Indices
from osu_daemon.scanning._path import short_path
from osu_daemon.scanning._plan import EXPLORING_SHARE, Plan

_NEIGHBOURS = 6
# Where the neighbours agree, this share of the mean disagreement is still assumed.
_LEAST_DISAGREEMENT = 0.02
# The candidates are the even spread, this many times as dense as the points so far. So the work
# follows the number of points measured, and not the size of the grid.
_CANDIDATES_EACH, _FEWEST_CANDIDATES = 16, 30_000
# The error is estimated on the last third or so of the points, in this many rounds of prediction.
_CHECKED_SHARE, _CHECKS = 0.35, 4
_FEWEST_FOR_ESTIMATE = 30
# The error is summed over so many points at most, drawn at random.
_PROBES = 30_000
_CLASSES = 4


@dataclass(frozen=True)
class Measured:
    """A scan's results so far, in the order of measurement.

    Attributes:
        points: [n] of the grid.
        shares: [n, K]. All zero where there is no signal, so that the sample's edge is an edge.
        novel: [n], whether the model could not explain the spectrum.
    """

    points: Indices
    shares: Floats
    novel: NDArray[np.bool_]

    def usable(self) -> "Measured":
        """Each point of the grid once, without the components that never vary."""
        rows = np.flatnonzero((self.points >= 0) & np.isfinite(self.shares).all(axis=1))
        rows = np.sort(rows[np.unique(self.points[rows], return_index=True)[1]])
        shares = self.shares[rows]
        varies = (shares != shares[:1]).any(axis=0)
        return Measured(self.points[rows], shares[:, varies], self.novel[rows])


NOTHING = Measured(np.empty(0, np.intp), np.empty((0, 0)), np.empty(0, bool))


def next_batch(
    plan: Plan, measured: Measured, taken: NDArray[np.bool_], start: Floats | None
) -> Indices:
    """The next points, in the order to visit them from `start`. Empty once the budget is spent.

    `taken` marks each point of the grid that is measured, or about to be.
    """
    grid = plan.grid
    taken, measured = taken & grid.mask, measured.usable()
    count = int(np.count_nonzero(taken))
    size = plan.batch_size(count)
    if size and count >= plan.coarse and len(measured.points) > _NEIGHBOURS:
        front = plan.spread[: int(np.ceil(EXPLORING_SHARE * (count + size)))]
        batch = front[~taken[front]][:size]
        taken[batch] = True
        batch = np.r_[batch, _most_doubtful(plan, measured, taken, size - len(batch))]
        taken[batch] = True
    else:
        batch = np.empty(0, dtype=np.intp)
    batch = np.r_[batch, plan.next_even(taken, size - len(batch))]
    return np.asarray(batch[short_path(grid.positions(batch), start)])


def estimated_error(grid: Grid, measured: Measured) -> float | None:
    """The filled map's RMS error over its standard deviation. None while there are few points.

    The latest points are predicted from those before them. They are no fair sample, since they were
    chosen for their doubt. So they are classed by their neighbours' disagreement, and each class
    tells how much error goes with that. This is then summed over the points not measured.
    """
    measured = measured.usable()
    count, shares = len(measured.points), measured.shares
    if count < _FEWEST_FOR_ESTIMATE or not shares.size:
        return None
    positions = grid.positions(measured.points)
    now = Kriging(positions, shares)
    errors, doubts = [], []
    ends = np.linspace((1 - _CHECKED_SHARE) * count, count, _CHECKS + 1).astype(int)
    for first, end in pairwise(ends):
        before = Kriging(positions[:first], shares[:first], now.power)
        errors.append(np.sum((before.at(positions[first:end]) - shares[first:end]) ** 2, axis=1))
        doubts.append(_disagreement(before, positions[first:end])[0])
    error, doubt = np.concatenate(errors), np.concatenate(doubts)

    inside, rng = np.flatnonzero(grid.mask), np.random.default_rng(0)
    probes = np.sort(rng.choice(inside, min(_PROBES, grid.count), replace=False))
    open_doubt = _disagreement(now, grid.positions(np.setdiff1d(probes, measured.points)))[0]
    bounds = np.quantile(doubt, np.linspace(0, 1, _CLASSES + 1)[1:-1])
    checked, unchecked = np.searchsorted(bounds, doubt), np.searchsorted(bounds, open_doubt)
    total = 0.0
    for kind in np.unique(checked):
        own, others = checked == kind, open_doubt[unchecked == kind]
        ratio = others.sum() / doubt[own].sum() if doubt[own].any() else len(others) / own.sum()
        total += ratio * error[own].sum()
    variance = shares[now.nearest(grid.positions(probes), 1)[1][:, 0]].var(axis=0).sum()
    return float(np.sqrt(total / len(probes) / variance)) if variance else None


def _disagreement(known: Kriging, targets: Floats) -> tuple[Floats, Floats]:
    """The variance of each target's neighbours, weighted by 1 / distance², and its gap."""
    variances, gaps = np.empty((2, len(targets)))
    for start in range(0, len(targets), 2**13):
        block = slice(start, start + 2**13)
        distances, rows = known.nearest(targets[block], _NEIGHBOURS)
        weights = (distances[:, :1] / distances) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        around = known.values[rows]
        around -= np.einsum("mn,mnk->mk", weights, around)[:, None]
        variances[block] = np.einsum("mn,mnk,mnk->m", weights, around, around)
        gaps[block] = distances[:, 0]
    return variances, gaps


def _most_doubtful(plan: Plan, measured: Measured, taken: NDArray[np.bool_], size: int) -> Indices:
    """Up to `size` points, no two of which would tell the same."""
    grid = plan.grid
    front = plan.spread[: max(_CANDIDATES_EACH * np.count_nonzero(taken), _FEWEST_CANDIDATES)]
    open_points = ~taken
    open_points[measured.points] = False
    candidates = np.sort(front[open_points[front]])
    if not (size and len(candidates)):
        return candidates[:0]
    places = grid.positions(candidates)
    # A novel spectrum counts as one more compound, so that its outline is followed like any edge.
    contrast = np.sqrt(measured.shares.var(axis=0).sum()) or 1.0
    values = np.column_stack((measured.shares, contrast * measured.novel))
    known = Kriging(grid.positions(measured.points), values, power=1.0)
    variances, gaps = _disagreement(known, places)
    if len(pending := np.setdiff1d(np.flatnonzero(taken), measured.points)):
        gaps = np.minimum(gaps, KDTree(grid.positions(pending)).query(places)[0])
    doubt = gaps**2 * (variances + (_LEAST_DISAGREEMENT * variances.mean() or 1.0))

    tree = KDTree(places, balanced_tree=False)
    covered, chosen = np.zeros(len(places), dtype=bool), []
    for candidate in np.argsort(-doubt, kind="stable"):
        if not covered[candidate]:
            chosen.append(candidate)
            if len(chosen) == size:
                break
            covered[tree.query_ball_point(places[candidate], 1.01 * gaps[candidate])] = True
    return np.asarray(candidates[chosen])
