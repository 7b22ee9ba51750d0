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
    looks = _Looks(parts)
    likeness = Likeness(parts.floored, amounts, shares, looks.smooth)
    sorting = Sorting(likeness.band_width)
    for k in np.argsort(-likeness.strengths):
        weak = likeness.strengths[k] < _WEAK * likeness.strengths.max()
        crowding, rare = looks.crowding[k], looks.rare[k]
        host, evidence = likeness.best_host(k, crowding, sorting.compounds)
        ripple = parts.band_shares[k] < RIPPLE
        fills_axis = (weak or ripple) and crowding > _CROWDED
        faint = ripple or looks.above_noise[k] < _CLEAR
        # What the smooth shapes leave of a substrate's broad bands may look upright either way up.
        upside_down = (faint and likeness.skewness(k) < _UPRIGHT) or (ripple and parts.sunken[k])
        if fills_axis or upside_down:
            sorting.others.append(k)
        elif evidence > VARIANT and not rare:
            host.append(k)
        elif looks.is_spectrum(k) and not (weak and likeness.varies_all(k, sorting.compounds)):
            sorting.compounds.append([k])
        else:
            (sorting.rays if rare and not ripple else sorting.others).append(k)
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


class _Looks:
    """What each part is like, taken alone.

    Attributes:
        crowding: How high its median stands above the floor, beyond the noise, against its top.
    """

    def __init__(self, parts: Parts) -> None:
        # Smoothed over about three channels, which takes the noise to under half.
        self._spectra, self._noise = gaussian_filter1d(parts.floored, 1.5), 0.43 * parts.noise
        low, self._middle, top = np.quantile(self._spectra, [0.05, 0.5, 0.995], axis=1)
        beyond_noise = (self._middle - low) ** 2 - (1.645 * np.median(self._noise, axis=1)) ** 2
        self.crowding = np.sqrt(np.maximum(beyond_noise, 0.0)) / (top - self._middle + 1e-300)
        self.smooth = smoothness(parts.bands) > _ROUGH
        self.above_noise = np.sqrt(np.mean((parts.bands / parts.noise) ** 2, axis=1))
        energies, count = parts.amounts.T**2, parts.weights.sum()
        signal = energies @ parts.weights - count * parts.amount_noise**2
        strongest = np.sort(energies)[:, -_RARE_SPECTRA:].sum(axis=1)
        self.rare = (count >= _SHORT_RUN) & (strongest > 0.8 * signal)

    def is_spectrum(self, k: int) -> bool:
        spectrum, needed = self._spectra[k], _RARE_BANDS if self.rare[k] else 1
        raised = spectrum - self._middle[k]
        heights = np.maximum(_BAND_ERRORS * self._noise[k], _BAND_SHARE * raised.max())
        return bool(
            self.smooth[k]
            and self.above_noise[k] > _ABOVE_NOISE
            and norms(np.minimum(spectrum, 0.0)) < _DIPS * norms(spectrum)
            and count_bands(raised, heights, needed) == needed
        )
