"""The per-spectrum step of KF-OSU (the loop of Algorithm 2), however it was started."""

import numpy as np

from osu_daemon.unmixing._fourier import reduce, reduce_transposed
from osu_daemon.unmixing._jit import inner, kernel
from osu_daemon.unmixing._linear import orthonormal_rows
from osu_daemon.unmixing._types import Floats


class Step:
    """Fourier reduction, Kalman update (Algorithm 1) and ADMM regression (Algorithm 3).

    Three exact rearrangements make it quick:

    - The prior, both noises and H = cᵀ ⊗ I are Kronecker products with the identity. So the
      covariance is a K x K matrix, and the innovation's is a number.
    - ADMM's iterates depend on the regressors' span alone. They are replaced by a basis of it in
      which the R update's matrix is the identity. An iteration then solves nothing, and repeated or
      noise-free regressors, which make the paper's matrix singular, do no harm.
    - ADMM sees the filter's mean only through its products with the reduced basis, and the filter
      is linear. So it carries those products, and the FFT is applied to the basis, once.

    Args:
        pure_spectra: The starting estimate [K, L].
        covariance: Its covariance [K, K], for each Fourier coefficient.
        regressors: Spectra [P, L] whose span holds every later estimate: the paper's Y₁:P.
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
        span = orthonormal_rows(regressors)
        reduced = reduce(span, frequencies)
        weights, rotation = np.linalg.eigh(2 * reduced @ reduced.T)
        weights = np.maximum(weights, 0)
        whitening = (rotation / np.sqrt(weights + rho)).T
        self._basis = whitening @ span
        self._observers = 2 * reduce_transposed(whitening @ reduced, span.shape[1])
        self._feedback = weights / (weights + rho)
        self._mean = pure_spectra @ self._observers.T
        self.covariance = np.array(covariance, order="C")
        self._state = np.array(pure_spectra, order="C")
        self._constants = np.array([process_noise, measurement_noise, rho], dtype=float)

    def update(
        self,
        spectrum: Floats,
        amounts: Floats,
        pure_spectra: Floats,
        iterations: int,
        cold: bool,
        level: float = 1.0,
    ) -> None:
        """Learn from a spectrum [L] that holds `amounts` [K], and overwrite `pure_spectra` [K, L].

        ADMM starts from zero if `cold`, and otherwise from where it last stopped. With no
        iterations, the filter learns, and the pure spectra wait for the next projection. `level` is
        this spectrum's noise, in multiples of σe.
        """
        if cold:
            self._state.fill(0.0)
        update(spectrum, amounts, pure_spectra, iterations, level, *self.arrays)

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
        """The last arguments of `update`."""
        filtered = (self._mean, self.covariance, self._state)
        return (*filtered, self._observers, self._basis, self._feedback, self._constants)


@inner
def _kalman(
    mean: Floats,
    covariance: Floats,
    innovation: Floats,
    amounts: Floats,
    process_noise: float,
    measurement_noise: float,
) -> None:
    """`innovation` comes in as the observation."""
    count, size = mean.shape
    for k in range(count):
        covariance[k, k] += process_noise
    spread = np.empty(count)
    variance = 0.0
    for k in range(count):
        spread[k] = 0.0
        for j in range(count):
            spread[k] += covariance[k, j] * amounts[j]
        variance += spread[k] * amounts[k]
        for m in range(size):
            innovation[m] -= amounts[k] * mean[k, m]
    variance = max(variance, 0.0) + measurement_noise
    for k in range(count):
        gain = spread[k] / variance
        for m in range(size):
            mean[k, m] += gain * innovation[m]
        for j in range(k + 1):
            covariance[k, j] -= gain * spread[j]
            covariance[j, k] = covariance[k, j]


@kernel
def update(
    spectrum: Floats,
    amounts: Floats,
    pure_spectra: Floats,
    iterations: int,
    level: float,
    mean: Floats,
    covariance: Floats,
    state: Floats,
    observers: Floats,
    basis: Floats,
    feedback: Floats,
    constants: Floats,
) -> None:
    observed = np.empty(len(observers))
    for m in range(len(observers)):
        total, observer = 0.0, observers[m]
        for channel in range(len(spectrum)):
            total += observer[channel] * spectrum[channel]
        observed[m] = total
    _kalman(mean, covariance, observed, amounts, constants[0], constants[1] * level * level)
    if iterations == 0:
        return
    # `state` is U - λ/ρ. The two are never both non-zero, so U + λ/ρ is its magnitude.
    coefficients = np.empty(mean.shape)
    for k in range(len(state)):
        values, work = state[k], pure_spectra[k]
        for i in range(len(values)):
            work[i] = abs(values[i])
    for left in range(iterations - 1, -1, -1):
        np.dot(pure_spectra, basis.T, coefficients)
        for k in range(len(mean)):
            for m in range(mean.shape[1]):
                coefficients[k, m] = mean[k, m] + constants[2] * coefficients[k, m]
        np.dot(coefficients, basis, pure_spectra)
        kept = 1.0 if left else 0.0
        for k in range(len(state)):
            values, work = state[k], pure_spectra[k]
            for i in range(len(values)):
                earlier = values[i]
                value = work[i] + (earlier if earlier < 0 else 0.0)
                values[i] = value
                work[i] = value if value > 0 else abs(value) * kept
    # U is published, as it is exactly non-negative. But the filter goes on from the regression Y R,
    # as in the paper: from U, the clipping would be fed back at every step, and the estimate drift.
    for k in range(len(mean)):
        for m in range(mean.shape[1]):
            mean[k, m] = coefficients[k, m] * feedback[m]
