"""The cleaning that the settings ask for, fitted to one run's axis."""

import numpy as np

from osu_daemon.cleaning import _steps
from osu_daemon.cleaning._signal import Signal
from osu_daemon.pipeline._references import References
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats, UnmixingError


class Preparation:
    """Crop, mark saturation, subtract the dark signal and remove the baseline, in that order.

    Attributes:
        kept: The channels that survive the crop.
        known: The known spectra [J, kept], cropped and with their baselines removed alike.
    """

    def __init__(
        self, options: Options, references: References, axis: Floats | None, channels: int
    ) -> None:
        self.kept = _kept_channels(options, axis, channels)
        self._steps = [_steps.crop(self.kept)] if options.crop else []
        self._steps.append(_steps.mark_saturation(options.saturation))
        if references.dark:
            self._steps.append(_steps.subtract(references.dark.covering(axis, channels, self.kept)))
        if options.offset:
            self._steps.append(_steps.subtract(options.offset))
        known = [Signal(entry.covering(axis, channels, self.kept)) for entry in references.known]
        if options.baseline:
            self._steps.append(_steps.remove_baseline(self.kept, options.baseline_stiffness))
            for signal in known:
                self._steps[-1](signal)
        self.known = np.array([signal.values for signal in known]).reshape(-1, len(self.kept))

    def __call__(self, spectrum: Floats) -> Signal:
        signal = Signal(spectrum)
        for step in self._steps:
            step(signal)
        return signal


def _kept_channels(options: Options, axis: Floats | None, channels: int) -> np.ndarray:
    if not options.crop:
        return np.arange(channels)
    if axis is None:
        raise UnmixingError("crop needs the spectral axis, and none was given")
    kept = _steps.channels_within(axis, options.crop)
    if len(kept) < max(options.components, 2):
        raise UnmixingError(
            f"crop keeps {len(kept)} channels of an axis from {axis.min():g} to {axis.max():g}; "
            "widen it, or check its unit"
        )
    return kept
