"""Whether a spectrum fits a run, and what it tells about the run's axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osu_daemon.service._solver import Setup
from osu_daemon.unmixing._checks import blank_channels, checked, is_ordinary
from osu_daemon.unmixing._types import Floats, UnmixingError
from osu_daemon.wire._messages import Spectrum

# Lets an axis through that was sent once as float32 and once as float64.
_AXIS_TOLERANCE = 1e-6


class AxisOffer(NamedTuple):
    """An axis that came with a spectrum that the run did not take."""

    axis: Floats
    unit: str | None


def offer_in(spectrum: Spectrum) -> AxisOffer | None:
    return None if spectrum.axis is None else AxisOffer(spectrum.axis, spectrum.axis_unit)


def fault_in(spectrum: Spectrum, setup: Setup) -> str | None:
    """Why the spectrum cannot be part of a run with this setup."""
    try:
        if len(spectrum.intensity) != setup.channels or not is_ordinary(spectrum.intensity):
            checked(spectrum.intensity, setup.options.least, setup.channels, setup.blanks)
    except UnmixingError as error:
        return str(error)
    if spectrum.axis is not None:
        if len(spectrum.axis) != len(spectrum.intensity):
            return (
                f"the axis has {len(spectrum.axis)} values, "
                f"but the intensity has {len(spectrum.intensity)}"
            )
        if setup.axis is not None and not _same_axis(setup.axis, spectrum.axis):
            return "the axis changed; start a new run after recalibrating"
    if spectrum.axis_unit and setup.axis_unit not in (None, spectrum.axis_unit):
        return f"the axis unit changed to {spectrum.axis_unit!r}; start a new run"
    return None


def completed(setup: Setup, spectrum: Spectrum, offer: AxisOffer | None) -> Setup:
    """With what it lacked and an accepted spectrum gives. The same object if that is nothing."""
    axis, unit, channels = spectrum.axis, spectrum.axis_unit, len(spectrum.intensity)
    if axis is None and setup.axis is None and offer and len(offer.axis) == channels:
        axis, unit = offer.axis, unit or offer.unit
    if setup.channels is None:
        setup = replace(setup, channels=channels, blanks=blank_channels(spectrum.intensity))
    if setup.axis is None and axis is not None:
        setup = replace(setup, axis=axis)
    if setup.axis_unit is None and unit:
        setup = replace(setup, axis_unit=unit)
    return setup


def _same_axis(old: Floats, new: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.abs(new - old).max() <= _AXIS_TOLERANCE * np.abs(old).max())
