"""The one place where a spectrum is checked, so that the algorithms hold only mathematics."""

import numpy as np
from numpy.typing import ArrayLike

from osu_daemon.unmixing._types import Floats, UnmixingError

MAX_CHANNELS = 65_536
# Squares and their sums stay far inside the range of a double.
_LARGEST = 1e60
_SMALLEST = 1e-60
# An energy between these settles it, and is quicker to find than the peak.
_LEAST_ENERGY, _MOST_ENERGY = 1e-100, 1e100


def checked(
    spectrum: ArrayLike, components: int, channels: int | None, blanks: np.ndarray | bool = False
) -> Floats:
    """Return the spectrum as a fresh array of doubles, or raise `UnmixingError`.

    `channels` is the length of the earlier spectra, if there were any. NaN is allowed in the
    channels that `blanks` marks, or if it is True, in up to half of all. See `blank_channels`.
    """
    try:
        given = np.asarray(spectrum)
    except (TypeError, ValueError):
        raise UnmixingError("a spectrum must be a flat list or array of numbers") from None
    if given.dtype.kind not in "fiu":
        raise UnmixingError(f"a spectrum must hold real numbers, not {given.dtype.name}")
    if given.ndim != 1:
        raise UnmixingError(f"expected one spectrum of shape (channels,), not {given.shape}")
    if len(given) != channels:
        _check_length(len(given), components, channels)
    values = given.astype(np.float64)
    if not is_ordinary(values):
        excused = np.isnan(values) & blanks
        rest = np.where(excused, 0.0, values) if excused.mean() <= 0.5 else values
        peak = np.abs(rest).max()
        if not _SMALLEST <= peak <= _LARGEST:
            raise UnmixingError(_why_out_of_range(rest, peak))
    return values


def checked_block(
    spectra: ArrayLike, components: int, channels: int | None, blanks: np.ndarray | bool
) -> Floats:
    """`checked` for each row of a block [N, L]. The error names the row."""
    try:
        given = np.asarray(spectra)
    except (TypeError, ValueError):
        raise UnmixingError("a block must hold spectra of one length") from None
    if given.ndim != 2:
        raise UnmixingError(f"expected a block of shape (spectra, channels), not {given.shape}")
    row = 0
    try:
        if not len(given):
            return np.zeros(given.shape)
        first = checked(given[0], components, channels, blanks)
        blanks = blank_channels(first) if blanks is True else blanks
        rows = np.array(given, dtype=np.float64, order="C")
        for row in np.flatnonzero(~ordinary(rows)).tolist():
            checked(rows[row], components, channels, blanks)
    except UnmixingError as error:
        raise UnmixingError(f"row {row}: {error}") from None
    return rows


def is_ordinary(spectrum: Floats) -> bool:
    """Whether a vector of doubles surely has no fault in its values."""
    return _LEAST_ENERGY < float(np.vdot(spectrum, spectrum)) < _MOST_ENERGY


def ordinary(spectra: Floats) -> np.ndarray:
    """Which rows of [N, L] surely have no fault in their values."""
    if spectra.dtype.kind != "f":
        return np.asarray(spectra.any(axis=1))
    # In their own precision, which is far quicker. A row that is too large for that is not sure.
    with np.errstate(all="ignore"):
        energies = np.einsum("ij,ij->i", spectra, spectra).astype(np.float64)
    return np.asarray((energies > _LEAST_ENERGY) & (energies < _MOST_ENERGY))


def blank_channels(first: Floats | None) -> np.ndarray | bool:
    """Where a run may have NaN: where its `first` spectrum had, as detectors mark their gaps."""
    return True if first is None else np.isnan(first)


def _check_length(length: int, components: int, channels: int | None) -> None:
    if channels is not None and length != channels:
        raise UnmixingError(
            f"the length changed from {channels} to {length} channels; "
            "start a new run when the spectrometer's range changes"
        )
    if length > MAX_CHANNELS:
        raise UnmixingError(f"{length} channels is over the limit of {MAX_CHANNELS}; bin or crop")
    if length < max(components, 2):
        raise UnmixingError(f"{length} channels are too few to separate {components} components")


def _why_out_of_range(values: Floats, peak: float) -> str:
    if peak == 0:
        return "the spectrum is all zero; check the shutter and the detector"
    if not np.isfinite(peak):
        channel = int(np.flatnonzero(~np.isfinite(values))[0])
        return f"channel {channel} is {'NaN' if np.isnan(values[channel]) else 'infinite'}"
    return f"the largest value, {peak:.3g}, is outside {_SMALLEST:g} to {_LARGEST:g}; rescale"
