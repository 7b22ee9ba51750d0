"""Maps of three salts whose features are larger than the step, where guided scanning pays."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from osu_daemon.files._recording import Recording
from osu_daemon.unmixing._types import Floats
from osu_sim import _scenes

_STEP = 2.0
_READ_NOISE = 5.0


def grains(side: int, rng: np.random.Generator) -> Floats:
    """The shares [side², 3] of grains that touch, about six across the map."""
    fields = gaussian_filter(rng.standard_normal((3, side, side)), (0, side / 16, side / 16))
    amounts = np.exp(10 * (fields - fields.mean(axis=(1, 2), keepdims=True)) / fields.std())
    return np.asarray((amounts / amounts.sum(axis=0)).reshape(3, -1).T)


def particles(side: int, rng: np.random.Generator) -> Floats:
    """The shares [side², 3] of twenty round particles of two salts, in the third."""
    shares = np.zeros((side, side, 3))
    shares[..., 0] = 1
    y, x = np.indices((side, side))
    for number in range(20):
        centre, radius = rng.uniform(0, side, 2), side * rng.uniform(0.02, 0.06)
        cover = expit(2 * (radius - np.hypot(x - centre[0], y - centre[1])))[..., None]
        shares += cover * (np.eye(3)[1 + number % 2] - shares)
    return shares.reshape(-1, 3)


SHARES = {"grains": grains, "particles": particles}


def generate(name: str, side: int, seed: int = 0) -> _scenes.Scene:
    """A square map of the powder scene's salts, with a detector's noise."""
    rng, salts = np.random.default_rng(seed), _scenes.generate("powder", count=16)
    shares = SHARES[name](side, rng)
    clean = shares @ salts.reference
    spectra = rng.poisson(clean) + _READ_NOISE * rng.standard_normal(clean.shape)
    positions = _STEP * np.indices((side, side))[::-1].reshape(2, -1).T
    recording = Recording(
        spectra.astype(float), salts.recording.axis, "cm-1", positions.astype(float)
    )
    truth = (salts.reference, salts.names, shares, np.ones(len(shares)))
    return _scenes.Scene(recording, *truth, closure=False, shape=(side, side))
