"""Recognising a spectral axis and its unit."""

import re
from dataclasses import replace

import numpy as np

from osu_daemon.files._recording import FileError, Floats, Recording

AXIS_NAME = re.compile(r"wave|shift|raman|cm|\bnm\b|pixel|channel|axis|lambda|freq", re.I)
# Fewer values than this may rise or fall steadily by chance.
CONVINCING = 6


def unit_in(text: str) -> str:
    if re.search(r"cm\s*\^?\s*\(?[-\u2212\u207b]\s*[1¹]|1/cm|wavenumber|shift", text, re.I):
        return "cm-1"
    return "nm" if re.search(r"\bnm\b|_nm|wavelength|nanomet", text, re.I) else ""


def is_axis(values: Floats) -> bool:
    """Whether the values rise or fall steadily, and if they are few, in even steps."""
    if len(values) < 2 or not (np.abs(values) < 1e100).all():
        return False
    steps = np.diff(values)
    if len(values) < CONVINCING and np.abs(steps).max() > 1.5 * np.abs(steps).min():
        return False
    return bool((steps > 0).all() or (steps < 0).all())


def same_axis(one: Floats, other: Floats) -> bool:
    """To within half a channel, as separate files of one measurement are."""
    slack = 0.5 * np.ptp(one) / len(one)
    return one.shape == other.shape and bool(np.abs(one - other).max() <= slack)


def as_raman_shift(recording: Recording, laser_nm: float) -> Recording:
    """An axis that is in cm-1 already stays as it is."""
    if not 150 < laser_nm < 2000:
        raise FileError(f"the laser line is {laser_nm:g}; give it in nm, such as 785")
    if recording.axis_unit == "cm-1":
        return recording
    axis = recording.axis
    if recording.axis_unit not in ("nm", "") or not 0.5 * laser_nm < axis.min() < 2 * laser_nm:
        raise FileError(f"its axis is not in nm near {laser_nm:g}, so --laser does not apply")
    return replace(recording, axis=1e7 / laser_nm - 1e7 / axis, axis_unit="cm-1")
