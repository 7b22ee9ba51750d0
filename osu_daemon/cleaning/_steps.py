"""Ranges of the axis, and a baseline fitted to one spectrum alone."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from osu_daemon.cleaning._signal import Floats, Signal, Step

_SHORTEST_BASELINE = 8


def channels_within(axis: Floats, ranges: Sequence[tuple[float, float]]) -> NDArray[np.intp]:
    """The channels inside any of the ranges, whichever way the axis or a range runs."""
    inside = [(axis >= min(limits)) & (axis <= max(limits)) for limits in ranges]
    return np.flatnonzero(np.any(inside, axis=0))


def remove_baseline(channels: NDArray[np.intp], stiffness: float) -> Step:
    """Asymmetric least squares, on each unbroken stretch of the kept `channels`.

    `stiffness` is its λ at 1024 channels. Raising it leaves broader features in the spectrum.
    """
    from pybaselines import Baseline

    stretches = np.split(np.arange(len(channels)), np.flatnonzero(np.diff(channels) > 1) + 1)
    fitters = [Baseline(np.arange(len(stretch)), check_finite=False) for stretch in stretches]
    # Past this the banded system is too ill-conditioned to solve.
    smoothing = min(max(stiffness * ((channels[-1] - channels[0] + 1) / 1024) ** 4, 1.0), 1e11)

    def step(signal: Signal) -> None:
        values = signal.values.copy()
        for stretch, fitter in zip(stretches, fitters, strict=True):
            part = values[stretch]
            if len(part) < _SHORTEST_BASELINE or np.ptp(part) == 0:
                values[stretch] -= part.min()
            else:
                values[stretch] -= fitter.asls(part, lam=smoothing, p=0.01)[0]
        signal.values = values

    return step
