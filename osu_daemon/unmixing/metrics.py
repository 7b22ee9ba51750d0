"""The paper's figures of merit. Spectra are rows, and angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from osu_daemon.unmixing._types import Floats, UnmixingError

__all__ = ["asad", "pairing", "reconstruction_error", "reconstruction_floor", "rmse", "sad"]


def sad(true: ArrayLike, found: ArrayLike) -> Floats:
    """Spectral angle distance along the last axis. An all-zero spectrum is at 90 degrees."""
    cosine = np.sum(_unit(true) * _unit(found), axis=-1)
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1.0, 1.0))))


def pairing(true: ArrayLike, found: ArrayLike) -> NDArray[np.intp]:
    """For each true spectrum [K, L], the row of `found` that makes the total angle smallest."""
    true, found = np.asarray(true), np.asarray(found)
    if true.ndim != 2 or true.shape[1:] != found.shape[1:] or len(found) < len(true):
        raise UnmixingError(f"cannot pair spectra of shape {true.shape} with {found.shape}")
    return np.asarray(linear_sum_assignment(sad(true[:, None], found[None]))[1])


def asad(true: ArrayLike, found: ArrayLike) -> float:
    """Mean angle between true and found pure spectra [K, L], under the best pairing."""
    return float(sad(true, np.asarray(found)[pairing(true, found)]).mean())


def rmse(true: ArrayLike, found: ArrayLike) -> float:
    """Root mean square error of concentrations [N, K]. Order the columns by `pairing` first."""
    return float(np.sqrt(np.mean(np.subtract(true, found, dtype=float) ** 2)))


def reconstruction_error(
    spectra: ArrayLike, concentrations: ArrayLike, pure_spectra: ArrayLike, scale: ArrayLike = 1.0
) -> float:
    """RE: the norm of what the model leaves of `spectra` [N, L], over the norm of `spectra`."""
    spectra = np.asarray(spectra, dtype=float)
    model = (np.reshape(scale, (-1, 1)) * np.asarray(concentrations)) @ np.asarray(pure_spectra)
    return float(np.linalg.norm(spectra - model) / np.linalg.norm(spectra))


def reconstruction_floor(spectra: ArrayLike, components: int) -> float:
    """The lower bound of RE: that of uncentred PCA with as many components."""
    energies = np.linalg.svd(np.asarray(spectra, dtype=float), compute_uv=False) ** 2
    return float(np.sqrt(energies[components:].sum() / energies.sum()))


def _unit(spectra: ArrayLike) -> Floats:
    values = np.asarray(spectra, dtype=float)
    norms = np.linalg.norm(values, axis=-1, keepdims=True)
    return np.asarray(values / np.where(norms > 0, norms, 1.0))
