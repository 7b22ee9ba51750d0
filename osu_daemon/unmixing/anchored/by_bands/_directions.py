"""The directions in which the spectra's bands vary, set apart from a smooth background."""

from dataclasses import dataclass, replace

import numpy as np

from osu_daemon.unmixing._linear import norms, orthonormal_rows, outside, principal, smoothness
from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing.anchored._answer import Evidence

# How far a direction must stand above the strongest that noise alone would give. Shot noise makes
# rough directions of up to about twice that, so those need the wider margin.
_MARGIN, _ROUGH_MARGIN, _ROUGH = 1.35, 3.0, 0.3
# A direction that counted at the last anchor goes on counting at this share of the margin.
_HYSTERESIS = 0.95
# This far beyond the last direction that could be used there is only noise, white or not.
_NOISE_BEYOND = 8
# A direction has bands if their energy is this many standard deviations above the noise's.
_BANDS_SEEN = 5.0
# A known spectrum is in the data if at most this share of its bands lies outside their directions.
_KNOWN_MISFIT = 0.25
# Its bands are left as they are unless changing them mends at least this share of the change.
_RELUCTANCE = 0.02


@dataclass(frozen=True)
class Directions:
    """The data are about `scores @ spectra`, plus a smooth background.

    Attributes:
        spectra: [r, L]. A row's noise is that of one spectrum, since the scores are orthonormal.
        scores: Those of the sample [n, r].
        strengths: One over the noise of each score [r].
        measured: False for a direction that was added only to hold a known spectrum [r].
        known: The known spectra's coordinates [J, r].
        unseen: Which known spectra the data's own directions did not hold [J].
        glow: The smooth variation that the scores leave over [R, L].
        whole: Whether the directions were found in whole spectra, smooth parts and all.
    """

    spectra: Floats
    scores: Floats
    strengths: Floats
    measured: np.ndarray
    known: Floats
    unseen: np.ndarray
    glow: Floats
    whole: bool


def find_directions(
    evidence: Evidence,
    noise: Floats,
    smooth: Floats,
    known: Floats,
    *,
    most: int,
    held: int,
    has_background: bool,
) -> Directions:
    """At most `most` directions, with every channel weighted by its `noise` variance [L].

    Whole spectra are used if every direction has bands, since a compound's own smooth part helps
    to measure it. Otherwise the `smooth` shapes are projected out first. That is linear, so
    mixtures stay mixtures. `held` is the number of directions at the last anchor.
    """
    gain, count = noise**-0.5, evidence.weights.sum()
    weighted_smooth = orthonormal_rows(smooth * gain)
    turn, rows = principal(evidence.sketch * gain)
    clear = _clear(rows, count, most, held)
    whole = not has_background and len(clear) <= most
    whole = whole and _all_have_bands(rows[clear], weighted_smooth)
    if not whole:
        turn, rows = principal(outside(evidence.sketch * gain, weighted_smooth))
        clear = _clear(rows, count, most, held)[:most]
    strengths = norms(rows[clear])
    spectra = turn[clear] @ evidence.sketch
    rest = (evidence.sketch - turn[clear].T @ spectra) * gain
    directions = Directions(
        spectra=spectra,
        scores=evidence.sample @ (rows[clear] * gain).T / strengths**2,
        strengths=strengths,
        measured=np.ones(len(clear), dtype=bool),
        known=np.zeros((0, len(clear))),
        unseen=np.zeros(0, dtype=bool),
        glow=rest @ weighted_smooth.T @ weighted_smooth / gain,
        whole=whole,
    )
    for spectrum in known:
        directions = _holding(directions, spectrum, evidence, gain, weighted_smooth)
    return directions


def noise_edge(count: float, channels: int) -> float:
    """The largest singular value of `count` spectra of unit noise (Marchenko and Pastur)."""
    return float(np.sqrt(count) + np.sqrt(channels))


def _clear(rows: Floats, count: float, most: int, held: int) -> np.ndarray:
    strengths = norms(rows)
    edge = max(noise_edge(count, rows.shape[1]), strengths[most + _NOISE_BEYOND :].max(initial=0))
    margins = np.where(smoothness(rows) > _ROUGH, _MARGIN, _ROUGH_MARGIN)
    margins[:held] *= _HYSTERESIS
    return np.flatnonzero(strengths > margins * edge)


def _all_have_bands(rows: Floats, smooth: Floats) -> bool:
    """Whether no combination of the rows is smooth to within the noise."""
    channels = rows.shape[1]
    least = norms(principal(outside(rows, smooth))[1]).min(initial=np.inf)
    return bool(least**2 > channels + _BANDS_SEEN * np.sqrt(2 * channels))


def _holding(
    old: Directions, known: Floats, evidence: Evidence, gain: Floats, smooth: Floats
) -> Directions:
    """The directions with one more known spectrum, and a further direction if it needs one."""
    bands, own = outside(old.spectra * gain, smooth), outside(known * gain, smooth)
    # It may come from another day or instrument, with its bands a little shifted, wider or tilted.
    slope, along = np.gradient(known), np.linspace(-1, 1, len(known))
    changes = outside(
        np.array([slope, along * slope, np.gradient(slope), along * known]) * gain, smooth
    )
    changes = outside(changes, own[None] / norms(own))  # or they could explain it away
    beyond = outside(changes, orthonormal_rows(bands))
    gram = beyond @ beyond.T + np.diag(_RELUCTANCE * norms(changes) ** 2)
    adjusted = own - np.linalg.solve(gram, beyond @ own) @ changes
    coordinates = np.linalg.lstsq(bands.T, adjusted, rcond=None)[0]
    # The part that the data's own directions hold may already stand for another known spectrum.
    novel = outside(own, orthonormal_rows(old.known @ bands))
    unseen = bool(norms(adjusted - coordinates @ bands) > _KNOWN_MISFIT * norms(novel))
    if unseen:
        coordinates = np.linalg.lstsq(bands.T, own, rcond=None)[0]
    new = replace(
        old, known=np.vstack((old.known, coordinates)), unseen=np.append(old.unseen, unseen)
    )
    if not unseen:
        return new
    misfit, strength = own - coordinates @ bands, np.sqrt(evidence.weights.sum())
    size = norms(misfit) / strength
    return replace(
        new,
        spectra=np.vstack((old.spectra, (known - coordinates @ old.spectra) / size)),
        scores=np.column_stack(
            (old.scores, evidence.sample @ (misfit * gain) * size / norms(misfit) ** 2)
        ),
        strengths=np.append(old.strengths, strength),
        measured=np.append(old.measured, False),
        known=np.column_stack((new.known, np.append(np.zeros(len(old.known)), size))),
    )
