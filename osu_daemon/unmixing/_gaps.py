"""Channels that are left out, and bridging them."""

import numpy as np

from osu_daemon.unmixing._types import Floats

# A cubic follows a band's top across a gap this short. Across a longer one it would swing.
_LONGEST_CURVED = 2


class Gaps:
    """Bridges the channels where `good` [L] is False, linearly in the others' values."""

    def __init__(self, good: np.ndarray) -> None:
        self.good, self.bad = good, np.flatnonzero(~good)
        there = np.flatnonzero(good)
        after = np.searchsorted(there, self.bad)
        self._sources = there[np.clip(after[:, None] + np.arange(-2, 2), 0, len(there) - 1)]
        self._shares = np.zeros(self._sources.shape)
        for shares, channel, places in zip(self._shares, self.bad, self._sources, strict=True):
            curved = np.ptp(places) <= _LONGEST_CURVED + 3 and np.diff(places).all()
            used = [0, 1, 2, 3] if curved else [1, 2] if places[1] < places[2] else [1]
            for one in used:  # Lagrange's polynomial
                others = places[[other for other in used if other != one]]
                shares[one] = np.prod((channel - others) / (places[one] - others))

    def bridged(self, spectra: Floats) -> Floats:
        """Spectra [..., L] with new values in the gaps."""
        if not len(self.bad):
            return spectra
        spectra = spectra.copy()
        spectra[..., self.bad] = np.sum(spectra[..., self._sources] * self._shares, axis=-1)
        return spectra

    def narrowed(self, spectra: Floats) -> Floats:
        """Spectra [..., L] on the good channels alone."""
        return np.ascontiguousarray(spectra[..., self.good]) if len(self.bad) else spectra

    def widened(self, spectra: Floats) -> Floats:
        """The inverse of `narrowed`."""
        whole = np.zeros((*spectra.shape[:-1], len(self.good)))
        whole[..., self.good] = spectra
        return self.bridged(whole)
