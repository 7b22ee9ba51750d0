"""How much of one compound is left in another's spectrum: the amounts and the bands both tell.

The amounts give a limit, the tightest facet. It is the truth if many spectra lack the compound, and
otherwise leaves some of it in. The bands tell by vanishing: at the right multiple, a spectrum is
featureless wherever only the other compound has a band. For each pair in turn, the multiple is the
most probable one under both, and its spread is the doubt about it.
"""

import math

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._linear import norms
from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing.anchored._edges import Facets

# The multiples tried, with both spectra at unit length: finely near zero, and up to 50 degrees.
_TRIALS = 1.2 * np.sinh(np.linspace(-5, 5, 61)) / np.sinh(5)
_TRIAL_SPACING = np.gradient(_TRIALS)
_SQUARED_GAPS = (_TRIALS - _TRIALS[:, None]) ** 2
# The cost that each starts from: where nothing tells, nothing moves.
_STILLNESS = np.abs(_TRIALS)
_SWEEPS, _SETTLED = 5, 0.003

# Bands are compared by their curvature at these multiples of the band width, in windows of six.
_SCALES, _FINEST, _HALF_WINDOW = (0.5, 1.0, 2.0), 0.8, 3
# A window says something if the other compound's curvature is this many times the noise's energy.
_ABOVE_NOISE = 3.0
# No real spectrum is flatter than this share of its mean curvature energy.
_FLATTEST = 1e-4
# The windows overlap and the scales repeat each other, so each counts for this much.
_PER_WINDOW = 0.3
# Two compounds may share a band, but neither has a dip. So a dip counts this much more, once its
# energy is about ten times the window's other unevenness.
_DIP_WEIGHT, _DIP_ONSET = 5.0, 0.1

# Amounts and spectra may lie this many standard errors below zero for free.
_ALLOWANCE = 2.0
# Under a background, a spectrum's zero is known only to this share of its height.
_FLOOR_ERROR = 0.05
# Real amounts are never surer than this share of their mean.
_THINNEST_WALL = 0.02
# Neighbouring spectra and channels are alike, so all of them count as at most this many.
_INDEPENDENT_SPECTRA, _INDEPENDENT_CHANNELS = 300, 100
# How firmly a facet holds against the bands, for its density and the cube of its support. A
# designed set, with a quarter of its amounts exactly zero, then outweighs any likeness of bands.
_FIRMNESS, _DENSEST = 2000.0, 4.0
# A facet at least this dense is a better start than the rotation's.
_GOOD_START = 1.0


class Purifier:
    """Takes the compounds out of each other.

    Args:
        spectra: The directions [r, L].
        bands: The same, without their smooth part.
        noise: The variance of each channel [L], in the directions that are `measured` [r].
        scores: The sample's [n, r], with `weights` that sum to 1.
        floored: The directions with the rotation's floors, if there is a background.
    """

    def __init__(
        self,
        spectra: Floats,
        bands: Floats,
        noise: Floats,
        measured: np.ndarray,
        scores: Floats,
        weights: Floats,
        band_width: float,
        floored: Floats | None,
    ) -> None:
        self._gram, self._measured = bands @ bands.T, measured.astype(float)
        self._scores, self._weights = scores, weights
        self._curvatures, self._window_noise = _curvatures(spectra, noise, band_width)
        # A Gaussian of deviation σ averages 2 √π σ channels.
        heights = spectra if floored is None else floored
        every, averaged = max(int(band_width), 1), np.sqrt(np.pi) * band_width
        self._heights = gaussian_filter1d(heights, band_width / 2, mode="nearest")[:, ::every]
        self._height_noise = noise[::every] / averaged
        self._floor_error = 0.0 if floored is None else _FLOOR_ERROR

    def purify(
        self, turn: Floats, facets: Facets, known: int, foreign: np.ndarray
    ) -> tuple[Floats, Floats]:
        """The new `turn` [r, r], and the variance [k, k] of compound j's multiple in compound i.

        The rows of `turn` make spectra of the directions: the `known` compounds, the others, and
        then what is no compound. The `foreign` ones among those are taken out as well.
        """
        count = len(facets.blur)
        start = np.eye(len(turn))
        densities = facets.density[:, known:count].sum(axis=1)
        partners = np.maximum(count - known - (np.arange(count) >= known), 1)
        for j in np.flatnonzero(densities > _GOOD_START * partners):
            start[j] = np.where(
                facets.density[j] > _GOOD_START / 2, facets.probes[j] @ turn.T, start[j]
            )
        probes = start @ np.linalg.inv(turn).T
        turn, variances = np.linalg.inv(probes).T, np.zeros((count, count))
        for _ in range(_SWEEPS):
            moved = 0.0
            for j in [*range(count), *foreign]:
                for i in range(known, count):
                    if i != j:
                        move, variance = self._step(turn, probes, facets, i, j)
                        moved = max(moved, abs(move))
                        variances[i, j : j + 1] = variance
            if moved < _SETTLED:
                break
        return turn, variances

    def _step(
        self, turn: Floats, probes: Floats, facets: Facets, i: int, j: int
    ) -> tuple[float, float]:
        """Take the most probable multiple of row j from compound i, in place."""
        pair, is_compound = turn[[i, j]], j < len(facets.blur)
        sizes = (pair.dot(self._gram) * pair).sum(axis=1).tolist()
        trials = math.sqrt(sizes[0] / sizes[1]) * _TRIALS
        noises, costs = (pair * pair).dot(self._measured), _STILLNESS.copy()
        curvatures, dips = pair.dot(self._curvatures), _DIP_WEIGHT * is_compound
        _add_leftover_bands(costs, curvatures, noises, self._window_noise, trials, dips)
        if is_compound:
            self._add_amounts(costs, pair, probes[[j, i]], facets, i, j, trials)
        heights = pair.dot(self._heights)
        variances = noises[0] * self._height_noise + (self._floor_error * heights[0].max()) ** 2
        heights /= np.sqrt(variances + 1e-300)
        _add_below_zero(costs, heights, -trials, min(1.0, _INDEPENDENT_CHANNELS / len(variances)))
        best = costs.argmin()
        turn[i] -= trials[best] * pair[1]
        probes[j] += trials[best] * probes[i]
        chances = np.exp(costs[best] - costs) * _TRIAL_SPACING
        return _TRIALS[best], chances.dot(_SQUARED_GAPS[best]) / chances.sum()

    def _add_amounts(
        self,
        costs: Floats,
        pair: Floats,
        probes: Floats,
        facets: Facets,
        i: int,
        j: int,
        trials: Floats,
    ) -> None:
        """Taking j out of i's spectrum adds as much of i's amounts to j's."""
        amounts = probes.dot(self._scores.T)
        amounts /= max(facets.blur[j], _THINNEST_WALL * np.abs(amounts[0]).dot(self._weights))
        _add_below_zero(costs, amounts, trials, min(1.0, _INDEPENDENT_SPECTRA / len(self._weights)))
        own, other = pair.dot(facets.probes[j])
        density, support = facets.density.item(j, i), facets.support.item(j, i)
        firmness = 0.5 + _FIRMNESS * min(density, _DENSEST) * support**3
        costs += firmness * np.log1p(((trials - own / other) / facets.gaps[j, i]) ** 2)


def _curvatures(spectra: Floats, noise: Floats, band_width: float) -> tuple[Floats, Floats]:
    """Second derivatives at several scales, side by side, and each half window's noise variance."""
    curvatures, variances = [], []
    for scale in _SCALES:
        width = max(scale * band_width, _FINEST)
        offsets = np.arange(-int(4 * width), int(4 * width) + 1) / width
        shape = (offsets**2 - 1) * np.exp(-(offsets**2) / 2)
        shape -= shape.mean()
        places = np.arange(int(2 * width), len(noise) - int(2 * width), round(width))
        places = places[: len(places) // _HALF_WINDOW * _HALF_WINDOW]
        curvatures.append(correlate1d(spectra, shape / norms(shape), mode="nearest")[:, places])
        variances.append(noise[places].reshape(-1, _HALF_WINDOW).mean(axis=1))
    return np.hstack(curvatures), np.concatenate(variances)


@kernel
def _add_leftover_bands(
    costs: Floats, pair: Floats, noises: Floats, window_noise: Floats, trials: Floats, dips: float
) -> None:
    """Σ over windows of the log energy of `pair[0] - trial * pair[1]`, above its least there."""
    own, other = pair[0], pair[1]
    size, flattest = 2 * _HALF_WINDOW, 0.0
    for value in own:
        flattest += _FLATTEST * value * value / len(own)
    product, dip_product = np.empty(len(trials)), np.empty(len(trials))
    for t in range(len(trials)):
        product[t] = dip_product[t] = 1.0
    windows = len(window_noise) - 1
    for window in range(windows):
        energy = cross = own_energy = 0.0
        for i in range(window * _HALF_WINDOW, window * _HALF_WINDOW + size):
            energy += other[i] * other[i] / size
            cross += other[i] * own[i] / size
            own_energy += own[i] * own[i] / size
        if energy > _ABOVE_NOISE * noises[1] * window_noise[window]:
            multiple = cross / energy
            least = abs(own_energy - multiple * cross) + noises[0] * window_noise[window]
            sharpness = energy / (least + flattest)
            for t in range(len(trials)):
                excess = sharpness * (multiple - trials[t]) ** 2
                product[t] *= 1 + excess
                dip_product[t] *= 1 + (_DIP_ONSET * excess if trials[t] > multiple else 0.0)
        # One logarithm serves many windows.
        if window % 16 == 15 or window == windows - 1:
            for t in range(len(trials)):
                costs[t] += _PER_WINDOW * (np.log(product[t]) + dips * np.log(dip_product[t]))
                product[t] = dip_product[t] = 1.0


@kernel
def _add_below_zero(costs: Floats, pair: Floats, trials: Floats, weight: float) -> None:
    """Σ log(1 + depth²) of `pair[0] + trial * pair[1]`, which are in standard errors."""
    values, changes = pair[0], pair[1]
    product = np.empty(len(trials))
    for t in range(len(trials)):
        product[t] = 1.0
    for i in range(len(values)):
        for t in range(len(trials)):
            depth = -(values[i] + trials[t] * changes[i]) - _ALLOWANCE
            depth = 0.0 if depth < 0 else depth
            depth = 1e3 if depth > 1e3 else depth
            product[t] *= 1 + depth * depth
        if i % 48 == 47 or i == len(values) - 1:
            for t in range(len(trials)):
                costs[t] += weight * np.log(product[t])
                product[t] = 1.0
