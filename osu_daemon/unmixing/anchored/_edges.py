"""Lower edges: how much of other rows can be taken from a row before it falls below zero.

For amounts, the edge is where a compound is absent. For a spectrum, it is the floor.
"""

import math
from dataclasses import dataclass

import numpy as np

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._linear import norms
from osu_daemon.unmixing._types import Floats

# Newton's method needs a rounded corner at first. These are shares of a row's size.
_ROUNDINGS = (0.1, 0.03, 0.01)
# The best of these lengths is taken. The damping falls after a long step, and rises after a short.
_NEWTON_STEPS, _STEP_LENGTHS = 4, np.array([2.5, 1.0, 0.3, 0.0])
_FIRST_DAMPING, _DAMPING_CHANGES = 0.05, np.array([0.2, 0.5, 3.0, 20.0])
# The share of spectra that may lie beyond a facet before it is refined.
_BEYOND_FACET = 0.02
_REFINEMENTS = 10
# A facet that touches no spectrum has no curvature, and would leap far past them all. So it moves
# by at most this many times its thickness in a step.
_LONGEST_MOVE = 3.0
# Exact zeros are sought from this share on, and believed if they add this much log likelihood.
_FIRST_ZEROS, _ZEROS_EVIDENCE = 0.2, 5.0
# A second look that keeps less than this share of a compound's own amounts has lost it.
_LEAST_OWN = 0.2
# Φ(z) is nearly the logistic function of this multiple of z, which is far quicker.
_PROBIT = 1.7
# A spectrum further than this many standard errors beyond a facet pulls no harder.
_FURTHEST = 4.0
# However clean the data, a facet is this thick, as a share of the compound's mean amount.
_THINNEST = 0.01
# Spectra within about this many standard errors lie on a facet.
_ON_FACET = 1.5
# Each spectrum that a facet was laid through takes this many from its witnesses.
_SPENT = 1.5
# A facet as dense as an even spread of amounts lies about this share of the mean amount inside the
# true one. The gap grows as the density falls, down to a density that says nothing. And noise
# blurs a facet, so the gap is never under this many times its thickness.
_GAP, _THINNEST_DENSITY, _BLURS = 0.07, 0.14, 3.0


@dataclass(frozen=True)
class Facets:
    """For each compound j, the tightest facet that the amounts allow.

    Attributes:
        probes: Scores times row j are compound j's amounts [k, r].
        blur: The facet's thickness, in those amounts [k].
        support: Of all that the data could say about how much of j is in row i, the share that
            lies on the facet [k, r]. It is about the share of spectra that lack j but hold i.
        density: That share against what an even spread of amounts would give [k, r].
        gaps: How much of j the facet may well leave in row i [k, r].
    """

    probes: Floats
    blur: Floats
    support: Floats
    density: Floats
    gaps: Floats


class _Regressors:
    """Rows [p, n] for k weighted regressions at once, each `allowed` [k, p] some of them."""

    def __init__(self, rows: Floats, allowed: np.ndarray, weights: Floats) -> None:
        self.scales = norms(rows * np.sqrt(weights))
        self.rows, self._allowed, self.weights = rows / self.scales[:, None], allowed, weights
        self._weighted = (self.rows * weights).T
        self._products = (self.rows[:, None] * self._weighted.T).reshape(-1, len(weights)).T
        self._pairs = allowed[:, :, None] & allowed[:, None, :]
        self._unused = np.eye(len(rows)) * (1e-12 + ~allowed[:, :, None])

    def grams(self, weights: Floats) -> Floats:
        grams = (weights @ self._products).reshape(self._pairs.shape)
        return np.asarray(grams * self._pairs + self._unused)

    def newton(self, slopes: Floats, curvatures: Floats) -> Floats:
        pulls = slopes @ self._weighted * self._allowed
        return np.asarray(np.linalg.solve(self.grams(curvatures), pulls[..., None])[..., 0])


def lower_edge(
    targets: Floats, rows: Floats, allowed: np.ndarray, weights: Floats, beyond: float
) -> Floats:
    """Multiples [k, p] of `rows` [p, n] that leave the share `beyond` of `targets` [k, n] negative.

    It is a quantile regression, with `weights` [n] that sum to 1.
    """
    regressors = _Regressors(rows, allowed, weights)
    sizes = norms(targets * np.sqrt(weights))[:, None]
    left, multiples, tilt = targets / sizes, np.zeros(allowed.shape), 2 * beyond - 1
    left, damping = np.ascontiguousarray(left), np.full(len(left), _FIRST_DAMPING)
    slopes, curvatures = np.empty((2, *left.shape))
    weights, lengths = np.array(weights), np.empty(len(left))
    for rounding in np.repeat(_ROUNDINGS, _NEWTON_STEPS).tolist():
        _derivatives(left, rounding, tilt, damping, slopes, curvatures)
        step = regressors.newton(slopes, curvatures)
        _go_along(step @ regressors.rows, weights, rounding, tilt, left, damping, lengths)
        multiples += lengths[:, None] * step
    return np.asarray(multiples * sizes / regressors.scales)


@kernel
def _derivatives(
    left: Floats, rounding: float, tilt: float, damping: Floats, slopes: Floats, curvatures: Floats
) -> None:
    """Fill in those of the cost √(left² + rounding²) + tilt · left."""
    for k in range(len(left)):
        damped = damping[k]
        for i in range(left.shape[1]):
            near = 1 / math.sqrt(left[k, i] * left[k, i] + rounding * rounding)
            slopes[k, i] = left[k, i] * near + tilt
            curvatures[k, i] = (rounding * rounding * near * near + damped) * near


@kernel
def _go_along(
    moves: Floats,
    weights: Floats,
    rounding: float,
    tilt: float,
    left: Floats,
    damping: Floats,
    lengths: Floats,
) -> None:
    """Take the best length of each of `moves` [k, n] from `left`, and fill in the rest."""
    for k in range(len(left)):
        least, best = np.inf, 0
        for trial in range(len(_STEP_LENGTHS)):
            cost, length = 0.0, _STEP_LENGTHS[trial]
            for i in range(len(weights)):
                value = left[k, i] - length * moves[k, i]
                cost += weights[i] * (math.sqrt(value * value + rounding * rounding) + tilt * value)
            if cost < least:
                least, best = cost, trial
        lengths[k] = length = _STEP_LENGTHS[best]
        for i in range(len(weights)):
            left[k, i] -= length * moves[k, i]
        damped = damping[k] * _DAMPING_CHANGES[best]
        damping[k] = 1e-4 if damped < 1e-4 else 1.0 if damped > 1 else damped


def find_facets(
    scores: Floats, strengths: Floats, weights: Floats, probes: Floats, allowed: np.ndarray
) -> Facets:
    """Move each of the first k `probes` [r, r] against the data, by the others `allowed` [k, r].

    Amounts near a facet are modelled as exact zeros and an even spread, both under noise.

    Args:
        scores: The sample [n, r], whose noise is one over `strengths` [r].
        weights: The sample's, which sum to 1 [n].
    """
    amounts, count = probes @ scores.T, len(allowed)
    regressors = _Regressors(amounts, allowed, weights)
    # In terms of the amounts: the lower edges, and those that are found from there on. The second
    # look finds a facet that a poor start had hidden behind another.
    edges = np.eye(len(probes))
    edges[:count] -= lower_edge(amounts[:count], amounts, allowed, weights, _BEYOND_FACET)
    moved = edges @ amounts
    again = (
        edges[:count] - lower_edge(moved[:count], moved, allowed, weights, _BEYOND_FACET) @ edges
    )
    own = np.diag(again)[:, None]
    again = np.where(own > _LEAST_OWN, again / np.maximum(own, _LEAST_OWN), edges[:count])
    again = np.where(allowed, again, edges[:count])

    least = _THINNEST / _ON_FACET * np.abs(moved[:count]) @ weights
    blur = np.maximum(norms(edges[:count] @ probes / strengths), least)[:, None] + 1e-300
    # Three starts for each facet, refined side by side.
    starts = np.vstack((edges[:count], edges[:count], again))
    zeros = np.repeat([0.0, _FIRST_ZEROS, _FIRST_ZEROS], count)
    thrice = _Regressors(amounts, np.tile(allowed, (3, 1)), weights)
    multiples, likelihood = _refined(
        starts @ amounts, np.tile(blur, (3, 1)), thrice, zeros[:, None]
    )
    evidence = (len(weights) * likelihood - _ZEROS_EVIDENCE * (zeros > 0)).reshape(3, count)
    tight = (starts - multiples)[count * evidence.argmax(axis=0) + np.arange(count)] @ probes
    left = tight @ scores.T
    mean = (np.abs(left) @ weights)[:, None] + 1e-300

    on_facet = np.exp(-0.5 * (np.maximum(left, 0.0) / (_ON_FACET * blur)) ** 2) + 1e-6
    from_facet, from_all = (
        np.diagonal(np.linalg.inv(regressors.grams(share)), axis1=1, axis2=2)
        for share in (on_facet, np.ones_like(left))
    )
    # A facet can always be laid through as many spectra as it has free multiples, and through one
    # of the few that hold a rare compound.
    counted, telling = on_facet * weights, regressors.rows**2
    witnesses = (counted @ telling.T) ** 2 / (counted**2 @ (telling**2).T + 1e-300)
    spent = np.maximum(
        allowed.sum(axis=1) / (len(weights) * counted.sum(axis=1)), 1 / witnesses.T
    ).T
    support = from_all / from_facet * np.maximum(1 - _SPENT * spent, 0.01) * allowed
    density = support / (np.sqrt(np.pi / 2) * _ON_FACET * blur / mean)
    errors = np.sqrt(np.abs(from_facet) / len(weights)) * blur / regressors.scales
    inside = _GAP * mean / (density * np.minimum(density, 1.0) + _THINNEST_DENSITY**2)
    gaps = np.hypot(_BLURS * blur, inside) / (np.abs(amounts) @ weights)
    return Facets(tight, blur[:, 0], support, density, np.hypot(2 * errors, gaps))


def _refined(
    amounts: Floats, blur: Floats, regressors: _Regressors, zeros: Floats
) -> tuple[Floats, Floats]:
    """The most likely multiples [k, p] to take from `amounts` [k, n], and the mean log likelihood.

    The share of exact `zeros` [k, 1] is fitted too, unless it starts at 0.
    """
    weights, multiples = regressors.weights, np.zeros((len(amounts), len(regressors.rows)))
    for _ in range(_REFINEMENTS):
        left = amounts - multiples @ regressors.rows
        mean = (np.abs(left) @ weights)[:, None] + 1e-300
        z = (left / blur).clip(-_FURTHEST, 30.0)
        inside = 1 / (1 + np.exp(-_PROBIT * z))
        absent = zeros * np.exp(-0.5 * z * z) / (np.sqrt(2 * np.pi) * blur)
        likelihood = absent + (1 - zeros) * inside * np.exp((left / -mean).clip(-30.0, 0.0)) / mean
        absent /= likelihood
        wall = _PROBIT * (1 - inside)
        slopes = absent * z + (1 - absent) * (blur / mean - wall)
        curvatures = absent + (1 - absent) * wall * np.maximum(_PROBIT * inside, 0.3) + 1e-4
        step = regressors.newton(slopes, curvatures)
        lengths = norms(step @ regressors.rows * np.sqrt(weights))[:, None]
        multiples += step * blur * np.minimum(_LONGEST_MOVE / lengths, 1.0)
        zeros = np.minimum(absent @ weights, 0.9)[:, None]
    return multiples / regressors.scales, np.log(likelihood) @ weights
