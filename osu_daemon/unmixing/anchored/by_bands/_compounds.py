"""Which parts are compounds, which are variants of a compound, and which are neither."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from osu_daemon.unmixing._bands import count_bands
from osu_daemon.unmixing._linear import norms, smoothness
from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing.anchored.by_bands._variants import VARIANT, Likeness

# Neighbouring channels correlate less than this in noise and spikes, and more in any band two
# channels wide.
_ROUGH = 0.4
# A part with more than this share of its length below its floor is a difference, not a spectrum.
_DIPS = 0.25
# A part's bands are a mere ripple if they make less than this share of its whole length.
RIPPLE = 0.1
# Fringes and a detector's fixed pattern fill the axis: their median stands at 0.15 to 0.35 of their
# top. Between real bands a spectrum returns to its floor, and the median is under 0.07.
_CROWDED = 0.11
# A part is weak below this share of the strongest.
_WEAK = 0.2
# A ripple, or a part under this many times its noise, is a compound only if its bands point upwards
# with at least this skewness.
_CLEAR, _UPRIGHT = 2.7, 0.3
# A part whose bands are not this many times its noise is not worth showing.
_ABOVE_NOISE = 1.8
# A band must stand this many standard errors high, and reach this share of the highest.
_BAND_ERRORS, _BAND_SHARE = 5.0, 0.015
# A part is rare if so few spectra hold over half of it. It may then be a ray that escaped the
# cleaning, unless it has several bands.
_RARE_SPECTRA, _RARE_BANDS = 2, 3
# In a run this short, every part is rare.
_SHORT_RUN = 20


@dataclass(frozen=True)
class Parts:
    """The rotated directions.

    Attributes:
        floored: Their spectra with the floor at zero [r, L].
        bands: The same without any smooth part.
        band_shares: The share of each one's length that is not smooth [r].
        sunken: Those whose smooth part is their own, and lies below zero [r].
        noise: The standard errors of `floored` [r, L].
        amounts: In the sample, over each spectrum's noise level [n, r].
        amount_noise: The standard errors of those [r].
        levels: The sample's noise levels [n].
        weights: How many spectra each row of the sample stands for [n].
    """

    floored: Floats
    bands: Floats
    band_shares: Floats
    sunken: np.ndarray
    noise: Floats
    amounts: Floats
    amount_noise: Floats
    levels: Floats
    weights: Floats


@dataclass
class Sorting:
    """`compounds` lists each one's parts, the strongest first. `others` are in none.

    Nor are `rays`, which are rare and have too few bands for a compound.
    """

    band_width: float
    compounds: list[list[int]] = field(default_factory=list)
    others: list[int] = field(default_factory=list)
    rays: list[int] = field(default_factory=list)


NO_COMPOUND, RAY = -1, -2


@dataclass(frozen=True)
class Rows:
    """Combinations of directions: first the compounds, then their variations and the rest.

    Attributes:
        turn: The rows [r, r].
        owners: The compound that each is or belongs to, or else `NO_COMPOUND` or `RAY` [r].
    """

    turn: Floats
    owners: np.ndarray

    @property
    def count(self) -> int:
        """How many are compounds."""
        return int(self.owners.max(initial=-1)) + 1


def sort_parts(parts: Parts) -> Sorting:
    """From the strongest down, a part joins a compound, or starts one, or is set aside."""
    amounts, shares = parts.amounts * parts.levels[:, None], parts.weights / parts.weights.sum()
    likeness = Likeness(parts.floored, amounts, shares, smoothness(parts.bands) > _ROUGH)
    sorting = Sorting(likeness.band_width)
    for k in np.argsort(-likeness.strengths):
        weak = likeness.strengths[k] < _WEAK * likeness.strengths.max()
        crowding = _crowding(parts.floored[k], parts.noise[k])
        host, evidence = likeness.best_host(k, crowding, sorting.compounds)
        ripple = parts.band_shares[k] < RIPPLE
        fills_axis = (weak or ripple) and crowding > _CROWDED
        faint = ripple or _above_noise(parts, k) < _CLEAR
        # What the smooth shapes leave of a substrate's broad bands may look upright either way up.
        upside_down = (faint and likeness.skewness(k) < _UPRIGHT) or (ripple and parts.sunken[k])
        if fills_axis or upside_down:
            sorting.others.append(k)
        elif evidence > VARIANT and not _is_rare(parts, k):
            host.append(k)
        elif _is_spectrum(parts, k) and not (weak and likeness.varies_all(k, sorting.compounds)):
            sorting.compounds.append([k])
        else:
            (sorting.rays if _is_rare(parts, k) and not ripple else sorting.others).append(k)
    return sorting


def merged(parts: Parts, sorting: Sorting) -> Rows:
    """New rows in terms of the parts. Each compound is the mean of its parts.

    A variation has no area, so a compound's amount is the area of all its parts.
    """
    areas = np.maximum(parts.floored.sum(axis=1), norms(parts.floored))
    unit = np.eye(len(areas))
    means, variations, owners = [], [], list(range(len(sorting.compounds)))
    for number, members in enumerate(sorting.compounds):
        total = parts.amounts[:, members] @ areas[members]
        mean = (parts.weights * total) @ parts.amounts[:, members] @ unit[members]
        means.append(mean / (mean @ areas))
        variations += [unit[k] / areas[k] - means[-1] for k in members[1:]]
        owners += [number] * len(members[1:])
    owners += [NO_COMPOUND] * len(sorting.others) + [RAY] * len(sorting.rays)
    rest = unit[sorting.others + sorting.rays]
    return Rows(np.array([*means, *variations, *rest]), np.array(owners))


def _evened(spectrum: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Smoothed over about three channels, which takes the noise to under half."""
    return gaussian_filter1d(spectrum, 1.5), 0.43 * noise


def _crowding(spectrum: Floats, noise: Floats) -> float:
    """How high the median stands above the floor, beyond the noise, against the top above that."""
    spectrum, noise = _evened(spectrum, noise)
    low, middle, top = np.quantile(spectrum, [0.05, 0.5, 0.995])
    beyond_noise = (middle - low) ** 2 - (1.645 * np.median(noise)) ** 2
    return float(np.sqrt(max(beyond_noise, 0.0)) / (top - middle + 1e-300))


def _above_noise(parts: Parts, k: int) -> float:
    return float(np.sqrt(np.mean((parts.bands[k] / parts.noise[k]) ** 2)))


def _is_spectrum(parts: Parts, k: int) -> bool:
    spectrum, noise = _evened(parts.floored[k], parts.noise[k])
    raised = spectrum - np.median(spectrum)
    heights = np.maximum(_BAND_ERRORS * noise, _BAND_SHARE * raised.max())
    bands = count_bands(raised, heights)
    return bool(
        smoothness(parts.bands[k : k + 1])[0] > _ROUGH
        and _above_noise(parts, k) > _ABOVE_NOISE
        and norms(np.minimum(spectrum, 0.0)) < _DIPS * norms(spectrum)
        and bands >= (_RARE_BANDS if _is_rare(parts, k) else 1)
    )


def _is_rare(parts: Parts, k: int) -> bool:
    energies, count = parts.amounts[:, k] ** 2, parts.weights.sum()
    signal = parts.weights @ energies - count * parts.amount_noise[k] ** 2
    return bool(count >= _SHORT_RUN and np.sort(energies)[-_RARE_SPECTRA:].sum() > 0.8 * signal)
