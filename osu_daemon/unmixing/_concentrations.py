"""Exact non-negative least squares in K variables, with or without closure (equation 13).

The kernel that fits a whole spectrum is here too, since it calls these.
"""

import numpy as np
from numpy.typing import NDArray

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._types import Floats

_TOLERANCE = 1e-13
# Past this, neighbouring channels of a residual are alike because it holds bands, not noise.
_MOST_CORRELATED = 0.6


@kernel
def _solve_on(
    gram: Floats, target: Floats, free: NDArray[np.int64], closure: bool, out: Floats
) -> bool:
    """Minimise over the `free` variables with no sign constraint. False if they are dependent."""
    n = len(free)
    factor = np.empty((n, n))
    sides = np.ones((2, n))
    for i in range(n):
        sides[0, i] = target[free[i]]
        for j in range(i + 1):
            value = gram[free[i], free[j]]
            for m in range(j):
                value -= factor[i, m] * factor[j, m]
            if j < i:
                factor[i, j] = value / factor[j, j]
            elif value > _TOLERANCE * gram[free[i], free[i]]:
                factor[i, i] = np.sqrt(value)
            else:
                return False
    for side in range(2 if closure else 1):
        for i in range(n):
            for m in range(i):
                sides[side, i] -= factor[i, m] * sides[side, m]
            sides[side, i] /= factor[i, i]
        for i in range(n - 1, -1, -1):
            for m in range(i + 1, n):
                sides[side, i] -= factor[m, i] * sides[side, m]
            sides[side, i] /= factor[i, i]
    multiplier = (1.0 - sides[0].sum()) / sides[1].sum() if closure else 0.0
    for i in range(n):
        out[i] = sides[0, i] + multiplier * sides[1, i]
    return True


@kernel
def _steepest(
    gram: Floats, target: Floats, amounts: Floats, refused: NDArray[np.bool_], closure: bool
) -> int:
    """The variable at zero whose growth lowers the cost fastest, or -1 at the optimum."""
    count = len(target)
    descent = target.copy()
    level = 0.0
    for i in range(count):
        for j in range(count):
            descent[i] -= gram[i, j] * amounts[j]
        if closure:
            level += descent[i] * amounts[i]
    best, best_slope = -1, 0.0
    for i in range(count):
        slope = descent[i] - level
        rounding = _TOLERANCE * (abs(target[i]) + abs(target[i] - descent[i]))
        if amounts[i] == 0 and not refused[i] and slope > max(best_slope, rounding):
            best, best_slope = i, slope
    return best


@kernel
def _admit(gram: Floats, target: Floats, amounts: Floats, entering: int, closure: bool) -> bool:
    """Free one more variable and move to the best feasible point, dropping those that hit zero."""
    free = np.empty(len(target), dtype=np.int64)
    trial = np.empty(len(target))
    n = 0
    for i in range(len(target)):
        if amounts[i] > 0:
            free[n] = i
            n += 1
    free[n] = entering
    n += 1
    if not _solve_on(gram, target, free[:n], closure, trial) or trial[n - 1] <= 0:
        return False
    while True:
        step, blocking = 1.0, -1
        for i in range(n):
            now = amounts[free[i]]
            if trial[i] < 0 and now / (now - trial[i]) <= step:
                step, blocking = now / (now - trial[i]), i
        kept = 0
        for i in range(n):
            moved = amounts[free[i]] + step * (trial[i] - amounts[free[i]])
            amounts[free[i]] = 0.0
            if i != blocking and moved > 0:
                amounts[free[i]] = moved
                free[kept] = free[i]
                kept += 1
        n = kept
        if blocking < 0 or n == 0 or not _solve_on(gram, target, free[:n], closure, trial):
            return True


@kernel
def solve_amounts(gram: Floats, target: Floats, closure: bool) -> Floats:
    """Minimise `x·gram·x / 2 - target·x` over x ≥ 0, with sum(x) = 1 under closure.

    An active-set method after Lawson and Hanson. For pure spectra S [K, L] and a spectrum y,
    `gram` is `S @ S.T` and `target` is `S @ y`. A singular `gram` is fine.
    """
    count = len(target)
    amounts = np.zeros(count)
    if closure:
        first, size = 0, 0.0
        for i in range(count):
            size = max(size, gram[i, i])
            if gram[i, i] - 2 * target[i] < gram[first, first] - 2 * target[first]:
                first = i
        amounts[first] = 1.0
        # Neither shift moves the optimum on the simplex. The first makes affinely independent
        # spectra linearly independent; the second avoids cancellation on very bright spectra.
        gram, target, level = gram.copy(), target.copy(), target[first]
        for i in range(count):
            target[i] -= level
            for j in range(count):
                gram[i, j] += size
    refused = np.zeros(count, dtype=np.bool_)
    for _ in range(10 * count):
        entering = _steepest(gram, target, amounts, refused, closure)
        if entering < 0:
            break
        if _admit(gram, target, amounts, entering, closure):
            refused[:] = False
        else:
            refused[entering] = True
    if closure:
        amounts /= amounts.sum()
    return amounts


@kernel
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@kernel
def solve_many(gram: Floats, targets: Floats, closure: bool, guesses: Floats) -> Floats:
    """`solve_amounts` for each row of `targets` [N, K]. It is quick where `guesses` [N, K] are
    non-zero in the right places."""
    count = len(gram)
    amounts = np.zeros(targets.shape)
    free, trial = np.empty(count, dtype=np.int64), np.empty(count)
    refused = np.zeros(count, dtype=np.bool_)
    for row in range(len(targets)):
        n = 0
        for k in range(count):
            if guesses[row, k] > 0:
                free[n] = k
                n += 1
        right = n > 0 and _solve_on(gram, targets[row], free[:n], closure, trial)
        for i in range(n):
            right = right and trial[i] > 0
            amounts[row, free[i]] = trial[i]
        if not right or _steepest(gram, targets[row], amounts[row], refused, closure) >= 0:
            best = solve_amounts(gram, targets[row], closure)
            for k in range(count):  # assigning the whole row would take seconds more to compile
                amounts[row, k] = best[k]
    return amounts


@kernel
def noise_level(left: Floats) -> float:
    """The noise's standard deviation in a residual [L], from its roughness, so bands hardly count.

    A second difference of unit noise has a mean size of 1.95. Capping at three times the mean takes
    1% off that.
    """
    cap, count = np.inf, len(left) - 2
    if count < 1:
        return 0.0
    for _ in range(3):
        total = 0.0
        for i in range(count):
            size = abs(left[i] - 2 * left[i + 1] + left[i + 2])
            total += size if size < cap else cap
        cap = 3 * total / count
    return cap / 3 / 1.93


@kernel
def _weighted_amounts(
    spectra: Floats,
    spectrum: Floats,
    gain: Floats,
    basis: Floats,
    closure: bool,
    amounts: Floats,
    multiples: Floats,
) -> float:
    """Fill in the best `amounts` and `multiples`, and return the energy that amounts explain."""
    count, channels = spectra.shape
    rows = np.empty((count + 1, channels))
    along = np.empty((count + 1, len(basis)))
    products = np.empty((count + 1, count + 1))
    for k in range(count + 1):
        row, source = rows[k], spectra[k] if k < count else spectrum
        for channel in range(channels):
            row[channel] = source[channel] * gain[channel]
        for m in range(len(basis)):
            along[k, m] = _dot(row, basis[m])
        for j in range(k + 1):
            products[k, j] = products[j, k] = _dot(row, rows[j]) - _dot(along[k], along[j])
    gram, target = products[:count, :count].copy(), products[count, :count].copy()
    # Mostly every component is present, and one solve is enough.
    found = not closure and _solve_on(gram, target, np.arange(count), closure, amounts)
    for k in range(count):
        found = found and amounts[k] >= 0
    if count and not found:
        best = solve_amounts(gram, target, closure)
        for k in range(count):
            amounts[k] = best[k]
    fitted = 0.0
    for m in range(len(basis)):
        multiples[m] = along[count, m]
    for k in range(count):
        fitted += amounts[k] * _dot(gram[k], amounts)
        for m in range(len(basis)):
            multiples[m] -= amounts[k] * along[k, m]
    return max(_dot(amounts, target), 0.0) ** 2 / fitted if fitted > 0 else 0.0


@kernel
def _subtract(left: Floats, multiple: float, row: Floats) -> float:
    """Take a multiple of `row` from `left`, and return the row's area."""
    area = 0.0
    for channel in range(len(left)):
        left[channel] -= multiple * row[channel]
        area += row[channel]
    return area


@kernel
def _used_energy(values: Floats, gain: Floats) -> float:
    total = 0.0
    for channel in range(len(values)):
        total += values[channel] ** 2 if gain[channel] > 0 else 0.0
    return total


@kernel
def fit_amounts(
    spectra: Floats,
    spectrum: Floats,
    gain: Floats,
    shapes: Floats,
    basis: Floats,
    backgrounds: int,
    area: float,
    least_signal: float,
    slots: NDArray[np.int64],
    covariance: Floats,
    amounts: Floats,
    multiples: Floats,
    shares: Floats,
    errors: Floats,
) -> tuple[float, float, float, float, float, float]:
    """The kernel of `fit_shares`. Fills in the last four arrays, and returns a `Fit`'s rest."""
    count, channels = spectra.shape
    explained = _weighted_amounts(spectra, spectrum, gain, basis, area == 0, amounts, multiples)
    left, signals = spectrum.copy(), np.empty(count)
    scale = signal_area = background_area = 0.0
    for k in range(count):
        own_area = amounts[k] * _subtract(left, amounts[k], spectra[k])
        signals[k] = own_area / area if area > 0 else amounts[k]
        scale += signals[k]
        signal_area += own_area
    for m in range(backgrounds):
        background_area += multiples[m] * _subtract(left, multiples[m], shapes[m])
    squared_residual = _used_energy(left, gain)
    for m in range(backgrounds, len(shapes)):
        _subtract(left, multiples[m], shapes[m])
    for channel in range(channels):
        left[channel] *= gain[channel]
    unexplained = _dot(left, left)

    # Resampled spectra have correlated noise, which a band fits more easily.
    alike = min(max(_dot(left[1:], left[:-1]) / (unexplained + 1e-300), 0.0), _MOST_CORRELATED)
    if explained * (1 - alike) < least_signal * (1 + alike) * unexplained / channels:
        scale = signal_area = 0.0
    for k in range(count):
        share = signals[k] / scale if scale > 0 else 1.0 / count
        variance = 0.0
        for i in range(len(covariance)):
            for j in range(len(covariance)):
                variance += ((i == k) - share) * covariance[i, j] * ((j == k) - share)
        shares[slots[k]] = share
        error = np.sqrt(max(variance, 0.0) * unexplained) / scale if scale > 0 else 1.0
        errors[slots[k]] = min(error, 1.0)
    if count == 0:
        for k in range(len(shares)):
            shares[k], errors[k] = 1.0 / len(shares), 1.0
    return (
        1.0 if area == 0 and (scale > 0 or least_signal == 0) else scale,
        background_area / (background_area + signal_area) if background_area > 0 else 0.0,
        squared_residual,
        unexplained,
        noise_level(left),
        np.sqrt(_used_energy(spectrum, gain)),
    )
