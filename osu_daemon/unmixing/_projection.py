"""The ADMM regression (Algorithm 3): from reduced pure spectra to non-negative full ones."""

import numpy as np

from osu_daemon.unmixing._fourier import reduce
from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._types import Floats

_INDEPENDENT = 1e-10


class Projection:
    """Regression on fixed regressors [P, L] (the paper's Y₁:P), factored once.

    ADMM's iterates depend on the regressors' span alone. So they are replaced by a basis of that
    span in which the matrix of the R update is the identity: an iteration then solves nothing, and
    repeated or noise-free regressors, which make the paper's matrix singular, do no harm.
    """

    def __init__(self, regressors: Floats, frequencies: int, rho: float) -> None:
        _, strengths, directions = np.linalg.svd(regressors, full_matrices=False)
        span = directions[strengths > _INDEPENDENT * strengths[0]]
        reduced = reduce(span, frequencies)
        weights, rotation = np.linalg.eigh(2 * reduced @ reduced.T)
        whitening = (rotation / np.sqrt(np.maximum(weights, 0) + rho)).T
        self._basis = whitening @ span
        self._from_split = np.ascontiguousarray(rho * self._basis.T)
        self._reduced_basis = whitening @ reduced
        self._from_target = np.ascontiguousarray(2 * self._reduced_basis.T)

    def project(self, target: Floats, state: Floats, iterations: int) -> tuple[Floats, Floats]:
        """Find non-negative spectra whose reductions are close to `target` [K, 2M].

        Returns the split variable U [K, L], which is exactly non-negative, and the reduction
        [K, 2M] of the regression Y R. The two agree only once ADMM has converged.

        `state` [K, L] holds U - λ/ρ, and is advanced in place. Zeros are the paper's cold start.
        """
        pull = target @ self._from_target
        coefficients = _admm(pull, self._basis, self._from_split, state, iterations)
        return np.maximum(state, 0.0), coefficients @ self._reduced_basis


@kernel
def _admm(
    pull: Floats, basis: Floats, from_split: Floats, state: Floats, iterations: int
) -> Floats:
    # U and λ are never both non-zero, so U = max(state, 0) and U + λ/ρ = |state|.
    count, channels = state.shape
    magnitude = np.abs(state)
    coefficients = np.empty_like(pull)
    fitted = np.empty_like(state)
    for _ in range(iterations):
        np.dot(magnitude, from_split, coefficients)
        coefficients += pull
        np.dot(coefficients, basis, fitted)
        for k in range(count):
            for channel in range(channels):
                value = fitted[k, channel] + min(state[k, channel], 0.0)
                state[k, channel] = value
                magnitude[k, channel] = abs(value)
    return coefficients
