"""The `anchored` method: KF-OSU, restarted now and then from a solve on a bounded memory."""

import numpy as np

from osu_daemon.unmixing import metrics
from osu_daemon.unmixing._concentrations import fit_shares
from osu_daemon.unmixing._linear import orthonormal_rows
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import HEAVY, Effort, Fit, Floats, Slices, UnmixingError
from osu_daemon.unmixing.anchored import _solve
from osu_daemon.unmixing.anchored._memory import Memory
from osu_daemon.unmixing.anchored._subspace import Subspace, Survey
from osu_daemon.unmixing.anchored._tracker import Tracker

# Spectra wait in a block of about this many values before the subspace and the memory take them.
_BLOCK_VALUES = 2**17
# A slice's cost goes with the memory's rows times the components. This much is done per spectrum.
_SLICED_VALUES = 8000
# From here on, the last simplex is a good start, unless something novel has come.
_WARM_AFTER = 200
# In a long run, after an anchor that moved nothing by more than this, the next comes twice as late.
_LONG_RUN, _STILL_DEGREES = 4000, 0.5
_GROWTH, _FURTHEST = 0.1, 1000
# An active component stays so at this share of the clarity that switched it on.
_HYSTERESIS = 0.75


class AnchoredModel:
    """Starts from the first spectra [P, L], with `known` spectra [J, L] as its first components.

    An anchor is computed a few slices for each spectrum learned, and applied when it is done. So it
    never holds up a spectrum for long, and results depend on the order of the spectra alone.
    """

    def __init__(self, first_spectra: Floats, known: Floats, options: Options) -> None:
        channels = first_spectra.shape[1]
        self._options = options
        self._area = float(np.abs(first_spectra).sum(axis=1).mean())
        self._known = _checked_known(known, self._area, options.closure)
        self._subspace = Subspace(options.components, channels)
        self._memory = Memory(options.components, channels, options.memory, options.seed)
        self._block = list(first_spectra)
        self._block_length = min(max(_BLOCK_VALUES // channels, 16), 512)
        self._simplex: Floats | None = None
        self._count = len(first_spectra)
        self._job: Slices[None] | None = None
        self._slots = np.arange(0)
        self._last_seen = np.zeros((options.components, channels))
        self._unmixing = np.zeros((0, channels))
        self._anchored_at = self._due_at = self._novel_at = 0
        self.finish()

    @property
    def pure_spectra(self) -> Floats:
        """[K, L]. Inactive components are zero."""
        return self._in_slots(self._tracker.spectra * self._gains()[:, None])

    @property
    def std(self) -> Floats:
        return self._in_slots(self._tracker.std * self._gains()[:, None])

    @property
    def busy(self) -> bool:
        """Whether sliced work is under way."""
        return self._job is not None

    def can_learn_from(self, spectrum: Floats) -> bool:
        return True

    def fit(self, spectrum: Floats, channels: np.ndarray | None = None) -> Fit:
        """Fit a spectrum on all `channels`, or those where the mask is True."""
        return fit_shares(
            self._tracker.spectra,
            spectrum,
            channels,
            0.0 if self._options.closure else self._area,
            self._slots,
            self._options.components,
            self._tracker.amount_covariance,
        )

    def learn(self, spectrum: Floats, fit: Fit, novel: bool, effort: Effort) -> None:
        self._tracker.learn(spectrum, fit.amounts, effort)
        self._count += 1
        self._block.append(spectrum)
        if novel:
            self._simplex, self._novel_at = None, self._count
            rest = min(max(4, self._count // 50), _FURTHEST // 5)
            self._due_at = min(self._due_at, max(self._count + 1, self._anchored_at + rest))
        if self._job is None:
            if self._count >= self._due_at:
                self._job = self._anchoring()
            elif len(self._block) >= self._block_length:
                self._job = self._absorbing()
            else:
                return
        job, size = self._job, min(self._count, 1000) * len(self._slots) + len(spectrum)
        for _ in range(min(max(1, _SLICED_VALUES // size), 6)):
            weight = next(job, "done")
            if weight == "done":
                self._job = None
            if weight:
                break

    def finish(self) -> None:
        """Anchor on everything so far, at once."""
        for _ in self._job or ():
            pass
        self._job = None
        if self._anchored_at < self._count:
            for _ in self._anchoring():
                pass

    def _absorbing(self) -> Slices[None]:
        block, self._block = np.array(self._block), []
        length = self._options.memory
        yield from self._subspace.add(block, np.exp(-len(block) / length) if length else 1.0)
        self._memory.add(block, self._subspace.sketch, self._unmixing)

    def _anchoring(self) -> Slices[None]:
        options, known = self._options, self._known
        self._anchored_at = self._count
        furthest = min(_FURTHEST, (options.memory or np.inf) / 5)
        self._due_at = self._count + int(max(4, min(_GROWTH * self._count, furthest)))
        if self._block:
            yield from self._absorbing()
            yield HEAVY
        survey = self._subspace.survey(known)
        weights = self._memory.weights(survey.count)
        yield HEAVY
        sample = yield from _solve.take_sample(self._memory.spectra, weights, survey)
        free, start = self._free_count(survey), self._simplex
        warm = start is not None and len(start) == free and self._count > _WARM_AFTER
        self._simplex = simplex = yield from _solve.simplex(
            survey, sample, known, free, options.closure, start if warm else None
        )
        spectra, moments = yield from _solve.refined(
            survey, sample, known, simplex, options.closure
        )
        alive = spectra.max(axis=1) > 0
        alive[0] |= not alive.any()
        spectra, moments = spectra[alive], moments[np.ix_(alive, alive)]
        if not options.closure:
            areas = spectra.sum(axis=1) / self._area
            areas[areas == 0] = 1.0
            spectra, moments = spectra / areas[:, None], moments * np.outer(areas, areas)
        spectra[: len(known)] = known
        yield HEAVY
        self._restart(survey, spectra, moments)

    def _free_count(self, survey: Survey) -> int:
        """How many components to solve for, beside the known ones."""
        known = len(self._known)
        held = min(len(self._slots) - known, survey.clear(_HYSTERESIS))
        least = 0 if known else 1
        return min(max(survey.clear(), held, least), self._options.components - known)

    def _restart(self, survey: Survey, spectra: Floats, moments: Floats) -> None:
        """Follow the new spectra, each in the slot of the earlier one that it most resembles."""
        known = len(self._known)
        resembled = metrics.pairing(spectra[known:], self._last_seen[known:]) + known
        was_used = self._last_seen.max(axis=1) > 0
        newcomers = ~was_used[resembled]
        resembled[newcomers] = known + np.flatnonzero(~was_used[known:])[: newcomers.sum()]
        self._slots = np.concatenate((np.arange(known), resembled))
        still = metrics.sad(self._last_seen[self._slots], spectra).max() < _STILL_DEGREES
        quiet = self._count > _LONG_RUN and self._novel_at <= self._anchored_at
        if still and quiet and not self._options.memory:
            self._due_at += self._due_at - self._anchored_at
        self._last_seen[self._slots] = spectra
        self.survey = survey
        self.directions = survey.directions[: max(len(spectra), known + survey.clear())]
        self._tracker = Tracker(
            spectra, moments, survey.directions, survey.noise, known, self._options
        )
        self._unmixing = self._tracker.unmixing

    def _gains(self) -> Floats:
        """What brings each tracked spectrum back to the common area."""
        areas = self._tracker.spectra.sum(axis=1)
        if self._options.closure:
            return np.ones(len(areas))
        return np.asarray(self._area / np.where(areas > 0, areas, self._area))

    def _in_slots(self, rows: Floats) -> Floats:
        full = np.zeros_like(self._last_seen)
        full[self._slots] = rows
        return full


def _checked_known(known: Floats, area: float, closure: bool) -> Floats:
    known = np.maximum(known, 0.0)
    areas = known.sum(axis=1, keepdims=True)
    if not (areas > 0).all() or len(orthonormal_rows(known / areas)) < len(known):
        raise UnmixingError(
            "on this axis a known spectrum is blank, or a mixture of the others; leave it out"
        )
    if not closure:
        return np.asarray(known * (area / areas))
    if len(known) and not (areas.max() > area / 100 and areas.min() < area * 100):
        raise UnmixingError(
            "with closure, known spectra must be in the sample's own units, and these are over "
            "100 times too weak or too strong; turn closure off"
        )
    return known
