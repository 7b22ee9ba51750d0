"""The smallest simplex that holds the data, allowing for noise.

With amounts A = X B, where B inverts the vertex matrix, it maximises

    N log|det B| + Σ weight · log Φ(A / noise) - Σ (pure spectra's depth below zero)² / 2

The first two terms are the likelihood of points spread evenly in a simplex, under Gaussian noise.
"""

import math

import numpy as np

from osu_daemon.unmixing._jit import inner, kernel
from osu_daemon.unmixing._types import Floats

# Below this many standard deviations log Φ goes on as a straight line, so outliers weigh less.
_KNEE = -3.0
_INSIDE = 5.5
# Pure spectra may lie this many standard errors below zero for free.
_ALLOWANCE = 2.0
_CONJUGATE_STEPS = 40
_DAMPING = 0.01
_LONGEST = 0.3


@inner
def _log_phi(z: float) -> tuple[float, float, float]:
    """log Φ(z), its slope, and minus its curvature."""
    at = max(z, _KNEE)
    phi = 0.5 * math.erfc(-at / math.sqrt(2.0))
    slope = math.exp(-0.5 * at * at) / (math.sqrt(2.0 * math.pi) * phi)
    if z < _KNEE:
        return math.log(phi) + slope * (z - at), slope, 0.3 * slope / (1.0 + at - z)
    return math.log(phi), slope, slope * (slope + z)


@kernel
def _evaluate(
    amounts: Floats,
    spectra: Floats,
    weights: Floats,
    sharpness: Floats,
    precision: Floats,
    gradient: Floats,
    by_column: Floats,
    by_row: Floats,
) -> float:
    """The two sums. Also their gradient and curvature for a change of B to B (I + E)."""
    count = len(spectra)
    total = 0.0
    for a in range(count):
        for b in range(count):
            gradient[a, b] = 0.0
            for m in range(count):
                by_column[a, b, m] = by_row[a, b, m] = 0.0
    for i in range(len(amounts)):
        for k in range(count):
            z = amounts[i, k] * sharpness[i, k]
            if z < _INSIDE:
                value, slope, bend = _log_phi(z)
                total += weights[i] * value
                slope *= weights[i] * sharpness[i, k]
                bend *= weights[i] * sharpness[i, k] ** 2
                for j in range(count):
                    gradient[j, k] += slope * amounts[i, j]
                    for m in range(count):
                        by_column[k, j, m] += bend * amounts[i, j] * amounts[i, m]
    for k in range(count):
        for channel in range(spectra.shape[1]):
            scale = precision[k, channel]
            depth = spectra[k, channel] * scale + _ALLOWANCE
            if depth < 0:
                total -= 0.5 * depth * depth
                for j in range(count):
                    gradient[k, j] += depth * scale * spectra[j, channel]
                    for m in range(count):
                        by_row[k, j, m] += scale**2 * spectra[j, channel] * spectra[m, channel]
    return total


@inner
def _allowed(matrix: Floats, known: int) -> float:
    """Project onto the allowed E, in place, and return the squared length.

    Each row sums to zero, which keeps every vertex's area. A known vertex's row is all zero.
    """
    size = 0.0
    for a in range(len(matrix)):
        mean = 0.0
        for b in range(len(matrix)):
            mean += matrix[a, b] / len(matrix)
        for b in range(len(matrix)):
            matrix[a, b] = matrix[a, b] - mean if a >= known else 0.0
            size += matrix[a, b] * matrix[a, b]
    return size


@kernel
def _newton_direction(
    gradient: Floats, by_column: Floats, by_row: Floats, total: float, known: int
) -> Floats:
    """Conjugate gradients on the Newton system, stopped where the objective is not concave."""
    count, shape = len(gradient), gradient.shape
    left, step, way, bent = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    for a in range(count):
        for b in range(count):
            left[a, b], step[a, b], way[a, b] = gradient[a, b] + total * (a == b), 0.0, 0.0
    earlier = size = first_size = _allowed(left, known)
    for _ in range(_CONJUGATE_STEPS):
        if size <= 1e-6 * first_size:
            break
        curvature = largest = 0.0
        for a in range(count):
            for b in range(count):
                way[a, b] = left[a, b] + size / earlier * way[a, b]
                largest = abs(way[a, b]) if abs(way[a, b]) > largest else largest
        for a in range(count):
            for b in range(count):
                value = total * (way[b, a] + _DAMPING * way[a, b])
                for m in range(count):
                    value += by_column[b, a, m] * way[m, b] + by_row[a, b, m] * way[a, m]
                bent[a, b] = value
                curvature += way[a, b] * value
        concave = curvature * _LONGEST > size * largest
        length = size / curvature if concave else _LONGEST / largest
        for a in range(count):
            for b in range(count):
                step[a, b] += length * way[a, b]
                left[a, b] -= length * bent[a, b]
        if not concave:
            break
        earlier, size = size, _allowed(left, known)
    _allowed(step, known)  # or rounding, magnified near the optimum, would change the areas
    return step


def newton_step(
    scores: Floats,
    vertices: Floats,
    directions: Floats,
    weights: Floats,
    sharpness: Floats,
    precision: Floats,
    known: int,
) -> float:
    """Improve `vertices` [k, k] in place, and return by how much the objective rose.

    Args:
        scores: The data [n, k] along `directions` [k, L].
        weights: How many spectra each row stands for [n].
        sharpness: One over the noise of each amount [n, k]. It must be held fixed during a solve:
            left to follow the vertices, it rewards a collapsed simplex.
        precision: One over the standard error of each pure-spectrum value [k, L].
        known: How many leading vertices are fixed.
    """
    count, total = len(vertices), weights.sum()
    gradient = np.empty((count, count))
    by_column, by_row = np.empty((count, count, count)), np.empty((count, count, count))
    amounts, spectra = scores @ np.linalg.inv(vertices), vertices @ directions
    before = _evaluate(amounts, spectra, weights, sharpness, precision, gradient, by_column, by_row)
    step = _newton_direction(gradient, by_column, by_row, total, known)
    if not 0 < np.abs(step).max() < np.inf:
        return 0.0
    step *= min(1.0, _LONGEST / np.abs(step).max())
    for _ in range(12):
        change = np.eye(count) + step
        volume = np.linalg.det(change)
        if volume > 1e-3:
            undo = np.ascontiguousarray(np.linalg.inv(change))
            after = total * math.log(volume) + _evaluate(
                amounts @ change,
                undo @ spectra,
                weights,
                sharpness,
                precision,
                gradient,
                by_column,
                by_row,
            )
            if after > before:
                vertices[:] = undo @ vertices
                return float(after - before)
        step *= 0.3
    return 0.0
