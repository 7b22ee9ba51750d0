"""Finding the channels that the detector has clipped."""

import numpy as np

from osu_daemon.cleaning._signal import Floats, Signal
from osu_daemon.unmixing._jit import kernel

_FULL_SCALE = 65_535.0
# After the instrument's own dark subtraction, a clipped top is level only to within this share.
_LEVEL = 0.006
# A clipped top ends in a drop this many times its own unevenness, and this many times the noise.
# On a round top, the next channel is at most four times further down.
_CORNER, _ABOVE_NOISE = 12.0, 20.0
# A top this long needs no corner if it is so many times smoother than the channels beside it,
# since a clipped channel has no shot noise.
_LONG_TOP, _SMOOTHER = 12, 3.0
# Three whole counts on a round top are equal about once in 3000 spectra. The drop beside them is
# then under this many times the noise.
_CHANCE_DROP = 6.0


class Saturation:
    """A cleaning step that flags channels at or above `level`.

    Without a level it looks for a top that is cut off. Once it has seen two at the same height, it
    knows the ceiling, and finds single clipped channels too.
    """

    def __init__(self, level: float | None) -> None:
        self._given = level is not None
        self.ceiling, self._suspected = level or np.inf, np.inf

    def __call__(self, signal: Signal, remember: bool = False) -> None:
        values = signal.values
        if not may_be_clipped(values, self.ceiling):
            return
        top = int(values.argmax())
        peak, limit = values.item(top), self.ceiling
        if not self._given:
            if peak > (1 + 4 * _LEVEL) * limit:
                limit = np.inf  # so it was no ceiling
                self.ceiling = limit if remember else self.ceiling
            if peak < limit:
                limit = peak if peak == _FULL_SCALE else _cut_off_at(values, top, peak)
                if remember and limit < np.inf:
                    again = abs(limit - self._suspected) <= _LEVEL * limit
                    self.ceiling, self._suspected = limit if again else self.ceiling, limit
        if peak >= limit:
            signal.unsaturated = values < limit
            signal.flags += ("saturated",)


@kernel
def may_be_clipped(values: Floats, ceiling: float) -> bool:
    """A quick look, which most spectra pass: is the top at the ceiling, or level with a corner?"""
    top, last = 0, len(values) - 1
    peak = values[0]
    for i in range(len(values)):
        if values[i] > peak:
            top, peak = i, values[i]
    near, start, stop = peak - _LEVEL * abs(peak), top, top + 1
    while start > 0 and values[start - 1] >= near:
        start -= 1
    while stop <= last and values[stop] >= near:
        stop += 1
    second = third = -np.inf
    for i in range(start, stop):
        if i != top and values[i] > third:
            second, third = (values[i], second) if values[i] > second else (second, values[i])
    beside = (values[start - 1 if start else 0] + values[stop if stop <= last else last]) / 2
    level = stop - start >= _LONG_TOP or third - beside > _CORNER * (peak - third)
    return peak >= ceiling or peak == _FULL_SCALE or level


def _cut_off_at(values: Floats, top: int, peak: float) -> float:
    """The least value of a clipped top, or infinity."""
    low, last = np.flatnonzero(values < peak - _LEVEL * abs(peak)), len(values) - 1
    start, stop = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=last + 1)
    if not 3 <= stop - start <= last:
        return np.inf
    # The flanks may reach into the level stretch by a channel.
    flat = np.sort(values[start:stop])[min(stop - start - 3, 2) :]
    drops, uneven = flat[0] - values[[max(start - 1, 0), min(stop, last)]], np.ptp(flat)
    steps = np.abs(np.diff(values))
    light = peak / _median(np.abs(values) + steps.mean())
    shot_noise = _median(steps) * np.sqrt(max(light, 1))
    if uneven == 0:
        # A few counts may be equal by chance, but not beside a drop that the noise cannot make.
        by_chance = _CHANCE_DROP * shot_noise if len(flat) == 3 else 0.0
        cut = drops.max() > max(_ABOVE_NOISE * steps[steps > 0].min(), by_chance)
    else:
        cut = drops.mean() > max(_CORNER * uneven, _ABOVE_NOISE * shot_noise)
    if not cut and stop - start >= _LONG_TOP:
        beside = np.r_[steps[max(start - _LONG_TOP, 0) : start], steps[stop : stop + _LONG_TOP]]
        wiggles = np.abs(np.diff(beside)).mean() if len(beside) > 1 else 0.0
        cut = wiggles > _SMOOTHER * _median(steps[start : stop - 1])
    return float(flat[0] - uneven) if cut else np.inf


def _median(values: Floats) -> float:
    """Without the overhead of numpy's. One spectrum in 200 comes here by chance."""
    ordered = np.sort(values)
    return (ordered.item((len(values) - 1) // 2) + ordered.item(len(values) // 2)) / 2
