"""How format 1's release cleaned a spectrum and named a component. Its numbers are history."""

from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation, median_filter, uniform_filter1d

from osu_daemon.journal._records import Floats, SetupRecord

_FULL_SCALE = 65_535.0
_SHORTEST_BASELINE = 8
_LEAST_SIMILARITY = 0.8
# A spike stands this many noise levels above the running median over this many channels.
_SPIKE_HEIGHT, _SPIKE_SURROUNDINGS = 8.0, 11


class Cleaning:
    """Crop, mark saturation, subtract the dark signal and the offset, and remove the baseline."""

    def __init__(self, settings: dict[str, Any], setup: SetupRecord) -> None:
        self._settings = settings
        self.kept = kept = np.arange(setup.channels or 0)
        if settings["crop"] and (axis := setup.axis) is not None:
            inside = [(axis >= min(ends)) & (axis <= max(ends)) for ends in settings["crop"]]
            self.kept = kept = np.flatnonzero(np.any(inside, axis=0))
        self._dark: Floats | float = 0.0
        if dark := setup.references["dark"]:
            values = _on_axis(dark, setup.axis)[kept]
            there = np.flatnonzero(np.isfinite(values))
            self._dark = np.interp(np.arange(len(kept)), there, values[there])
        self._baselines = []
        if settings["baseline"]:
            from pybaselines import Baseline

            for stretch in np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept) > 1) + 1):
                fitter = Baseline(np.arange(len(stretch)), check_finite=False)
                self._baselines.append((stretch, fitter))
        smoothing = settings["baseline_stiffness"] * ((kept[-1] - kept[0] + 1) / 1024) ** 4
        self._smoothing = min(max(smoothing, 1.0), 1e11)

    def __call__(self, spectrum: Floats) -> tuple[Floats, np.ndarray | None]:
        """The clean spectrum, and if some channels are saturated, a mask of the others."""
        values = spectrum[self.kept]
        unsaturated = _unsaturated(values, self._settings["saturation"])
        values = values - self._dark - self._settings["offset"]
        for stretch, fitter in self._baselines:
            part = values[stretch]
            if len(part) < _SHORTEST_BASELINE or np.ptp(part) == 0:
                values[stretch] -= part.min()
            else:
                values[stretch] -= fitter.asls(part, lam=self._smoothing, p=0.01)[0]
        return values, unsaturated


def spike_channels(residual: Floats, noise_profile: Floats) -> np.ndarray:
    excess = (residual - median_filter(residual, _SPIKE_SURROUNDINGS)) / noise_profile
    noise = 1.48 * np.median(np.abs(excess))
    return np.asarray(binary_dilation(excess > _SPIKE_HEIGHT * noise))


def library_matches(
    spectra: Floats, setup: SetupRecord, kept: np.ndarray
) -> list[tuple[str | None, float]]:
    """Each spectrum's best match, or None if that is not close, and its similarity."""
    own, names, similarities = _bands(spectra, len(kept)), [], []
    for entry in setup.references["library"]:
        if (entry["axis"] is None or setup.axis is None) and len(entry["values"]) != setup.channels:
            continue
        values = _on_axis(entry, setup.axis)[kept]
        there = np.isfinite(values)
        if there.mean() >= 0.5:
            bands = _bands(values[there], len(kept))
            norms = np.linalg.norm(own[:, there], axis=1) * np.linalg.norm(bands)
            names.append(entry["name"])
            similarities.append(own[:, there] @ bands / np.where(norms > 0, norms, 1.0))
    return [
        (names[row.argmax()] if row.max() >= _LEAST_SIMILARITY else None, float(row.max()))
        for row in np.transpose(similarities)
    ]


def _unsaturated(values: Floats, level: float | None) -> np.ndarray | None:
    top = int(values.argmax())
    peak = values[top]
    if level is not None:
        return values < level if peak >= level else None
    cut_off = peak == _FULL_SCALE
    if not cut_off and top + 2 < len(values) and (values[top : top + 3] == peak).all():
        steps = np.abs(np.diff(values))
        beside = steps[(values[:-1] == peak) | (values[1:] == peak)]
        cut_off = steps.any() and beside.max() > 20 * steps[steps > 0].min()
    return values < peak if cut_off else None


def _on_axis(reference: dict[str, Any], axis: Floats | None) -> Floats:
    """NaN where the reference does not reach."""
    if reference["axis"] is None or axis is None:
        return np.asarray(reference["values"])
    order = np.argsort(reference["axis"])
    own, values = reference["axis"][order], reference["values"][order]
    finer = np.median(np.abs(np.diff(axis))) / max(np.median(np.diff(own)), 1e-300)
    if finer >= 2:
        values = uniform_filter1d(values, min(int(finer) // 2 * 2 + 1, len(values)))
    margin = (own[-1] - own[0]) / len(own)
    reached = (axis >= own[0] - margin) & (axis <= own[-1] + margin)
    return np.where(reached, np.interp(axis, own, values), np.nan)


def _bands(spectra: Floats, channels: int) -> Floats:
    broad = uniform_filter1d(spectra, channels // 20 * 2 + 3)
    return np.asarray(uniform_filter1d(spectra, channels // 400 * 2 + 1) - broad)
