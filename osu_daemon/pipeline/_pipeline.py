"""One run's way from raw spectra to results, shared by `Unmixer`, `osu unmix` and the daemon."""

import math
from dataclasses import replace
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from osu_daemon.cleaning._despike import Despiker
from osu_daemon.cleaning._signal import Signal
from osu_daemon.pipeline._library import LEAST_SIMILARITY, Library, Match
from osu_daemon.pipeline._outliers import Kind, Oddity, Probation, examine, lone_spectra
from osu_daemon.pipeline._preparation import Preparation
from osu_daemon.pipeline._references import References
from osu_daemon.unmixing._fit import Frame
from osu_daemon.unmixing._novelty import Novelty
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._paper import PaperModel
from osu_daemon.unmixing._settling import Settling
from osu_daemon.unmixing._smooth import smooth_shapes
from osu_daemon.unmixing._types import Effort, Fit, Floats, Result, UnmixingError
from osu_daemon.unmixing.anchored._model import AnchoredModel

Model = AnchoredModel | PaperModel

# With fewer channels, an outlier cannot be told from a compound.
_FEWEST_CHANNELS = 32
# A spectrum teaches nothing if more than this share of it is clipped.
_MOST_CLIPPED = 0.5
_NONE = Effort.NONE


class Names(NamedTuple):
    """For each component: its name, its best match's similarity, and its best matches."""

    names: list[str]
    similarities: list[float | None]
    matches: list[list[Match]]


class Explained(NamedTuple):
    """A spectrum as cleaned [L], the model's fit to it, and that fit's background."""

    values: Floats
    fit: Floats
    background: Floats
    result: Result


class Pipeline:
    """Takes checked spectra of `channels` values. Each goes through `measure`, then `learn`.

    The two are apart because a spectrum's concentrations depend only on the spectra before it: the
    daemon publishes them without waiting for the model update.

    Attributes:
        warnings: Each library entry that cannot be used on this axis, and why.
    """

    def __init__(
        self,
        options: Options,
        channels: int,
        axis: Floats | None = None,
        references: References | None = None,
    ) -> None:
        references = references or References()
        self.options = options
        self._prepare = Preparation(options, references, axis, channels)
        self.kept = self._prepare.kept
        self.known_names = [entry.name for entry in references.known]
        library = references.library
        self._library = Library(library, axis, channels, self.kept) if library else None
        self.warnings = self._library.left_out if self._library else []
        self._despiker = Despiker(len(self.kept)) if options.despikes else None
        self._screens = options.method == "anchored" and len(self.kept) >= _FEWEST_CHANNELS
        self._smooth = smooth_shapes(self.kept.astype(float), options.background_pieces)
        self._probation = Probation()
        self._warmup: list[Floats] = []
        self._count = 0
        self._model: Model | None = None
        self._novelty: Novelty
        self._settling: Settling
        self._lessons: list[tuple[Floats, Fit | None, bool]] = []

    @property
    def ready(self) -> bool:
        return self._model is not None

    @property
    def model(self) -> Model:
        if self._model is None:
            raise UnmixingError(
                f"there is no model yet: {len(self._warmup)} of {self.options.warmup_length} "
                "warm-up spectra are in; add more, or call finish() to solve from these"
            )
        return self._model

    @property
    def starts_next(self) -> bool:
        """Whether the next spectrum ends the warm-up."""
        return self._model is None and len(self._warmup) + 1 >= self.options.warmup_length

    @property
    def waiting(self) -> bool:
        """Whether `measure` would have to wait for an anchor."""
        return isinstance(self._model, AnchoredModel) and self._model.waiting

    @property
    def settled(self) -> bool:
        return self.ready and self._settling.settled

    @property
    def too_few_components(self) -> bool:
        """Whether a further compound was seen, for which there is no component."""
        return self._model is not None and self._model.surplus

    @property
    def bad_channels(self) -> list[int]:
        """Among the kept channels, those found bad."""
        return self._prepare.detector.bad_channels

    @property
    def state(self) -> Any:
        """All that has been learned, for a checkpoint. None in the warm-up or during an anchor."""
        if self._model is None or self._model.busy:
            return None
        cleaning = (self._prepare.detector, self._despiker, self._probation)
        return (self._model, self._count, self._novelty, self._settling, cleaning)

    @state.setter
    def state(self, state: Any) -> None:
        self._model, self._count, self._novelty, self._settling, cleaning = state
        self._prepare.detector, self._despiker, self._probation = cleaning

    def names(self) -> Names:
        spectra, known = self.model.pure_spectra, len(self.known_names)
        names = self.known_names + [f"component {k + 1}" for k in range(known, len(spectra))]
        found = Names(names, [None] * len(names), [[] for _ in names])
        for k in range(known, len(spectra)):
            if self._library and spectra[k].any():
                found.matches[k] = self._library.matches(spectra[k])
                best, similarity = found.matches[k][0]
                found.similarities[k] = similarity
                names[k] = best if similarity >= LEAST_SIMILARITY else names[k]
        return found

    def measure(self, spectrum: Floats) -> list[Result]:
        """Results that are due, oldest first: none in the warm-up, all at its end, then one."""
        model = self._model
        self._count += 1
        if model is None:
            starts = self.starts_next
            self._warmup = [*self._warmup, spectrum]  # a copy of the pipeline shares the old list
            return self._start() if starts else []
        model.catch_up()
        signal = self._prepare(spectrum, remember=True)
        if self._despiker:
            self._despiker.directions = model.directions
            self._despiker(signal)
        return [_result(self._consider(signal, self._count), signal.flags)]

    def learn(self, effort: Effort = Effort.FULL) -> None:
        """Update the model with the spectrum last measured, and any that it bore out."""
        lessons, self._lessons, model = self._lessons, [], self._model
        if model is None or effort is _NONE:
            return
        model.gaps = self._prepare.detector.gaps
        for spectrum, fit, novel in lessons:
            # A fit holds for one model only, and each lesson may change it.
            model.learn(spectrum, fit or model.fit(spectrum), novel, effort)
            if self._settling.tick(novel):
                self._settling.look(model.pure_spectra, novel)

    def preview(self, spectrum: Floats) -> Result:
        """The result of a spectrum that will be measured later. Nothing is learned from it yet."""
        model, signal = self.model, self._clean(spectrum)
        if signal.unsaturated is not None:
            return _result(
                model.fit(signal.values, model.frame.on(signal.unsaturated)), signal.flags
            )
        fit = model.fit(signal.values)
        novel = self._novelty.is_novel(fit.unexplained, fit.norm)
        return _result(fit, signal.flags + ("novel",) * novel)

    def wind_up(self) -> bool:
        """Work towards `finish` without waiting, and say whether that is now quick."""
        if isinstance(self._model, AnchoredModel):
            self._model.wind_up()
            return not self._model.busy
        return True

    def finish(self) -> list[Result]:
        """End the run, and return the results still owed."""
        if self._model is not None:
            self._model.finish()
            return []
        count, needed = len(self._warmup), self.options.least - len(self.known_names)
        if count < max(needed, 1):
            raise too_short(count, max(needed, 1))
        return self._start()

    def solve(self, spectrum: Floats) -> Result:
        """A spectrum's result under the current model, which stays as it is."""
        signal = self._clean(spectrum)
        return _result(self._settle(signal)[0], signal.flags)

    def explain(self, spectrum: Floats) -> Explained:
        """`solve`, with the curves. With `baseline`, the background is gone from both."""
        signal = self._clean(spectrum)
        fit, frame = self._settle(signal)
        background = frame.background(fit)
        bands = fit.scale * fit.shares @ self.model.pure_spectra
        result = _result(fit, signal.flags)
        if self.options.baseline:
            return Explained(signal.values - background, bands, 0 * background, result)
        return Explained(signal.values, bands + background, background, result)

    def _clean(self, spectrum: Floats) -> Signal:
        signal = self._prepare(spectrum)
        if self._despiker:
            self._despiker.directions = self.model.directions
            self._despiker(signal, remember=False)
        return signal

    def _consider(self, signal: Signal, count: int) -> Fit:
        """Fit spectrum number `count` of the stream, and decide what to learn from it."""
        model, values = self.model, signal.values
        if signal.unsaturated is None:
            fit = lesson = model.fit(values)
        else:
            fit = model.fit(values, model.frame.on(signal.unsaturated))
            if not self._screens or 1 - signal.unsaturated.mean() > _MOST_CLIPPED:
                return fit
            values = _unclipped(signal, fit.scale * fit.shares @ model.pure_spectra)
            lesson = model.fit(values)
        if not lesson.norm:
            return fit
        novel = self._novelty.judge(lesson.unexplained, lesson.norm)
        if novel:
            signal.flags += ("novel",)
        if not model.can_learn_from(values):
            signal.flags += ("weak",)
        elif not (novel and self._screens):
            self._lessons = [(values, lesson, novel)]
        else:
            oddity = self._examine(values)
            if (
                oddity.kind is Kind.BANDS
                and "spike" in signal.flags
                and self.options.finds_background
            ):
                oddity = replace(oddity, kind=Kind.OTHER)  # they may be what is left of the rays
            self._lessons = [
                (one, None, True) for one in self._probation.admit(values, oddity, count)
            ]
            if not self._lessons:
                signal.flags += ("outlier",)
                return self._fit_despite(oddity, signal, fit)[0]
        return fit

    def _settle(self, signal: Signal) -> tuple[Fit, Frame]:
        """Fit a spectrum that will not come again. What the model has not learned is a fault."""
        model, clipped = self.model, signal.unsaturated is not None
        frame = model.frame if signal.unsaturated is None else model.frame.on(signal.unsaturated)
        fit = model.fit(signal.values, frame)
        if clipped or not (self._screens and self._novelty.is_novel(fit.unexplained, fit.norm)):
            return fit, frame
        oddity = self._examine(signal.values)
        if oddity.patched is not None:
            signal.values = oddity.patched
            signal.flags = tuple(dict.fromkeys((*signal.flags, "spike")))
        elif oddity.kind is not Kind.BANDS:
            signal.flags += ("outlier",)
        return self._fit_despite(oddity, signal, fit)

    def _examine(self, values: Floats) -> Oddity:
        model = self.model
        oddity = examine(values, model.directions, self._smooth, model.frame.gain)
        keeps_rays = oddity.kind is Kind.RAY and not self._despiker
        # Data that are not Raman spectra may have compounds of any shape.
        any_shape = oddity.kind is not Kind.RAY and not self.options.finds_background
        return Oddity(Kind.BANDS, oddity.unexplained) if keeps_rays or any_shape else oddity

    def _fit_despite(self, oddity: Oddity, signal: Signal, fit: Fit) -> tuple[Fit, Frame]:
        """A ray or a glow must not count towards the compounds that lie under it."""
        model = self.model
        frame = model.frame if signal.unsaturated is None else model.frame.on(signal.unsaturated)
        if oddity.patched is not None:
            return model.fit(oddity.patched, frame), frame
        if oddity.kind is Kind.GLOW:
            frame = frame.under(self._smooth)
            return model.fit(signal.values, frame), frame
        return fit, frame

    def _start(self) -> list[Result]:
        spectra, self._warmup, options = self._warmup, [], self.options
        signals = self._prepare.warm_up(spectra)
        usable = [signal for signal in signals if signal.values.any()]
        unsaturated = [signal for signal in usable if signal.unsaturated is None]
        first = unsaturated if len(unsaturated) >= options.least else usable
        if not first or max(np.abs(signal.values).max() for signal in first) < 1e-100:
            raise UnmixingError("cleaning left nothing of the first spectra; check its settings")
        if self._despiker:
            self._despiker.warm_up(first, min(options.limit + 1, max(len(first) // 3, 1)))
        values = np.array([signal.values for signal in first])
        lone = lone_spectra(values) if self._screens else np.zeros(len(first), dtype=bool)
        model = self._model = self._first_model(values[~lone])
        fits = [model.fit(spectrum) for spectrum in values[~lone]]
        self._novelty = Novelty([fit.unexplained for fit in fits], [fit.norm for fit in fits])
        self._settling = Settling(len(fits))

        # The first model leaves out what might spoil it. Now that can be judged like any other.
        learned = {id(signal) for signal, alone in zip(first, lone, strict=True) if not alone}
        for count, signal in enumerate(signals, 1):
            if id(signal) not in learned:
                model.catch_up()
                self._consider(replace(signal), count)
                self.learn()
        model.finish()
        return [_result(self._settle(one)[0], ("warmup", *one.flags)) for one in signals]

    def _first_model(self, spectra: Floats) -> Model:
        if self.options.method == "paper":
            return PaperModel(spectra, self.options)
        known, gaps = self._prepare.known, self._prepare.detector.gaps
        return AnchoredModel(spectra, known, self.kept.astype(float), gaps, self.options)


def _unclipped(signal: Signal, bands: Floats) -> Floats:
    """The spectrum with its clipped tops rebuilt from the fitted `bands`, to learn from."""
    there = np.flatnonzero(np.asarray(signal.unsaturated))
    rest = np.interp(np.arange(len(bands)), there, (signal.values - bands)[there])
    return np.where(
        np.asarray(signal.unsaturated), signal.values, np.maximum(bands + rest, signal.values)
    )


def too_short(count: int, needed: int) -> UnmixingError:
    return UnmixingError(
        f"{count} usable spectra are too few to find {needed} components; "
        f"measure at least {needed}, or lower the number of components"
    )


def _result(fit: Fit, flags: tuple[str, ...]) -> Result:
    residual = math.sqrt(fit.squared_residual) / fit.norm if fit.norm else 0.0
    flags = flags if fit.scale else (*flags, "no_signal")
    return Result(fit.shares, fit.scale, residual, flags, fit.errors, fit.background)


def compile_kernels(options: Options, every: bool = False) -> None:
    """Run a small made-up stream, so that no real spectrum waits for the compiler.

    With `every`, it uses those of other settings too, since a run may be solved again.
    """
    _rehearse("auto", options.baseline)
    if every or options.closure or not options.finds_background:
        _rehearse("off", options.baseline)


@cache
def _rehearse(background: Literal["auto", "off"], baseline: bool) -> None:
    rng = np.random.default_rng(0)
    bands = np.exp(-(((np.arange(64) - np.array([[20], [44]])) / 2) ** 2))
    spectra = 100 * rng.dirichlet([1, 1], 36) @ bands + rng.random((36, 64))
    spectra[33, 32] = 1000
    pipeline = Pipeline(Options(components=2, background=background, baseline=baseline), 64)
    for spectrum in spectra:
        pipeline.measure(spectrum)
        pipeline.learn()
    pipeline.finish()
