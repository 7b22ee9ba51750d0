"""The paper's acquisition protocols, as orders of a recording's rows."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

from osu_daemon.unmixing._types import Floats, UnmixingError

Rows = NDArray[np.intp]

_HARMONICS = 5


def p1(count: int, shuffle: bool, seed: int) -> Rows:
    """Every spectrum, as recorded or shuffled."""
    return np.random.default_rng(seed).permutation(count) if shuffle else np.arange(count)


def p2(spectra: Floats, essential: int, clusters: int, seed: int) -> Rows:
    """Algorithm 4: `essential` (N_ess) extreme spectra, in an order that keeps them diverse.

    Hulls are peeled until there are enough candidates, k-means finds `clusters` (J) centroids among
    those, and each round takes the nearest unused candidate to each centroid, in random order.
    """
    rng = np.random.default_rng(seed)
    candidates = peel(spectra, essential)
    if len(candidates) == 0:
        raise UnmixingError("order p2 needs spectra with a positive area, and there are none")
    pool = spectra[candidates] / np.abs(spectra[candidates]).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster keeps its centroid, which serves well
        count = min(clusters, len(np.unique(pool, axis=0)))
        centroids, _ = kmeans2(pool, count, minit="++", seed=rng)
    distances = cdist(centroids, pool)
    order: list[int] = []
    while len(order) < min(essential, len(pool)):
        picks = []
        for to_centroid in distances[: len(pool) - len(order)]:
            picks.append(int(to_centroid.argmin()))
            distances[:, picks[-1]] = np.inf
        order.extend(rng.permutation(picks))
    return candidates[order[:essential]]


def peel(spectra: Floats, count: int) -> Rows:
    """The rows on successive convex hulls, outermost first, until there are `count` or more.

    A hull in L dimensions is out of reach. These are taken in the phasor plots of the first
    harmonics, where a spectrum is a point whatever its brightness.
    """
    with np.errstate(invalid="ignore"):
        areas = spectra.sum(axis=1)
    left = np.flatnonzero(np.isfinite(areas) & (areas > 0))
    channels = spectra.shape[1]
    waves = np.exp(
        -2j * np.pi * np.outer(np.arange(channels), 1 + np.arange(_HARMONICS)) / channels
    )
    usable = spectra[left]
    phasors = np.stack((usable @ waves.real, usable @ waves.imag)).T / areas[left, None]
    peeled: list[int] = []
    while len(peeled) < count and len(left):
        layer = np.unique(np.concatenate([_hull(plot) for plot in phasors]))
        peeled.extend(left[layer])
        left, phasors = np.delete(left, layer), np.delete(phasors, layer, axis=1)
    return np.array(peeled, dtype=np.intp)


def _hull(points: Floats) -> Rows:
    try:
        return np.asarray(ConvexHull(points).vertices)
    except QhullError:  # too few points, or all on one line
        along = points[:, np.ptp(points, axis=0).argmax()]
        return np.array([along.argmin(), along.argmax()])
