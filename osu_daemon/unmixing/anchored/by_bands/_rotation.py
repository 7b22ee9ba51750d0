"""Turning the directions into parts that look like spectra: bands up, and little between them.

With spectra S = T V + smooth and amounts A = U T⁻¹, it minimises

    Σₖ log mean ρ(Sₖ) + Σₖ log mean ρ(Aₖ)

where ρ is |x|, steeper below zero, and at the end raised to a low power, which rewards values that
are zero. There are as many parts as directions, so that shifts, fringes and spikes get parts of
their own and leave the compounds clean.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._linear import extremes, norms
from osu_daemon.unmixing._types import Floats

Singles = NDArray[np.float32]


class _Stage(NamedTuple):
    """Unless the amounts count once, a multiple of log|det T| makes up for the parts' scales."""

    for_amounts: float
    steeper_below: float
    fourth_root: bool


# The last stage has many local minima, so others lead up to it: the spectra alone, then with the
# amounts counting for more. With so many parts, a second way is tried too, and the better one kept.
_FIRST, _LAST = _Stage(0, 3, False), _Stage(1, 15, True)
_WAYS, _MANY_PARTS = (_Stage(1.5, 15, False), _Stage(3, 15, False)), 6
# ρ's corner is rounded off over this share of a row's spread.
_ROUNDING = 0.03
# Amounts whose mean is this many standard deviations below zero belong to an upside-down part,
# unless its spectrum is this skewed. A rare compound's amounts are easily shifted that far.
_UPSIDE_DOWN, _SURELY_UPRIGHT = 1.5, 1.0
# With fewer spectra than this, so many of the least skewed parts are tried upside down.
_FEW_SPECTRA, _MOST_FLIPS = 200, 2
# Either way up often costs the same to within about 1, so skewness counts this much in the choice.
_FOR_SKEWNESS = 4.0
_START_STEPS = 20
# L-BFGS stops after three steps in a row that gain less than this for each part.
_LEAST_GAIN, _MOST_STEPS, _REMEMBERED_STEPS = 2e-4, 80, 7
# No entry of T changes by more than this in a step, which keeps T far from singular.
_LONGEST_STEP = 0.5
# Added to the curvature, where ρ is straight and has none.
_DAMPING = 0.1


def rotate(bands: Floats, scores: Floats, weights: Floats, smooth: Floats) -> tuple[Floats, Floats]:
    """The matrix T [r, r], and the parts S [r, L] with their floors at zero.

    Args:
        bands: The directions V [r, L], without their smooth part.
        scores: U [n, r], with `weights` [n] that sum to 1.
        smooth: Orthonormal smooth shapes [m, L].
    """

    def through(
        stage: _Stage, turn: Floats, parts: Floats, may_flip: bool = True
    ) -> tuple[float, Floats, Floats]:
        amounts = np.linalg.solve(turn.T, scores.T)
        mean = amounts @ weights
        spread = np.sqrt((amounts - mean[:, None]) ** 2 @ weights + (_ROUNDING * mean) ** 2)
        flipped = may_flip & (mean < -_UPSIDE_DOWN * spread) & (_skewness(parts) < _SURELY_UPRIGHT)
        scales = (np.where(flipped, -1.0, 1.0) / parts.std(axis=1))[:, None]
        rounding = _ROUNDING * spread / np.abs(scales[:, 0])
        cost = _Cost(stage, weights, rounding, smooth * np.sqrt(bands.shape[1]))
        value, change, parts = _descend(cost, parts * scales, amounts / scales)
        return value, change @ (turn * scales), parts

    def judged(end: tuple[float, Floats, Floats]) -> float:
        uprightness = np.minimum(_skewness(end[1] @ bands), _SURELY_UPRIGHT).sum()
        return float(end[0] - _FOR_SKEWNESS * uprightness)

    turn = _most_skewed(bands)
    start = through(_FIRST, turn, turn @ bands)[1:]
    ways = _WAYS if len(turn) >= _MANY_PARTS else _WAYS[:1]
    ends = [through(_LAST, *through(way, *start)[1:]) for way in ways]
    best = min(ends, key=lambda end: end[0])
    if len(weights) < _FEW_SPECTRA:
        # A weak, broad band looks much the same upside down, and few amounts do not settle it.
        skewness = _skewness(best[1] @ bands)
        for k in np.argsort(skewness)[:_MOST_FLIPS]:
            if skewness[k] < _SURELY_UPRIGHT:
                signs = np.where(np.arange(len(turn)) == k, -1.0, 1.0)[:, None]
                flipped = through(_WAYS[0], signs * best[1], signs * best[2], False)
                best = min(best, through(_LAST, *flipped[1:]), key=judged)
    return best[1:]


def _skewness(rows: Floats) -> Floats:
    centred = rows - rows.mean(axis=1, keepdims=True)
    units = centred / norms(centred)[:, None]
    return np.asarray(np.einsum("ij,ij,ij->i", units, units, units) * math.sqrt(rows.shape[1]))


def _most_skewed(bands: Floats) -> Floats:
    """Independent components of the greatest skewness, from the channels that stand out most."""
    sizes = norms(bands)[:, None]
    variances, axes = np.linalg.eigh((bands / sizes) @ (bands / sizes).T / bands.shape[1])
    whitening = (axes / np.sqrt(variances + 1e-12 * variances[-1])).T / sizes.T
    white = whitening @ bands
    picks = extremes((white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]).T, len(bands))
    pulls = white[:, 1:-1][:, picks].T
    for _ in range(_START_STEPS):
        left, _, right = np.linalg.svd(pulls)
        pulls = (left @ right @ white) ** 2 @ white.T
    return np.asarray(left @ right @ whitening)


class _Cost:
    """The objective near given parts and amounts. Single precision is twice as fast, and enough."""

    def __init__(self, stage: _Stage, weights: Floats, rounding: Floats, floors: Floats) -> None:
        self.for_amounts, self.floors = stage.for_amounts, floors
        self._shape = (float(stage.steeper_below), stage.fourth_root)
        count, channels = len(rounding), floors.shape[1]
        self._of_parts = _workspace(np.full(count, _ROUNDING), np.ones(channels))
        self._of_amounts = _workspace(rounding, weights)

    def value(self, parts: Singles, amounts: Singles) -> float:
        total = _log_mean_rho(parts, *self._shape, *self._of_parts)
        if self.for_amounts:
            total += self.for_amounts * _log_mean_rho(amounts, *self._shape, *self._of_amounts)
        return total

    def derivatives(self, rows: Singles, amounts: Singles) -> tuple[Floats, Floats]:
        """At the last `value`: slope and curvature for adding each of `rows` to each part."""
        of_parts = (self._of_parts[2] @ rows.T, self._of_parts[3] @ (rows * rows).T)
        of_amounts = of_parts
        if self.for_amounts:
            slopes, curvatures = self._of_amounts[2:]
            of_amounts = (amounts @ slopes.T, (amounts * amounts) @ curvatures.T)
        return _combined(*of_parts, *of_amounts, float(self.for_amounts))


def _workspace(rounding: Floats, weights: Floats) -> tuple[Singles, Singles, Singles, Singles]:
    slopes, curvatures = np.empty((2, len(rounding), len(weights)), dtype=np.float32)
    return rounding.astype(np.float32), weights.astype(np.float32), slopes, curvatures


def _descend(cost: _Cost, parts: Floats, start: Floats) -> tuple[float, Floats, Floats]:
    """L-BFGS, with each step measured from where the last one ended.

    Returns the least value, the change of T that reaches it, and the parts there.
    """
    count = len(parts)
    rows = np.vstack((parts, cost.floors)).astype(np.float32)
    amounts, change = np.ascontiguousarray(start, dtype=np.float32), np.eye(count)
    value = cost.value(rows[:count], amounts)
    slope, curvature = cost.derivatives(rows, amounts)
    # The latest steps and the changes of slope that they brought, as a ring.
    steps, bends = np.empty((2, _REMEMBERED_STEPS, len(slope)))
    unit, idle, remembered = np.eye(count), 0, 0
    for _ in range(_MOST_STEPS):
        step = _quasi_newton_step(slope, curvature, steps, bends, remembered)
        for _ in range(8):
            additions = step.reshape(count, -1)
            shear = unit + additions[:, :count]
            moved = rows[:count] + additions.astype(np.float32) @ rows
            factors, _, inverse, _ = dgesv(shear.T, unit)
            undone = inverse.astype(np.float32) @ amounts if cost.for_amounts else amounts
            reached = cost.value(moved, undone)
            volume = abs(math.prod(factors.diagonal().tolist())) + 1e-300
            gain = value - reached + (1 - cost.for_amounts) * math.log(volume)
            if gain > 0:
                break
            step *= 0.3
        else:
            break
        rows[:count], amounts, value, change = moved, undone, reached, shear @ change
        earlier, (slope, curvature) = slope, cost.derivatives(rows, amounts)
        if step.dot(bend := slope - earlier) > 1e-12:
            steps[remembered % len(steps)], bends[remembered % len(steps)] = step, bend
            remembered += 1
        idle = idle + 1 if gain < _LEAST_GAIN * count else 0
        if idle == 3:
            break
    return value, change, rows[:count].astype(float)


@kernel
def _combined(
    slope: Singles, curvature: Singles, by_amounts: Singles, bend: Singles, for_amounts: float
) -> tuple[Floats, Floats]:
    """The parts' derivatives [r, r + m] with the amounts' [r, r] and the volume's, in a row."""
    count, width = slope.shape
    slopes, curvatures = np.empty(count * width), np.empty(count * width)
    for k in range(count):
        for j in range(width):
            rise, bent = float(slope[k, j]), curvature[k, j] + _DAMPING
            if j < count:
                # Adding part j to part k takes as much of k's amounts from j's.
                rise -= for_amounts * by_amounts[k, j]
                bent += for_amounts * bend[k, j] + abs(for_amounts - 1)
            if j == k:
                rise = 0.0 if for_amounts else rise - 1
            slopes[k * width + j], curvatures[k * width + j] = rise, bent
    return slopes, curvatures


@kernel
def _quasi_newton_step(
    slope: Floats, curvature: Floats, steps: Floats, bends: Floats, remembered: int
) -> Floats:
    """Nocedal's two loops over the ring, and no longer than the longest step."""
    size, ring = len(slope), len(steps)
    oldest = remembered - ring if remembered > ring else 0
    way, shares, products = np.empty(size), np.empty(ring), np.empty(ring)
    for i in range(size):
        way[i] = -slope[i]
    scale = 1.0
    for number in range(remembered - 1, oldest - 1, -1):
        at, along, product, spread = number % ring, 0.0, 0.0, 0.0
        for i in range(size):
            along += steps[at, i] * way[i]
            product += steps[at, i] * bends[at, i]
            spread += bends[at, i] * bends[at, i] / curvature[i]
        shares[at], products[at] = along / product, product
        scale = product / spread if number == remembered - 1 else scale
        for i in range(size):
            way[i] -= shares[at] * bends[at, i]
    for i in range(size):
        way[i] *= scale / curvature[i]
    for number in range(oldest, remembered):
        at, along = number % ring, 0.0
        for i in range(size):
            along += bends[at, i] * way[i]
        for i in range(size):
            way[i] += (shares[at] - along / products[at]) * steps[at, i]
    longest = _LONGEST_STEP
    for i in range(size):
        longest = abs(way[i]) if abs(way[i]) > longest else longest
    for i in range(size):
        way[i] *= _LONGEST_STEP / longest
    return way


@kernel
def _log_mean_rho(
    values: Singles,
    steeper_below: float,
    fourth_root: bool,
    rounding: Singles,
    weights: Singles,
    slopes: Singles,
    curvatures: Singles,
) -> float:
    """Σ over rows of log Σ weight ρ, over ρ's power. Fills in each value's slope and curvature."""
    even, odd = np.float32((1 + steeper_below) / 2), np.float32((1 - steeper_below) / 2)
    result = 0.0
    for k in range(len(values)):
        row, slope, curvature = values[k], slopes[k], curvatures[k]
        corner, total = rounding[k] * rounding[k], np.float32(0)
        for i in range(len(row)):
            size = np.sqrt(row[i] * row[i] + corner)
            rho = even * size + odd * row[i]
            term = weights[i] * (np.sqrt(np.sqrt(rho)) if fourth_root else rho)
            total += term
            common = term / (rho * size)
            slope[i] = common * (even * row[i] + odd * size)
            curvature[i] = common * even * corner / (size * size)
        share = np.float32(1) / total
        for i in range(len(row)):
            slope[i] *= share
            curvature[i] *= share
        result += np.log(np.float64(total))
    return 4 * result if fourth_root else result
