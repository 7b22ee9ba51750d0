"""The steps that look at one spectrum alone."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from osu_daemon.cleaning._signal import Floats, Signal, Step

_FULL_SCALE = 65_535.0
_SHORTEST_BASELINE = 8


def channels_within(axis: Floats, ranges: Sequence[tuple[float, float]]) -> NDArray[np.intp]:
    """The channels inside any of the ranges, whichever way the axis or a range runs."""
    inside = [(axis >= min(limits)) & (axis <= max(limits)) for limits in ranges]
    return np.flatnonzero(np.any(inside, axis=0))


def crop(channels: NDArray[np.intp]) -> Step:
    def step(signal: Signal) -> None:
        signal.values = signal.values[channels]

    return step


def subtract(dark: Floats | float) -> Step:
    def step(signal: Signal) -> None:
        signal.values = signal.values - dark

    return step


def mark_saturation(level: float | None) -> Step:
    """Flag channels at or above `level`. Without a level, flag a top that is cut off flat."""

    def step(signal: Signal) -> None:
        values = signal.values
        top = int(values.argmax())
        peak = values.item(top)
        flat = top + 2 < len(values) and values.item(top + 1) == peak == values.item(top + 2)
        detected = peak == _FULL_SCALE or (flat and _is_cut_off(values, peak))
        if detected if level is None else peak >= level:
            signal.unsaturated = values < (peak if level is None else level)
            signal.flags += ("saturated",)

    return step


def _is_cut_off(values: Floats, peak: float) -> bool:
    # A few counts may be equal by chance, but not beside a drop of very many counts.
    steps = np.abs(np.diff(values))
    if not steps.any():
        return False
    beside = steps[(values[:-1] == peak) | (values[1:] == peak)]
    return bool(beside.max() > 20 * steps[steps > 0].min())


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
