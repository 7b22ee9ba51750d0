"""The Kalman update (Algorithm 1) in its K x K form."""

import numpy as np

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._types import Floats


@kernel
def kalman_update(
    mean: Floats,
    covariance: Floats,
    observed: Floats,
    amounts: Floats,
    process_noise: float,
    measurement_noise: float,
) -> None:
    """Update `mean` [K, 2M] and `covariance` [K, K] in place with one reduced spectrum [2M].

    The prior, both noises and H = cᵀ ⊗ I are Kronecker products with the identity, so the paper's
    covariance stays `covariance ⊗ I` and its innovation covariance is a number.
    """
    count, size = mean.shape
    for k in range(count):
        covariance[k, k] += process_noise
    spread = np.zeros(count)
    variance = 0.0
    innovation = observed.copy()
    for k in range(count):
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
