"""The model between two anchors: the Kalman filter, restarted from an anchor's answer."""

import numpy as np

from osu_daemon.unmixing._fit import Frame
from osu_daemon.unmixing._fourier import frequencies_for
from osu_daemon.unmixing._linear import regularised_inverse
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._step import Step
from osu_daemon.unmixing._types import Effort, Fit, Floats

_ENERGY_PERCENT = 99.0
_RHO = 0.1
# ADMM starts warm and its target barely moves, so more iterations gain nothing.
_ITERATIONS = 1
_FULL = Effort.FULL


class Tracker:
    """Follows the free pure spectra, and holds the known ones fixed.

    Variances are in units of the noise variance, so that nothing depends on the data's units.

    Args:
        spectra: The active pure spectra [k, L], the `known` ones first.
        moments: `Cᵀ W C` [k, k] of the amounts that they were solved with.
        directions: The data's main directions [R, L].
        noise: Each channel's noise variance [L].

    Attributes:
        probes: Rows [k, L] that turn a spectrum into unconstrained amounts.
    """

    def __init__(
        self,
        spectra: Floats,
        moments: Floats,
        directions: Floats,
        noise: Floats,
        frame: Frame,
        known: int,
        options: Options,
    ) -> None:
        self.spectra = spectra.copy()
        self.frame, seen = frame, frame.seen(spectra)
        unmixing = regularised_inverse(seen @ seen.T) @ seen
        self.probes = unmixing * frame.gain
        weighted_noise = noise * frame.gain**2
        self.amount_covariance = _amount_covariance(seen, unmixing, weighted_noise, options.closure)
        self._noise = noise
        self.known = known
        self.iterations = options.iterations or _ITERATIONS
        self.step: Step | None = None
        free, moments = spectra[known:], moments[known:, known:]
        if not free.any() or not np.trace(moments) > 0:
            return
        units = free / np.linalg.norm(free, axis=1, keepdims=True)
        percent = options.energy_percent or _ENERGY_PERCENT
        self.step = Step(
            free,
            regularised_inverse(moments),
            # Without the anchored spectra themselves, the span may hold no non-negative spectrum.
            # Each projection would then shrink the estimate, all the way to zero.
            np.vstack((directions, units)),
            frequencies=options.frequencies
            or max(frequencies_for(unit[None], percent) for unit in units),
            # This makes the filter's own memory about as long as the setting.
            process_noise=len(free) / np.trace(moments) / options.memory if options.memory else 0.0,
            measurement_noise=1.0,
            # ρ is meant for the orthonormal DFT, and the step's is unnormalised.
            rho=(options.rho or _RHO) * spectra.shape[1],
        )

    @property
    def std(self) -> Floats:
        """The pure spectra's standard errors [k, L], taking the amounts as right."""
        variances = np.zeros(len(self.spectra))
        if self.step:
            variances[self.known :] = np.maximum(np.diag(self.step.covariance), 0.0)
        return np.sqrt(np.outer(variances, self._noise))

    def learn(self, spectrum: Floats, fit: Fit, level: float, effort: Effort) -> None:
        """Learn from a spectrum whose noise is `level` times that of the anchor's rows."""
        if self.step is None:
            return
        free, amounts, known = self.spectra, fit.amounts, self.known
        if len(fit.multiples):
            spectrum = spectrum - fit.multiples @ self.frame.shapes
        if known:
            spectrum = spectrum - amounts[:known] @ free[:known]
            free, amounts = free[known:], amounts[known:]
        iterations = self.iterations if effort is _FULL else 0
        self.step.update(spectrum, amounts, free, iterations, False, level)


def _amount_covariance(spectra: Floats, unmixing: Floats, noise: Floats, closure: bool) -> Floats:
    """The covariance [k, k] of least-squares amounts, for a residual whose energy is 1."""
    if closure:
        pull = (unmixing @ unmixing.T).sum(axis=1)
        unmixing = unmixing - np.outer(pull / (pull.sum() or 1.0), unmixing.sum(axis=0))
    unexplained = np.maximum(1 - np.sum(spectra * unmixing, axis=0), 0.05)
    return np.asarray((unmixing * noise) @ unmixing.T / (noise @ unexplained))
