"""How much of one compound is left in another's spectrum: the amounts and the bands both tell.

The amounts give a limit, the tightest facet. It is the truth if many spectra lack the compound, and
otherwise leaves some of it in. The bands tell by vanishing: at the right multiple, a spectrum is
featureless wherever only the other compound has a band. For each pair in turn, the multiple is the
most probable one under both, and its spread is the doubt about it.
"""

from typing import Any

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d

from osu_daemon.unmixing._linear import norms
from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing.anchored._edges import Facets
from osu_daemon.unmixing.anchored.by_bands._pair_step import HALF_WINDOW, step

_SWEEPS, _SETTLED = 5, 0.003

# Bands are compared by their curvature at these multiples of the band width.
_SCALES, _FINEST = (0.5, 1.0, 2.0), 0.8
# Under a background, a spectrum's zero is known only to this share of its height.
_FLOOR_ERROR = 0.05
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
        # A Gaussian of deviation σ averages 2 √π σ channels.
        every, averaged = max(int(band_width), 1), np.sqrt(np.pi) * band_width
        heights = spectra if floored is None else floored
        heights = gaussian_filter1d(heights, band_width / 2, mode="nearest")[:, ::every]
        self._of_directions = (
            *_packed(bands @ bands.T, measured, *_curvatures(spectra, noise, band_width)),
            *_packed(heights, noise[::every] / averaged),
            0.0 if floored is None else _FLOOR_ERROR,
            *_packed(scores.T, weights),
        )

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
        turn, probes = _packed(np.linalg.inv(probes).T, probes)
        firmness = 0.5 + _FIRMNESS * np.minimum(facets.density, _DENSEST) * facets.support**3
        fixed: list[Any] = _packed(facets.probes, facets.blur, facets.gaps, firmness)
        fixed += self._of_directions
        variances = np.zeros((count, count))
        for _ in range(_SWEEPS):
            moved = 0.0
            for j in [*range(count), *foreign.tolist()]:
                for i in range(known, count):
                    if i != j:
                        move, variance = step(i, j, turn, probes, *fixed)
                        moved = max(moved, abs(move))
                        variances[i, j : j + 1] = variance
            if moved < _SETTLED:
                break
        return turn, variances


def _packed(*arrays: np.ndarray) -> list[Floats]:
    """In the one layout that the kernel is compiled for."""
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]


def _curvatures(spectra: Floats, noise: Floats, band_width: float) -> tuple[Floats, Floats]:
    """Second derivatives at several scales, side by side, and each half window's noise variance."""
    curvatures, variances = [], []
    for scale in _SCALES:
        width = max(scale * band_width, _FINEST)
        offsets = np.arange(-int(4 * width), int(4 * width) + 1) / width
        shape = (offsets**2 - 1) * np.exp(-(offsets**2) / 2)
        shape -= shape.mean()
        places = np.arange(int(2 * width), len(noise) - int(2 * width), round(width))
        places = places[: len(places) // HALF_WINDOW * HALF_WINDOW]
        curvatures.append(correlate1d(spectra, shape / norms(shape), mode="nearest")[:, places])
        variances.append(noise[places].reshape(-1, HALF_WINDOW).mean(axis=1))
    return np.hstack(curvatures), np.concatenate(variances)
