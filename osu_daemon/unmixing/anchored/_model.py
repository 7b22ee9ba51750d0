"""The `anchored` method: KF-OSU, restarted now and then from a solve on a bounded memory."""

from concurrent.futures import Future
from functools import partial

import numpy as np

from osu_daemon.unmixing._concentrations import noise_level
from osu_daemon.unmixing._fit import Frame, fit_shares
from osu_daemon.unmixing._gaps import Gaps
from osu_daemon.unmixing._linear import norms, orthonormal_rows, principal
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Effort, Fit, Floats, UnmixingError
from osu_daemon.unmixing.anchored._job import beside
from osu_daemon.unmixing.anchored._past import Block, Past
from osu_daemon.unmixing.anchored._restart import Restart
from osu_daemon.unmixing.anchored._subspace import Survey

# Spectra wait in a block of about this many values before the subspace and the memory take them.
_BLOCK_VALUES = 2**17
# An anchor is due when the count has grown by this share, but at most so many spectra later.
_GROWTH, _FURTHEST = 0.2, 1000
# After a novel spectrum, one is due this share of the count after the last, within these limits.
_REST, _SOONEST, _LONGEST_REST = 0.03, 4, 200
# In a long run, after an anchor that moved nothing by more than this, the next comes twice as late.
_LONG_RUN, _STILL_DEGREES = 4000, 0.5
# A job is taken up this share of the count later, within these limits, however soon it is done.
_LAG, _SHORTEST_LAG, _LONGEST_LAG = 0.03, 2, 100
# No spectrum counts as quieter than this share of the typical one, or of its own height.
_QUIETEST, _CLEANEST = 0.3, 1e-4
# Noise levels within this factor count as equal.
_ALIKE = 1.25
# The doubt's parts each take the rest of the model as right. Against known truths, the error is
# about this many times their sum.
_CAUTION = 1.8


class AnchoredModel:
    """Starts from the first spectra [P, L], with `known` spectra [J, L] as its first components.

    Anchors are solved on another thread, and applied a set number of spectra later. So results
    depend on the order of the spectra alone.

    Args:
        positions: Each channel's place on the detector [L].
        gaps: The channels to leave out. Set the attribute when there are more.
    """

    def __init__(
        self, first_spectra: Floats, known: Floats, positions: Floats, gaps: Gaps, options: Options
    ) -> None:
        self.gaps, self._options = gaps, options
        self._area = float(np.abs(first_spectra).sum(axis=1).mean())
        known = _checked_known(known, self._area, options.closure)
        self._past = Past(known, positions, self._area, options)
        self._block = list(first_spectra)
        weighs = options.finds_background
        self._levels = list(_first_levels(first_spectra) if weighs else [1.0] * len(first_spectra))
        self._block_length = min(max(_BLOCK_VALUES // len(positions), 16), 512)
        self._count = len(first_spectra)
        self._job: Future[Restart | None] | None = None
        self._anchored_at = self._due_at = self._novel_at = self._absorbed_at = self._collect_at = 0
        self.finish()

    @property
    def pure_spectra(self) -> Floats:
        """[K, L]. Inactive components are zero."""
        return self._in_slots(self._now.tracker.spectra * self._gains()[:, None])

    @property
    def std(self) -> Floats:
        return self._in_slots(self._now.tracker.std * self._gains()[:, None])

    @property
    def doubt(self) -> Floats:
        """How far each pure spectrum may be from the truth, in degrees [K]."""
        tracker = self._now.tracker
        noise = np.degrees(np.arctan(norms(tracker.std) / norms(tracker.spectra)))
        return self._in_slots(np.minimum(_CAUTION * np.hypot(self._now.rotation, noise), 90.0))

    @property
    def background(self) -> Floats:
        return self._now.background.copy()

    @property
    def frame(self) -> Frame:
        return self._now.tracker.frame

    @property
    def directions(self) -> Floats:
        return self._now.directions

    @property
    def survey(self) -> Survey:
        return self._now.survey

    @property
    def surplus(self) -> bool:
        """Whether a further compound was seen, for which there is no component."""
        return self._now.surplus

    @property
    def busy(self) -> bool:
        """Whether a job is under way."""
        return self._job is not None

    @property
    def waiting(self) -> bool:
        """Whether `catch_up` would have to wait for the other thread."""
        return self._job is not None and self._count >= self._collect_at and not self._job.done()

    def catch_up(self) -> None:
        """Call this before each spectrum of the stream. It applies the anchor that is due."""
        if self._job is not None and self._count >= self._collect_at:
            self._collect()

    def can_learn_from(self, spectrum: Floats) -> bool:
        return True

    def fit(self, spectrum: Floats, frame: Frame | None = None) -> Fit:
        """Fit a spectrum within the model's own frame, or another."""
        now, options = self._now, self._options
        tracker = now.tracker
        return fit_shares(
            tracker.spectra,
            spectrum,
            frame or tracker.frame,
            0.0 if options.closure else self._area,
            now.slots,
            options.limit,
            tracker.amount_covariance,
        )

    def learn(self, spectrum: Floats, fit: Fit, novel: bool, effort: Effort) -> None:
        level = 1.0
        if self._options.finds_background:
            height = fit.norm / len(spectrum) ** 0.5
            level = max(_tempered(fit.level, self._now.level), _CLEANEST * height)
        self._now.tracker.learn(spectrum, fit, level, effort)
        self._count += 1
        self._block.append(spectrum)
        self._levels.append(level)
        if novel:
            self._novel_at = self._count
            # It waits a little even so, since a compound is surer in several spectra than in one.
            soonest = max(self._count + self._rest() // 3, self._anchored_at + self._rest())
            self._due_at = min(self._due_at, soonest)
        if self._job is not None:
            return
        if self._count >= self._due_at:
            self._job = beside(partial(self._past.anchor, self._begin_anchor()))
        elif len(self._block) >= self._block_length:
            self._job = beside(partial(self._past.absorb, self._take_block()))
        else:
            return
        lag = min(max(_LAG * self._count, _SHORTEST_LAG), _LONGEST_LAG, self._furthest() / 2)
        self._collect_at = self._count + int(lag)

    def wind_up(self) -> None:
        """Begin the work of `finish` on the other thread. Repeat it until nothing is `waiting`."""
        self._collect_at = self._count
        if not self.waiting:
            self._collect()
            if self._anchored_at < self._count:
                self._job = beside(partial(self._past.anchor, self._begin_anchor()))

    def finish(self) -> None:
        """Anchor on everything so far, at once."""
        self._collect()
        if self._anchored_at < self._count:
            self._apply(self._past.anchor(self._begin_anchor()))

    def _furthest(self) -> float:
        return min(_FURTHEST, (self._options.memory or np.inf) / 5)

    def _rest(self) -> int:
        return int(min(max(_REST * self._count, _SOONEST), _LONGEST_REST))

    def _take_block(self) -> Block:
        spectra = np.array(self._block).reshape(-1, len(self.gaps.good))
        block = Block(
            spectra, np.array(self._levels), self._novel_at > self._absorbed_at, self.gaps
        )
        self._block, self._levels, self._absorbed_at = [], [], self._count
        return block

    def _begin_anchor(self) -> Block:
        # A newcomer may have been too rare at its first anchor to count as a compound.
        step = self._rest() if self._novel_at > self._anchored_at else _GROWTH * self._count
        self._anchored_at = self._count
        self._due_at = self._count + int(max(_SOONEST, min(step, self._furthest())))
        return self._take_block()

    def _collect(self) -> None:
        job, self._job = self._job, None
        if job and (restart := job.result()):
            self._apply(restart)

    def _apply(self, restart: Restart) -> None:
        self._now = restart
        quiet = self._count > _LONG_RUN and self._novel_at <= self._anchored_at
        if quiet and restart.moved < _STILL_DEGREES and not self._options.memory:
            self._due_at += self._due_at - self._anchored_at

    def _gains(self) -> Floats:
        """What brings each tracked spectrum back to the common area."""
        areas = self._now.tracker.spectra.sum(axis=1)
        if self._options.closure:
            return np.ones(len(areas))
        return np.asarray(self._area / np.where(areas > 0, areas, self._area))

    def _in_slots(self, rows: Floats) -> Floats:
        full = np.zeros((self._options.limit, *rows.shape[1:]))
        full[self._now.slots] = rows
        return full


def _tempered(level: float, typical: float) -> float:
    """A noise level that is near the typical one differs from it mostly by chance."""
    if level > _ALIKE * typical:
        return level / _ALIKE
    return max(min(level * _ALIKE, typical), _QUIETEST * typical)


def _first_levels(spectra: Floats) -> Floats:
    """The first spectra's noise levels, from what their strongest directions leave over."""
    turn, rows = principal(spectra)
    rank = min(spectra.shape) // 3
    left = spectra - turn[:rank].T @ rows[:rank]
    freedom = np.maximum(1 - np.sum(turn[:rank] ** 2, axis=0), 0.1)
    levels = np.array([noise_level(row) for row in left]) / np.sqrt(freedom)
    typical, heights = float(np.median(levels)), norms(spectra) / np.sqrt(spectra.shape[1])
    return np.asarray(
        np.maximum([_tempered(level, typical) for level in levels], _CLEANEST * heights)
    )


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
