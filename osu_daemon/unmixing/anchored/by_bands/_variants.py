"""Whether a part is only a compound's bands again: shifted, widened, or at other heights.

Likeness alone must not decide, since two sugars or polymorphs are alike too. A variant also keeps
its host's company, and is the weaker of the two.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from osu_daemon.unmixing._jit import inner, kernel
from osu_daemon.unmixing._linear import norms, orthonormal_rows, outside
from osu_daemon.unmixing._smooth import band_widths
from osu_daemon.unmixing._types import Floats

# A part's detail is what lies between these multiples of the band width.
_FINE, _COARSE = 0.7, 2.5
# Each stretch of this many band widths may shift, widen and grow on its own.
_STRETCH = 12
# Host detail weaker than this share of its mean energy is noise, and explains nothing.
_FAINT = 0.01
# A part is apart from its host where it is over this many times richer, each against its mean.
_APART, _FOR_APART = 3.0, 1.3
# The evidence for a variant is the share of its detail that the host's explains, less the share of
# it that is found apart from the host, plus these multiples of their correlation and of the
# decades by which it is weaker. Compounds score up to about 0.8, and variants from about 0.9.
_FOR_CORRELATION, _FOR_WEAKNESS, _MOST_DECADES, VARIANT = 0.4, 0.2, 1.5, 0.9
# Unless it is a decade weaker than its host, at least this share of it must be explained.
_LEAST_EXPLAINED = 0.55
# A part that correlates less than this with its host is no variant, if this share of it is in bands
# of its own.
_INDEPENDENT, _OWN_SHARE = 0.1, 0.04
# A weak part often holds leftovers of several compounds at once, so its crowding counts too.
_FOR_CROWDING = 3.0
# Whatever the amounts do, a part is a variant if one shift and one widening of all bands explain
# this share of the difference: no other compound has the same bands.
_SAME_BANDS = 0.8
# The shares of two compounds fall as each other's rise. So a part that its host explains this well,
# and whose share correlates with the host's, is a variant however much it is found apart.
_COPY, _TOGETHER = 0.9, 0.1
# Parts whose amounts correlate like this have never been seen apart.
_INSEPARABLE = 0.99
# A part is no variant if, in the spectra at this quantile of their ratio from either end, this
# share of the detail lies in bands that are so many times weaker at the other end.
_EXTREME, _OWN_BANDS, _LACKS = 0.01, 0.03, 4.0


class Likeness:
    """Compares parts [r, L] that have `amounts` [n, r], in rows with `weights` that sum to 1.

    Attributes:
        strengths: How much signal each part carries [r].
        band_width: The standard deviation of a typical band, in channels.
    """

    def __init__(self, parts: Floats, amounts: Floats, weights: Floats, smooth: np.ndarray) -> None:
        self._parts, self._amounts, self._weights = parts, amounts, weights
        self._sizes = np.sqrt(weights @ amounts**2)
        totals = np.abs(amounts) @ norms(parts)
        self._totals = totals + 0.1 * (weights @ totals)
        self.strengths = self._sizes * norms(parts)
        width = float(np.average(band_widths(parts), weights=self.strengths * smooth + 1e-300))
        self.band_width, self._stretch = width, min(round(_STRETCH * width), parts.shape[1])
        fine, coarse = (
            gaussian_filter1d(parts, factor * width, mode="nearest") for factor in (_FINE, _COARSE)
        )
        slopes = np.gradient(fine - coarse, axis=1) * width
        # A shift adds the first derivative, and a change of width the second.
        details = (fine - coarse, slopes, np.gradient(slopes, axis=1) * width)
        self._details = np.ascontiguousarray(np.stack(details, 1))

    def skewness(self, part: int) -> float:
        """That of a part's detail: 0 for fringes and noise, and about 1 or more for bands."""
        detail = self._details[part, 0]
        return float(np.mean(detail**3) / (np.mean(detail**2) ** 1.5 + 1e-300))

    def varies_all(self, part: int, compounds: list[list[int]]) -> bool:
        """Whether the part is a shift or widening of several compounds at once, as of the focus."""
        rows = self._details[[k for members in compounds for k in members]].reshape(
            -1, self._parts.shape[1]
        )
        detail = self._details[part, 0]
        left = outside(detail, orthonormal_rows(rows / norms(rows)[:, None]))
        return bool(1 - (norms(left) / norms(detail)) ** 2 > _COPY)

    def best_host(
        self, part: int, crowding: float, compounds: list[list[int]]
    ) -> tuple[list[int], float]:
        """The compound that this part is most likely a variant of, and the evidence for that."""
        hosts = [(members, self._evidence(part, crowding, members)) for members in compounds]
        return max(hosts, key=lambda host: host[1], default=([], -np.inf))

    def _evidence(self, part: int, crowding: float, members: list[int]) -> float:
        sizes, areas = self._sizes[members], np.abs(self._parts[members].sum(axis=1))
        own = self._details[part]
        host = (sizes @ self._details[members].reshape(len(members), -1)).reshape(own.shape)
        amounts = np.array((self._amounts[:, part], self._amounts[:, members] @ areas))
        correlation = self._correlation(amounts)
        decades = np.log10(norms(sizes @ self._parts[members]) / (self.strengths[part] + 1e-300))
        explained = _explained_locally(own[0], host, self._stretch)
        same_bands = explained > _SAME_BANDS and _as_one(own, host) > _SAME_BANDS
        certain = correlation > _INSEPARABLE or same_bands
        if not certain and (
            (explained < _LEAST_EXPLAINED and decades < 1)
            or (correlation < _INDEPENDENT and self._own_bands(part, members) > _OWN_SHARE)
            or self._each_has_bands(part, members)
        ):
            return -np.inf
        apart = self._apart(np.maximum(amounts, 0.0))
        certain |= explained > _COPY and self._correlation(amounts / self._totals) > _TOGETHER
        weakness = _FOR_WEAKNESS * np.clip(decades, 0.0, _MOST_DECADES)
        leftovers = _FOR_CROWDING * crowding * np.clip(decades, 0.0, 1.0)
        return float(
            explained
            - _FOR_APART * apart
            + _FOR_CORRELATION * correlation
            + weakness
            + leftovers
            + certain
        )

    def _apart(self, pair: Floats) -> float:
        """The share of the first amounts that is found without the second.

        It is taken by amount and by energy, since a rare compound's mean amount is mostly noise.
        """
        shares = []
        for power in (1, 2):
            richness = pair**power / (pair**power @ self._weights + 1e-300)[:, None]
            shares.append(
                self._weights @ np.maximum(richness[0] - _APART**power * richness[1], 0.0)
            )
        return float(max(shares))

    def _correlation(self, pair: Floats) -> float:
        centred = (pair - (pair @ self._weights)[:, None]) * np.sqrt(self._weights)
        return float(centred[0] @ centred[1] / norms(centred).prod())

    def _own_bands(self, part: int, members: list[int]) -> float:
        """The share of the part's energy that lies where the host has next to nothing."""
        pair = np.stack((self._parts[part], self._sizes[members] @ self._parts[members]))
        own, host = np.maximum(gaussian_filter1d(pair, self.band_width, mode="nearest"), 0.0)
        alone = own * host.max() > _LACKS**2 * host * own.max()
        return float(own[alone] @ own[alone] / (own @ own + 1e-300))

    def _each_has_bands(self, part: int, members: list[int]) -> bool:
        """Whether the spectra richest and poorest in the part each have bands of their own."""
        sizes = self._sizes[members]
        host = sizes @ self._details[members, 0] / (sizes @ sizes)
        pair = np.stack((host, self._details[part, 0]))
        amounts = np.stack((self._amounts[:, members] @ sizes, self._amounts[:, part]))
        angles = np.arctan2(*(amounts * norms(pair)[:, None])[::-1])
        order = np.argsort(angles)
        signal = np.cumsum((self._weights * norms((amounts.T * norms(pair))) ** 2)[order])
        ends = order[np.searchsorted(signal, signal[-1] * np.array([_EXTREME, 1 - _EXTREME]))]
        extremes = amounts[:, ends].T @ pair
        energies = gaussian_filter1d(
            (extremes / norms(extremes)[:, None]) ** 2, 2 * self.band_width
        )
        own = np.sum(energies * (energies > _LACKS**2 * energies[::-1]), axis=1)
        return bool(own.min() > _OWN_BANDS)


@inner
def _running_means(rows: Floats, length: int, means: Floats) -> None:
    """Of so many `rows` around each, mirrored at the ends."""
    count, width = rows.shape
    for column in range(width):
        means[0, column] = 0.0
    for at in range(-(length // 2), length - length // 2):
        for column in range(width):
            means[0, column] += rows[at if at >= 0 else -1 - at, column] / length
    for i in range(1, count):
        old = i - 1 - length // 2
        new = old + length
        old, new = old if old >= 0 else -1 - old, new if new < count else 2 * count - 1 - new
        for column in range(width):
            change = (rows[new, column] - rows[old, column]) * (1 / length)
            means[i, column] = means[i - 1, column] + change


@kernel
def _explained_locally(detail: Floats, host: Floats, stretch: int) -> float:
    """The share of `detail` [L] that the `host`'s detail and derivatives [3, L] explain."""
    channels = len(detail)
    products, once = np.empty((channels, 10)), np.empty((channels, 10))
    faint, explained, whole = 1e-300, 0.0, 1e-300
    for i in range(channels):
        values, pair = (host[0, i], host[1, i], host[2, i], detail[i]), 0
        for one in range(4):
            for other in range(one, 4):
                products[i, pair] = values[one] * values[other]
                pair += 1
        faint += _FAINT * products[i, 0] / channels
    _running_means(products, stretch, once)
    _running_means(once, stretch, products)
    # In each stretch, least squares by elimination, of the detail d on the host's a, b and c.
    for i in range(0, channels, stretch // 4 or 1):
        aa, ab, ac, ad, bb, bc, bd, cc, cd, dd = products[i]
        aa += faint
        bb, bc, bd = bb + faint - ab / aa * ab, bc - ab / aa * ac, bd - ab / aa * ad
        cc, cd = cc + faint - ac / aa * ac - bc / bb * bc, cd - ac / aa * ad - bc / bb * bd
        explained += ad / aa * ad + bd / bb * bd + cd / cc * cd
        whole += dd
    return explained / whole


def _as_one(own: Floats, host: Floats) -> float:
    """The share of the difference between two details that one shift and widening explain."""
    own, host = own / norms(own[0]), host / norms(host[0])
    difference, changes = own[0] - host[0], own + host
    fitted = np.linalg.lstsq(changes @ changes.T, changes @ difference, rcond=None)[0] @ changes
    return float(1 - (norms(difference - fitted) / norms(difference)) ** 2)
