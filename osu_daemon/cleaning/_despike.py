"""Cosmic-spike removal.

A spike is narrow, positive, unexplained by the model, sharper than a band, and does not come back.
"""

import math
from collections import deque

import numpy as np

from osu_daemon.cleaning._signal import Floats, Signal
from osu_daemon.cleaning._spike_shapes import Feature, find_features, screen

_FEWEST_CHANNELS = 32
# More features than this that could be bands are a new compound's, and so are the sharp ones.
_MOST_BANDS = 10
# A shower of rays strikes fewer than one channel in this many. Rough data have more such features.
_CHANNELS_PER_RAY = 16
ADAPTATION = 0.02
_FURTHER_PASSES = 2
# A feature has come back if rays would repeat it by chance less often than this.
_CHANCE = 3e-5
# Two sightings this many channels apart are of the same feature.
_SAME_PLACE = 0.4


class Despiker:
    """A cleaning step. Keep `directions` [R, L], orthonormal, up to date with the model."""

    def __init__(self, channels: int) -> None:
        self.directions = np.zeros((0, channels))
        self.profile = np.ones(channels)
        self.count = 0
        self.sightings: deque[tuple[int, float]] = deque(maxlen=256)

    def warm_up(self, signals: list[Signal], rank: int) -> None:
        """Clean the first spectra, with each other for a model."""
        spectra = np.array([signal.values for signal in signals])
        padded = np.pad(spectra, ((0, 0), (6, 6)), mode="reflect")
        before, after = padded[:, :-12], padded[:, 12:]
        smooth = np.clip(spectra, np.minimum(before, after), np.maximum(before, after))
        excess = spectra - smooth
        # For that model, leave out narrow features far higher than any in other spectra.
        others = np.sort(np.abs(excess), axis=0)[max(len(signals) - 3, 0)]
        limit = 4 * np.maximum(others, 1.5 * np.median(np.abs(excess), axis=1, keepdims=True))
        suspect = excess > limit
        rough = spectra[~suspect.any(axis=1)]
        if 3 * len(rough) < len(spectra):
            rough = np.where(suspect, smooth, spectra)
        self.directions = np.linalg.svd(rough.T, full_matrices=False)[0].T[:rank].copy()
        if len(self.profile) >= _FEWEST_CHANNELS:
            for values in rough:
                screen(values, self.directions, self.profile, 0.1, self.profile)
        for signal in signals:
            self(signal)

    def __call__(self, signal: Signal, remember: bool = True) -> None:
        """Without `remember`, the spectrum is not part of the stream and changes nothing here."""
        self.count += remember
        if len(signal.values) < _FEWEST_CHANNELS or signal.unsaturated is not None:
            return
        adaptation = ADAPTATION * remember
        if not screen(signal.values, self.directions, self.profile, adaptation, self.profile):
            return
        if self._remove(signal, remember):
            signal.flags += ("spike",)
            # A ray may have hidden one right beside it.
            for _ in range(_FURTHER_PASSES):
                if not self._remove(signal, remember):
                    break

    def _remove(self, signal: Signal, remember: bool) -> bool:
        values = signal.values
        most = max(len(values) // _CHANNELS_PER_RAY, _MOST_BANDS)
        features, fitted = find_features(
            values, self.directions, self.profile, most + 2, _MOST_BANDS
        )
        sharp = [feature for feature in features if feature.sharp]
        spikes = [feature for feature in sharp if not (remember and self._came_back(feature))]
        if remember:
            self.sightings.extend((self.count, feature.centre) for feature in sharp[:3])
        if not spikes or len(sharp) > most or len(features) - len(sharp) > _MOST_BANDS:
            return False
        signal.values = _patched(values, fitted, spikes)
        return True

    def _came_back(self, feature: Feature) -> bool:
        near = (when for when, at in self.sightings if abs(at - feature.centre) <= _SAME_PLACE)
        here = [when for when in near if when < self.count]
        if not here:
            return False
        full = len(self.sightings) == self.sightings.maxlen
        watched = self.count - (self.sightings[0][0] if full else 0) + 50
        rate = (
            (len(self.sightings) - len(here) + 0.5) / watched * 2 * _SAME_PLACE / len(self.profile)
        )
        return any(
            (rate * max(self.count - when, 1)) ** times / math.factorial(times) < _CHANCE
            for times, when in enumerate(reversed(here[-6:]), 1)
        )


def _patched(values: Floats, fitted: Floats, features: list[Feature]) -> Floats:
    """Replace the features by the fit, shifted to meet the spectrum on either side."""
    patched = values.copy()
    for feature in features:
        start, stop = feature.channels.start, feature.channels.stop
        beside = [i for i in (start - 2, start - 1, stop, stop + 1) if 0 <= i < len(values)]
        patched[start:stop] = fitted[start:stop] + np.median(values[beside] - fitted[beside])
    return patched
