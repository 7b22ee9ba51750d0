"""The per-spectrum step of KF-OSU (the loop of Algorithm 2), however it was started."""

import numpy as np

from osu_daemon.unmixing._fourier import reduce
from osu_daemon.unmixing._kalman import kalman_update
from osu_daemon.unmixing._projection import Projection
from osu_daemon.unmixing._types import Floats


class Step:
    """Fourier reduction, Kalman update and ADMM projection.

    Args:
        pure_spectra: The starting estimate [K, L].
        covariance: Its covariance [K, K], for each Fourier coefficient.
        regressors: Spectra [P, L] whose span holds every later estimate.
        frequencies: M. More follows finer detail, and more noise.
        process_noise: σv². More makes the filter follow recent spectra.
        measurement_noise: σe². More makes it trust each spectrum less.
        rho: ADMM's step size ρ.
    """

    def __init__(
        self,
        pure_spectra: Floats,
        covariance: Floats,
        regressors: Floats,
        *,
        frequencies: int,
        process_noise: float,
        measurement_noise: float,
        rho: float,
    ) -> None:
        self.pure_spectra = np.ascontiguousarray(pure_spectra)
        self.covariance = np.array(covariance, order="C")
        self._frequencies = frequencies
        self._mean = reduce(self.pure_spectra, frequencies)
        self._noises = (process_noise, measurement_noise)
        self._projection = Projection(regressors, frequencies, rho)
        self._admm_state = self.pure_spectra.copy()

    def update(self, spectrum: Floats, amounts: Floats, iterations: int, *, cold: bool) -> None:
        """Learn from a spectrum [L] that holds `amounts` [K] of the pure spectra.

        ADMM starts from zero if `cold`, and otherwise from where it last stopped.
        """
        observed = reduce(spectrum, self._frequencies)
        kalman_update(self._mean, self.covariance, observed, amounts, *self._noises)
        if cold:
            self._admm_state.fill(0.0)
        # The filter goes on from Y R, as in the paper. Going on from the clipped U instead feeds
        # the clipping back at every step, and the estimate drifts away.
        self.pure_spectra, self._mean = self._projection.project(
            self._mean, self._admm_state, iterations
        )
