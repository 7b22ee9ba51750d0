"""The most probable multiple of one row in one compound: the compiled step of `Purifier`."""

import math

import numpy as np

from osu_daemon.unmixing._jit import inner, kernel
from osu_daemon.unmixing._types import Floats

# The multiples tried, with both spectra at unit length: finely near zero, and up to 50 degrees.
_TRIALS = 1.2 * np.sinh(np.linspace(-5, 5, 61)) / np.sinh(5)
_TRIAL_SPACING = np.gradient(_TRIALS)

# Bands are compared in windows of twice so many curvatures.
HALF_WINDOW = 3
# A window says something if the other compound's curvature is this many times the noise's energy.
_ABOVE_NOISE = 3.0
# No real spectrum is flatter than this share of its mean curvature energy.
_FLATTEST = 1e-4
# The windows overlap and the scales repeat each other, so each counts for this much.
_PER_WINDOW = 0.3
# Two compounds may share a band, but neither has a dip. So a dip counts this much more, once its
# energy is about ten times the window's other unevenness.
_DIP_WEIGHT, _DIP_ONSET = 5.0, 0.1

# Amounts and spectra may lie this many standard errors below zero for free.
_ALLOWANCE = 2.0
# Real amounts are never surer than this share of their mean.
_THINNEST_WALL = 0.02
# Neighbouring spectra and channels are alike, so all of them count as at most this many.
_INDEPENDENT_SPECTRA, _INDEPENDENT_CHANNELS = 300.0, 100.0


@inner
def _mixed(shares: Floats, first: int, second: int, rows: Floats) -> Floats:
    """`shares[[first, second]] @ rows`."""
    pair = np.empty((2, rows.shape[1]))
    for at in range(rows.shape[1]):
        pair[0, at] = pair[1, at] = 0.0
    for row in range(len(rows)):
        one, other = shares[first, row], shares[second, row]
        for at in range(rows.shape[1]):
            pair[0, at] += one * rows[row, at]
            pair[1, at] += other * rows[row, at]
    return pair


@inner
def _add_leftover_bands(
    costs: Floats,
    pair: Floats,
    noises: tuple[float, float],
    window_noise: Floats,
    trials: Floats,
    dips: float,
) -> None:
    """Σ over windows of the log energy of `pair[0] - trial * pair[1]`, above its least there."""
    own, other = pair[0], pair[1]
    size, flattest = 2 * HALF_WINDOW, 0.0
    for value in own:
        flattest += _FLATTEST * value * value / len(own)
    product, dip_product = np.empty(len(trials)), np.empty(len(trials))
    for t in range(len(trials)):
        product[t] = dip_product[t] = 1.0
    windows = len(window_noise) - 1
    for window in range(windows):
        energy = cross = own_energy = 0.0
        for i in range(window * HALF_WINDOW, window * HALF_WINDOW + size):
            energy += other[i] * other[i] / size
            cross += other[i] * own[i] / size
            own_energy += own[i] * own[i] / size
        if energy > _ABOVE_NOISE * noises[1] * window_noise[window]:
            multiple = cross / energy
            least = abs(own_energy - multiple * cross) + noises[0] * window_noise[window]
            sharpness = energy / (least + flattest)
            for t in range(len(trials)):
                excess = sharpness * (multiple - trials[t]) * (multiple - trials[t])
                product[t] *= 1 + excess
                dip_product[t] *= 1 + (_DIP_ONSET * excess if trials[t] > multiple else 0.0)
        # One logarithm serves many windows.
        if window % 16 == 15 or window == windows - 1:
            for t in range(len(trials)):
                costs[t] += _PER_WINDOW * (np.log(product[t]) + dips * np.log(dip_product[t]))
                product[t] = dip_product[t] = 1.0


@inner
def _add_below_zero(costs: Floats, pair: Floats, trials: Floats, independent: float) -> None:
    """Σ log(1 + depth²) of `pair[0] + trial * pair[1]`, which are in standard errors."""
    values, changes = pair[0], pair[1]
    weight = independent / len(values) if len(values) > independent else 1.0
    product = np.empty(len(trials))
    for t in range(len(trials)):
        product[t] = 1.0
    for i in range(len(values)):
        for t in range(len(trials)):
            depth = -(values[i] + trials[t] * changes[i]) - _ALLOWANCE
            depth = 0.0 if depth < 0 else depth
            depth = 1e3 if depth > 1e3 else depth
            product[t] *= 1 + depth * depth
        if i % 48 == 47 or i == len(values) - 1:
            for t in range(len(trials)):
                costs[t] += weight * np.log(product[t])
                product[t] = 1.0


@kernel
def step(
    i: int,
    j: int,
    turn: Floats,
    probes: Floats,
    facet_probes: Floats,
    blur: Floats,
    gaps: Floats,
    firmness: Floats,
    gram: Floats,
    measured: Floats,
    curvatures: Floats,
    window_noise: Floats,
    heights: Floats,
    height_noise: Floats,
    floor_error: float,
    scores: Floats,
    weights: Floats,
) -> tuple[float, float]:
    """Take the most probable multiple of row j from compound i, in place in `turn` and `probes`.

    Returns that multiple and its variance, with both at unit length. The arrays from `gram` on are
    those of the directions, which `turn` makes spectra of.
    """
    is_compound, products = j < len(blur), _mixed(turn, i, j, gram)
    size = other_size = noise = other_noise = 0.0
    for row in range(len(turn)):
        size += products[0, row] * turn[i, row]
        other_size += products[1, row] * turn[j, row]
        noise += turn[i, row] * turn[i, row] * measured[row]
        other_noise += turn[j, row] * turn[j, row] * measured[row]
    trials, costs = np.empty(len(_TRIALS)), np.empty(len(_TRIALS))
    for t in range(len(trials)):
        trials[t] = math.sqrt(size / other_size) * _TRIALS[t]
        costs[t] = abs(_TRIALS[t])  # where nothing tells, nothing moves
    bands, dips = _mixed(turn, i, j, curvatures), _DIP_WEIGHT if is_compound else 0.0
    _add_leftover_bands(costs, bands, (noise, other_noise), window_noise, trials, dips)

    if is_compound:
        # Taking j out of i's spectrum adds as much of i's amounts to j's.
        amounts, wall = _mixed(probes, j, i, scores), 0.0
        for at in range(len(weights)):
            wall += _THINNEST_WALL * abs(amounts[0, at]) * weights[at]
        unit = 1 / (wall if wall > blur[j] else blur[j])
        for at in range(len(weights)):
            amounts[0, at] *= unit
            amounts[1, at] *= unit
        _add_below_zero(costs, amounts, trials, _INDEPENDENT_SPECTRA)
        own = other = 0.0
        for row in range(len(turn)):
            own += turn[i, row] * facet_probes[j, row]
            other += turn[j, row] * facet_probes[j, row]
        for t in range(len(trials)):
            away = (trials[t] - own / other) / gaps[j, i]
            costs[t] += firmness[j, i] * math.log1p(away * away)

    spectra, top = _mixed(turn, i, j, heights), -np.inf
    for at in range(len(height_noise)):
        top = spectra[0, at] if spectra[0, at] > top else top
    floor_variance = floor_error * top * floor_error * top + 1e-300
    for at in range(len(height_noise)):
        unit = 1 / math.sqrt(noise * height_noise[at] + floor_variance)
        spectra[0, at] *= unit
        spectra[1, at] *= -unit
    _add_below_zero(costs, spectra, trials, _INDEPENDENT_CHANNELS)

    best, total, spread = 0, 0.0, 0.0
    for t in range(len(trials)):
        best = t if costs[t] < costs[best] else best
    for row in range(len(turn)):
        turn[i, row] -= trials[best] * turn[j, row]
        probes[j, row] += trials[best] * probes[i, row]
    for t in range(len(trials)):
        chance, away = (
            math.exp(costs[best] - costs[t]) * _TRIAL_SPACING[t],
            _TRIALS[t] - _TRIALS[best],
        )
        total += chance
        spread += chance * away * away
    return _TRIALS[best], spread / total
