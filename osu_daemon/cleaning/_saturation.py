"""Finding the channels that the detector has clipped."""

import numpy as np

from osu_daemon.cleaning._signal import Floats, Signal

_FULL_SCALE = 65_535.0
# After the instrument's own dark subtraction, a clipped top is level only to within this share.
_LEVEL = 0.006
# A clipped top ends in a drop this many times its own unevenness, and this many times the noise.
# On a round top, the next channel is at most four times further down.
_CORNER, _ABOVE_NOISE = 12.0, 20.0
# A top this long needs no corner if it is so many times smoother than the channels beside it,
# since a clipped channel has no shot noise.
_LONG_TOP, _SMOOTHER = 12, 3.0


class Saturation:
    """A cleaning step that flags channels at or above `level`.

    Without a level it looks for a top that is cut off. Once it has seen two at the same height, it
    knows the ceiling, and finds single clipped channels too.
    """

    def __init__(self, level: float | None) -> None:
        self._given = level is not None
        self._ceiling, self._suspected = level or np.inf, np.inf

    def __call__(self, signal: Signal, remember: bool = False) -> None:
        values = signal.values
        top = int(values.argmax())
        peak, limit = values.item(top), self._ceiling
        if not self._given:
            if peak > (1 + 4 * _LEVEL) * limit:
                limit = np.inf  # so it was no ceiling
                self._ceiling = limit if remember else self._ceiling
            if peak < limit:
                limit = peak if peak == _FULL_SCALE else _cut_off_at(values, top, peak)
                if remember and limit < np.inf:
                    again = abs(limit - self._suspected) <= _LEVEL * limit
                    self._ceiling, self._suspected = limit if again else self._ceiling, limit
        if peak >= limit:
            signal.unsaturated = values < limit
            signal.flags += ("saturated",)


def _cut_off_at(values: Floats, top: int, peak: float) -> float:
    """The least value of a clipped top, or infinity."""
    near, last = peak - _LEVEL * abs(peak), len(values) - 1
    before, after = values.item(max(top - 1, 0)) >= near, values.item(min(top + 1, last)) >= near
    two_before = before and values.item(max(top - 2, 0)) >= near
    two_after = after and values.item(min(top + 2, last)) >= near
    if not ((before and after) or two_before or two_after):
        return np.inf
    low = np.flatnonzero(values < near)
    start, stop = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=last + 1)
    plateau, steps = values[start:stop], np.abs(np.diff(values))
    if len(plateau) < 3 or not len(low):
        return np.inf
    # The flanks may reach into the level stretch by a channel.
    flat = np.sort(plateau)[min(len(plateau) - 3, 2) :]
    drop = flat[0] - values[[max(start - 1, 0), min(stop, last)]]
    if np.ptp(flat) == 0:
        # A few counts may be equal by chance, but not beside a drop of very many counts.
        cut = drop.max() > _ABOVE_NOISE * steps[steps > 0].min()
    else:
        shot_noise = np.median(steps) * np.sqrt(
            max(peak / np.median(np.abs(values) + steps.mean()), 1)
        )
        cut = drop.mean() > max(_CORNER * np.ptp(flat), _ABOVE_NOISE * shot_noise)
    if not cut and len(plateau) >= _LONG_TOP:
        beside = np.r_[steps[max(start - _LONG_TOP, 0) : start], steps[stop : stop + _LONG_TOP]]
        wiggles = np.abs(np.diff(beside)).mean() if len(beside) > 1 else 0.0
        cut = wiggles > _SMOOTHER * np.median(steps[start : stop - 1])
    return float(flat[0] - np.ptp(flat)) if cut else np.inf
