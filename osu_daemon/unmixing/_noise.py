"""The paper's estimate of the measurement noise σe²."""

import numpy as np

from osu_daemon.unmixing._types import Floats

_SEGMENT = 10
_FLOOR = 1e-12
# What a cubic Savitzky-Golay filter over five channels removes from the middle one, and from the
# first two, where the same cubic is evaluated off centre.
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_REMOVED = _FOURTH_DIFFERENCE / 70


def noise_variance(spectra: Floats) -> float:
    """Mean over spectra [P, L] of the median variance, in segments, of what smoothing removes.

    White noise comes out at about half its true variance, as in the paper's Table 1. The result is
    floored, so that noise-free data leave the filter something to divide by.
    """
    floor = _FLOOR * float(np.mean(spectra**2))
    count, channels = spectra.shape
    if channels < len(_REMOVED):
        return floor
    rough = np.diff(spectra, n=4, axis=1)
    removed = np.hstack(
        (rough[:, :1] * _REMOVED[:2], rough * _REMOVED[2], rough[:, -1:] * _REMOVED[3:])
    )
    length = min(_SEGMENT, channels)
    segments = removed[:, : channels - channels % length].reshape(count, -1, length)
    return max(floor, float(np.median(segments.var(axis=2, ddof=1), axis=1).mean()))
