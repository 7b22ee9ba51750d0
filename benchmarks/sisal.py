"""SISAL, after Bioucas-Dias, "A variable splitting augmented Lagrangian approach to linear
spectral unmixing" (2009).

It minimises -log|det Q| + λ Σ max(-Q Y, 0) subject to 1ᵀ Q = aᵀ, where Q inverts the pure spectra.
Each outer step linearises the first term, and solves what is left by splitting Z = Q Y.
"""

import numpy as np

from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing._vca import vca

_OUTER_STEPS, _INNER_STEPS = 80, 10
_PROXIMITY = 0.5


def sisal(spectra: Floats, components: int, hinge: float) -> Floats:
    """`hinge` is λ times the number of spectra."""
    mean = spectra.mean(axis=0)
    plane = np.linalg.svd(spectra - mean, full_matrices=False)[2][: components - 1]
    flat = mean + (spectra - mean) @ plane.T @ plane
    # In the coordinates of VCA's vertices, Q starts as the identity and a is all ones.
    start = vca(flat, components, np.random.default_rng(0))
    points = np.linalg.lstsq(start.T, flat.T, rcond=None)[0]
    weight, penalty = hinge / len(spectra), 20 * hinge / len(spectra)
    solver = np.linalg.inv(_PROXIMITY * np.eye(components) + penalty * points @ points.T)

    def cost(inverse: Floats) -> float:
        outside = np.maximum(-inverse @ points, 0).sum()
        return float(weight * outside - np.linalg.slogdet(inverse)[1])

    inverse, split, dual = np.eye(components), points.copy(), np.zeros_like(points)
    for _ in range(_OUTER_STEPS):
        pull = _PROXIMITY * inverse + np.linalg.inv(inverse).T
        for _ in range(_INNER_STEPS):
            trial = (pull + penalty * (split + dual) @ points.T) @ solver
            trial -= (trial.sum(axis=0) - 1) / components
            wanted = trial @ points - dual
            split = np.where(wanted >= 0, wanted, np.minimum(wanted + weight / penalty, 0))
            dual = split - wanted
        for _ in range(8):
            if cost(trial) <= cost(inverse):
                inverse = trial
                break
            trial = (trial + inverse) / 2
    return np.asarray(np.linalg.inv(inverse).T @ start)
