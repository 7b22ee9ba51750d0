"""A finished run's result, from the attributes of its last checkpoint.

Every number is that of the release that wrote format 1, except in a spectrum with a cosmic spike.
That release patched the spike by its shape; here its channels are left out of the fit.
"""

import json
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from osu_daemon.journal._records import Bundle, Floats, SetupRecord
from osu_daemon.journal._spool import Spool
from osu_daemon.journal.format1._cleaning import Cleaning, library_matches, spike_channels


class _Model(NamedTuple):
    """`spectra` [k, L] are those in use, and `slots` their places among the K components.
    `area` is that of a published pure spectrum, or None with closure."""

    spectra: Floats
    slots: np.ndarray
    area: float | None
    std: Floats | None = None
    amount_covariance: Floats | None = None
    survey: dict[str, Any] | None = None


def final_result(
    attributes: dict[str, Any],
    despiker: dict[str, Any] | None,
    setup: SetupRecord,
    spool: Spool,
    live_flags: dict[int, list[str]],
) -> Bundle:
    settings = json.loads(setup.settings)
    model, clean = _model(attributes, settings["closure"]), Cleaning(settings, setup)
    count, components = spool.stored, settings["components"]
    whole = _Fitter(model, np.ones(len(clean.kept), dtype=bool))

    def solved(place: int) -> tuple[Floats, tuple[Floats, Floats, float, float], list[str]]:
        values, usable = clean(spool.get(place).intensity)
        live = live_flags.get(place, [])
        flags = [flag for flag in live if flag not in ("spike", "no_signal")]
        if usable is not None:
            return values, _Fitter(model, usable)(values), [*flags, "saturated"]
        fit = whole(values)
        if despiker and "spike" in live:
            spiked = spike_channels(values - whole.fitted, despiker["profile"])
            if spiked.any():
                rest = _Fitter(model, ~spiked)
                fit, flags = rest(values), [*flags, "spike"]
                values = np.where(spiked, rest.fitted, values)
        return values, fit, flags

    concentrations, errors = np.zeros((2, count, components))
    scale, residual = np.zeros((2, count))
    texts = []
    for place in range(count):
        _, fit, flags = solved(place)
        concentrations[place, model.slots], errors[place, model.slots] = fit[:2]
        scale[place], residual[place] = fit[2:]
        texts.append(" ".join(dict.fromkeys(flags if scale[place] else [*flags, "no_signal"])))

    pure_spectra = _published(model, model.spectra, components)
    names, similarities = _names(pure_spectra, setup, clean.kept)
    typical = int(np.argsort(residual)[count // 2])
    axis = np.arange(float(setup.channels or 0)) if setup.axis is None else setup.axis
    return {
        "pure_spectra": pure_spectra,
        "std": None if model.std is None else _published(model, model.std, components),
        "names": np.array(names),
        "similarities": similarities,
        "known": len(setup.references["known"]),
        "typical_index": typical,
        "typical_spectrum": solved(typical)[0],
        "active": pure_spectra.any(axis=1),
        "concentrations": concentrations,
        "errors": None if model.std is None else errors,
        "scale": scale,
        "residual": residual,
        "flags": np.array(texts),
        "singular_values": model.survey and model.survey["strengths"],
        "noise_floor": model.survey and model.survey["noise_edge"],
        "settings": setup.settings,
        "axis": axis[clean.kept],
        "solved_by": f"osu-daemon {setup.software}",
    }


def _model(attributes: dict[str, Any], closure: bool) -> _Model:
    area = None if closure else attributes["_area"]
    if "_tracker" not in attributes:  # the paper's method
        return _Model(attributes["_spectra"], np.arange(len(attributes["_spectra"])), area)
    tracker = attributes["_tracker"]
    variances = np.zeros(len(tracker["spectra"]))
    if tracker["step"]:
        variances[tracker["_known"] :] = np.maximum(np.diag(tracker["step"]["covariance"]), 0.0)
    std = np.sqrt(np.outer(variances, tracker["_noise"]))
    about = (std, tracker["amount_covariance"], attributes["survey"])
    return _Model(tracker["spectra"], attributes["_slots"], area, *about)


def _published(model: _Model, rows: Floats, components: int) -> Floats:
    """Rows [k, L] at the common area, each in its component's place."""
    areas = model.spectra.sum(axis=1, keepdims=True)
    if model.area is not None and model.std is None:  # the two methods round differently
        rows = rows / np.where(areas > 0, areas, 1.0) * model.area
    elif model.area is not None:
        rows = rows * (model.area / np.where(areas > 0, areas, model.area))
    full = np.zeros((components, rows.shape[1]))
    full[model.slots] = rows
    return full


def _names(spectra: Floats, setup: SetupRecord, kept: np.ndarray) -> tuple[list[str], Floats]:
    names = [entry["name"] for entry in setup.references["known"]]
    known = len(names)
    names += [f"component {k + 1}" for k in range(known, len(spectra))]
    similarities = np.full(len(names), np.nan)
    for k, (name, similarity) in enumerate(library_matches(spectra, setup, kept)):
        if k >= known and spectra[k].any():
            names[k], similarities[k] = name or names[k], similarity
    return names, similarities


class _Fitter:
    """Non-negative least squares on the `usable` channels. `fitted` is the last fit, on all."""

    def __init__(self, model: _Model, usable: np.ndarray) -> None:
        self._model, self._usable = model, usable
        self._used = model.spectra[:, usable]
        self._size = float(np.linalg.norm(self._used)) or 1.0
        self._basis, self._triangle = np.linalg.qr(self._used.T / self._size)
        self.fitted = np.zeros(len(usable))

    def __call__(self, spectrum: Floats) -> tuple[Floats, Floats, float, float]:
        """The shares [k], their errors [k], the scale and the relative residual."""
        model, values = self._model, spectrum[self._usable]
        amounts = self._amounts(values @ self._basis / self._size)
        self.fitted = amounts @ model.spectra
        left = float(np.linalg.norm(values - self.fitted[self._usable]))
        norm, count = float(np.linalg.norm(values)), len(amounts)
        signals = amounts * (model.spectra.sum(axis=1) / model.area if model.area else 1.0)
        total = float(signals.sum())
        shares, errors = np.full(count, 1 / count), np.ones(count)
        if total > 0:
            shares = signals / total
            if model.amount_covariance is not None:
                slopes = np.eye(count) - shares[:, None]
                variances = np.sum(slopes @ model.amount_covariance * slopes, axis=1)
                errors = np.minimum(np.sqrt(np.maximum(variances, 0.0)) * left / total, 1.0)
        return shares, errors, total if model.area else 1.0, left / norm if norm else 0.0

    def _amounts(self, target: Floats) -> Floats:
        size = float(np.linalg.norm(target))
        steps = 100 * len(self._used)
        if self._model.area is not None:
            if not size:
                return np.zeros(len(self._used))
            return np.asarray(nnls(self._triangle, target / size, maxiter=steps)[0] * size)
        # Under closure, the misfit is that of the spectra less the target. A row of ones holds
        # the amounts away from zero, and changes only their common factor.
        misfits = (self._triangle - target[:, None]) / max(size, 1.0)
        rows = np.vstack((misfits, np.ones(len(self._used))))
        amounts = nnls(rows, np.eye(len(rows))[-1], maxiter=steps)[0]
        return np.asarray(amounts / amounts.sum())
