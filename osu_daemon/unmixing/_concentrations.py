"""Exact non-negative least squares in K variables, with or without closure (equation 13)."""

import numpy as np
from numpy.typing import NDArray

from osu_daemon.unmixing._jit import kernel
from osu_daemon.unmixing._types import Fit, Floats

_TOLERANCE = 1e-13
_NO_COVARIANCE = np.zeros((0, 0))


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
        gram = gram + size
        target = target - target[first]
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
def fit_spectrum(pure_spectra: Floats, spectrum: Floats, closure: bool) -> tuple[Floats, float]:
    """Amounts [K] of each pure spectrum [K, L] in a spectrum [L], and the squared residual."""
    count, channels = pure_spectra.shape
    gram, target = np.empty((count, count)), np.empty(count)
    for k in range(count):
        target[k] = _dot(pure_spectra[k], spectrum)
        for j in range(k + 1):
            gram[k, j] = gram[j, k] = _dot(pure_spectra[k], pure_spectra[j])
    # Mostly every component is present, and one solve is enough.
    amounts = np.empty(count)
    if closure or not _solve_on(gram, target, np.arange(count), False, amounts) or min(amounts) < 0:
        amounts = solve_amounts(gram, target, closure)
    left = np.empty(channels)
    for channel in range(channels):
        left[channel] = spectrum[channel]
    for k in range(count):
        amount, pure = amounts[k], pure_spectra[k]
        for channel in range(channels):
            left[channel] -= amount * pure[channel]
    return amounts, _dot(left, left)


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
            amounts[row] = solve_amounts(gram, targets[row], closure)
    return amounts


@kernel
def _fit_shares(
    spectra: Floats,
    used: Floats,
    spectrum: Floats,
    area: float,
    slots: NDArray[np.int64],
    covariance: Floats,
    amounts: Floats,
    shares: Floats,
    errors: Floats,
) -> tuple[float, float, float]:
    found, squared_residual = fit_spectrum(used, spectrum, area == 0)
    count = len(found)
    signals = np.empty(count)
    scale = 0.0
    for k in range(count):
        amounts[k] = found[k]
        total = 0.0
        for channel in range(spectra.shape[1]):
            total += spectra[k, channel]
        signals[k] = found[k] * (total / area if area > 0 else 1.0)
        scale += signals[k]
    for k in range(count):
        share = signals[k] / scale if scale > 0 else 1.0 / count
        variance = 0.0
        for i in range(len(covariance)):
            for j in range(len(covariance)):
                variance += ((i == k) - share) * covariance[i, j] * ((j == k) - share)
        shares[slots[k]] = share
        error = np.sqrt(max(variance, 0.0) * squared_residual) / scale if scale > 0 else 1.0
        errors[slots[k]] = min(error, 1.0)
    return scale if area > 0 else 1.0, squared_residual, np.sqrt(_dot(spectrum, spectrum))


def fit_shares(
    spectra: Floats,
    spectrum: Floats,
    channels: NDArray[np.bool_] | None,
    area: float,
    slots: NDArray[np.int64],
    components: int,
    covariance: Floats | None,
) -> Fit:
    """Fit `spectra` [k, L] to a spectrum, and state the answer as shares of pure spectra.

    Args:
        channels: The channels to fit on, or None for all.
        area: The published pure spectra's common area, or 0 for closure.
        slots: Each spectrum's place among the `components`.
        covariance: That of the amounts for a residual of energy 1, if the method has one.
    """
    used = spectra
    if channels is not None:
        used, spectrum = np.ascontiguousarray(spectra[:, channels]), spectrum[channels]
    # Arrays that a kernel returns cost more than the fit itself.
    amounts, shares, errors = np.empty(len(slots)), np.zeros(components), np.zeros(components)
    known = _NO_COVARIANCE if covariance is None else covariance
    figures = _fit_shares(spectra, used, spectrum, area, slots, known, amounts, shares, errors)
    return Fit(amounts, shares, None if covariance is None else errors, *figures)
