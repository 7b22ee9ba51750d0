"""An anchor: pure spectra solved afresh from the memory, in slices."""

from dataclasses import dataclass

import numpy as np

from osu_daemon.unmixing._concentrations import solve_many
from osu_daemon.unmixing._linear import regularised_inverse
from osu_daemon.unmixing._types import HEAVY, Floats, Slices
from osu_daemon.unmixing.anchored._simplex import newton_step
from osu_daemon.unmixing.anchored._subspace import Survey
from osu_daemon.unmixing.anchored._subtraction import without

_SOLVES, _NEWTON_STEPS, _POLISH_ROUNDS = 8, 30, 60
_VALUES_PER_SLICE = 2**18


@dataclass(frozen=True)
class Sample:
    """The memory along the survey's directions.

    Attributes:
        scores: [n, R].
        weights: How many spectra each row stands for [n].
        outside: Each row's energy outside those directions [n].
    """

    scores: Floats
    weights: Floats
    outside: Floats


def take_sample(spectra: Floats, weights: Floats, survey: Survey) -> Slices[Sample]:
    """Project the memory's `spectra`, which must not change meanwhile."""
    scores, energies = np.zeros((len(spectra), len(survey.directions))), np.zeros(len(spectra))
    rows = max(8, _VALUES_PER_SLICE // spectra.shape[1])
    for start in range(0, len(spectra), rows):
        part = slice(start, start + rows)
        if weights[part].any():
            scores[part] = spectra[part] @ survey.directions.T
            energies[part] = np.einsum("ij,ij->i", spectra[part], spectra[part])
            yield HEAVY
    scores, energies, weights = (values[weights > 0] for values in (scores, energies, weights))
    return Sample(scores, weights, np.maximum(energies - np.sum(scores**2, axis=1), 0.0))


def simplex(
    survey: Survey, sample: Sample, known: Floats, free: int, closure: bool, start: Floats | None
) -> Slices[Floats]:
    """The vertices [free, L] that, with the `known` spectra, span the smallest simplex."""
    if not free:
        return known[:0]
    try:
        return (yield from _smallest_simplex(survey, sample, known, free, closure, start))
    except np.linalg.LinAlgError:
        # Too few spectra have a positive area to span a simplex: take the data's own extremes.
        rows = _extremes(sample.scores[:, len(known) : len(known) + free], free)
        return np.asarray(sample.scores[rows] @ survey.directions)


def refined(
    survey: Survey, sample: Sample, known: Floats, found: Floats, closure: bool
) -> Slices[tuple[Floats, Floats]]:
    """Non-negative pure spectra, the `known` ones and then those `found`, and their `Cᵀ W C`."""
    spectra = np.vstack((known, np.maximum(found, 0.0)))
    spectra, moments = yield from _polish(survey, sample, spectra, len(known), closure)
    changed = False
    for k in range(len(known), len(spectra)):
        # A known spectrum's bands always go, even where a small shift leaves a dip below zero.
        for others, most_negative in ((known, np.inf), (np.delete(spectra, k, axis=0), 0.03)):
            cleaner = without(spectra[k], others, closure, most_negative) if len(others) else None
            if cleaner is not None:
                spectra[k], changed = cleaner, True
        yield None
    if changed:
        _, moments = yield from _polish(survey, sample, spectra, len(spectra), closure)
    return spectra, moments


def _smallest_simplex(
    survey: Survey, sample: Sample, known: Floats, free: int, closure: bool, start: Floats | None
) -> Slices[Floats]:
    count = len(known) + free
    directions = np.ascontiguousarray(survey.directions[:count])
    scores, weights, fixed = sample.scores[:, :count], sample.weights, known @ directions.T
    # What the data hold beyond these components counts as noise too.
    misfit = survey.strengths[free] ** 2 / survey.count if survey.clear() > free else 0.0
    noise = (directions * survey.noise) @ directions.T + misfit * np.eye(count)
    left = sample.outside + np.sum(sample.scores[:, count:] ** 2, axis=1) + survey.noise.min()
    levels = np.sqrt(np.clip(left / np.average(left, weights=weights), 0.1, 10))

    # The vertices lie where `scores @ plane` is 1.
    plane = directions.sum(axis=1)
    if closure:
        plane = _closure_plane(scores, weights, fixed)
        flatten = np.eye(count) - np.outer(plane, plane) / (plane @ plane)
        scores, noise = scores @ flatten + plane / (plane @ plane), flatten @ noise @ flatten
    elif len(known):
        plane = plane / known[0].sum()
    heights, doubts = scores @ plane, np.sqrt(abs(plane @ noise @ plane)) * levels
    # A blank pixel cannot resist the simplex, so it must not add to the pressure to shrink.
    lit = heights > 4 * doubts
    if lit.sum() < free:
        raise np.linalg.LinAlgError
    scores, weights, levels, heights, doubts = (
        values[lit] for values in (scores, weights, levels, heights, doubts)
    )
    if count == 1:
        return np.asarray(directions / plane)
    starts = None if start is None else start @ directions.T
    if starts is None or not (np.abs(starts @ plane - 1) < 0.5).all():
        start = None
        starts = scores[_extremes(scores[:, len(known) :] / (heights + 10 * doubts)[:, None], free)]
    vertices = np.vstack((fixed, starts / (starts @ plane)[:, None]))
    if not np.linalg.cond(vertices) < 1e9:
        raise np.linalg.LinAlgError
    usual_height = np.median(heights)
    yield None

    for attempt in range(_SOLVES):
        inverse = np.linalg.inv(vertices)
        amounts = scores @ inverse
        deviations = np.sqrt(np.abs(np.sum(inverse * (noise @ inverse), axis=0)))
        # Newton's method needs soft walls at first, however clean the data.
        softest = max((0.03 if start is None else 0.003) * 0.3**attempt, 1e-4) * usual_height
        sharpness = 1 / np.outer(levels, np.maximum(deviations, softest))
        variances = np.diag(regularised_inverse((amounts.T * weights) @ amounts))
        precision = 1 / np.sqrt(np.outer(variances, survey.noise + misfit))
        for _ in range(_NEWTON_STEPS):
            gain = newton_step(
                scores, vertices, directions, weights, sharpness, precision, len(known)
            )
            yield None
            if gain < 1e-4 * weights.sum():
                break
        settled = np.abs(vertices @ inverse - np.eye(count)).max() < 0.01
        if settled and (deviations >= softest).all():
            break
    return vertices[len(known) :] @ directions


def _closure_plane(scores: Floats, weights: Floats, fixed: Floats) -> Floats:
    roots = np.sqrt(np.concatenate((weights, np.full(len(fixed), 0.1 * weights.sum()))))
    plane = np.linalg.lstsq(np.vstack((scores, fixed)) * roots[:, None], roots, rcond=None)[0]
    if not plane @ plane > 0:
        raise np.linalg.LinAlgError
    return np.asarray(plane)


def _extremes(points: Floats, count: int) -> list[int]:
    """Successive projection: each pick is the point furthest from the span of those before."""
    left, chosen = points.copy(), []
    for _ in range(count):
        energies = np.einsum("ij,ij->i", left, left)
        chosen.append(int(energies.argmax()))
        if energies[chosen[-1]] > 0:
            left -= np.outer(left @ left[chosen[-1]], left[chosen[-1]] / energies[chosen[-1]])
    return chosen


def _polish(
    survey: Survey, sample: Sample, spectra: Floats, known: int, closure: bool
) -> Slices[tuple[Floats, Floats]]:
    """Alternating least squares, until the residual is within 2% of the least for this rank."""
    directions, scores, weights = survey.directions, sample.scores, sample.weights
    energies, outside = weights @ scores**2, weights @ sample.outside
    total = outside + energies.sum()
    enough = 1.02**2 * (outside + energies[len(spectra) :].sum()) + 1e-8 * total
    earlier, amounts = np.inf, np.ones((len(scores), len(spectra)))
    for rounds_left in reversed(range(_POLISH_ROUNDS)):
        gram, targets = spectra @ spectra.T, scores @ (directions @ spectra.T)
        amounts = solve_many(gram, targets, closure, amounts)
        weighted = amounts.T * weights
        moments = weighted @ amounts
        residual = total + np.sum(gram * moments) - 2 * np.sum(weighted.T * targets)
        yield None
        stalled = residual > 0.999 * earlier
        if residual <= enough or stalled or known == len(spectra) or not rounds_left:
            break
        earlier = residual
        pulls = weighted[known:] @ scores @ directions - moments[known:, :known] @ spectra[:known]
        gram = np.ascontiguousarray(moments[known:, known:])
        spectra[known:] = solve_many(gram, pulls.T.copy(), False, spectra[known:].T.copy()).T
        for unused in known + np.flatnonzero(spectra[known:].max(axis=1) == 0)[:1]:
            # A component that fell out of use starts again from the worst-fitted spectrum.
            left = scores - amounts @ (spectra @ directions.T)
            worst = (weights * np.sum(left**2, axis=1)).argmax()
            spectra[unused] = np.maximum(scores[worst] @ directions, 0.0)
            earlier = np.inf
        yield None
    return spectra, moments
