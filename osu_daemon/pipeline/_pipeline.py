"""One run's way from raw spectra to results, shared by `Unmixer`, `osu unmix` and the daemon."""

import math
from typing import Any

import numpy as np

from osu_daemon.cleaning._despike import Despiker
from osu_daemon.cleaning._signal import Signal
from osu_daemon.pipeline._preparation import Preparation
from osu_daemon.pipeline._references import Library, References
from osu_daemon.unmixing._novelty import Novelty
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._paper import PaperModel
from osu_daemon.unmixing._settling import Settling
from osu_daemon.unmixing._types import Effort, Fit, Floats, Result, UnmixingError
from osu_daemon.unmixing.anchored._model import AnchoredModel

Model = AnchoredModel | PaperModel

# A direction this many times clearer than a component need be shows that K is too small.
_CLEARLY = 4.0
_NONE = Effort.NONE


class Pipeline:
    """Takes checked spectra of `channels` values. Each goes through `measure`, then `learn`.

    The two are apart because a spectrum's concentrations depend only on the spectra before it: the
    daemon publishes them without waiting for the model update.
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
        self._despiker = Despiker(len(self.kept)) if options.despikes else None
        self._warmup: list[Signal] = []
        self._model: Model | None = None
        self._novelty: Novelty
        self._settling: Settling
        self._unlearned: tuple[Floats, Fit, bool] | None = None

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
    def settled(self) -> bool:
        return self.ready and self._settling.settled

    @property
    def too_few_components(self) -> bool:
        """Whether the data clearly hold more compounds than there are components."""
        survey = self._model and self._model.survey
        if not survey or min(survey.count, len(self.kept)) < 3 * len(survey.directions):
            return False
        return len(self.known_names) + survey.clear(_CLEARLY) > self.options.components

    @property
    def state(self) -> Any:
        """All that has been learned, for a checkpoint. None in the warm-up or during an anchor."""
        if self._model is None or self._model.busy:
            return None
        return (self._model, self._despiker, self._novelty, self._settling)

    @state.setter
    def state(self, state: Any) -> None:
        self._model, self._despiker, self._novelty, self._settling = state

    def names(self) -> tuple[list[str], list[float | None]]:
        """Each component's name, and the similarity of its best match in the library."""
        spectra, known = self.model.pure_spectra, len(self.known_names)
        names = self.known_names + [f"component {k + 1}" for k in range(known, len(spectra))]
        similarities: list[float | None] = [None] * len(names)
        for k, (name, value) in enumerate(self._library.match(spectra) if self._library else []):
            if k >= known and spectra[k].any():
                names[k], similarities[k] = name or names[k], value
        return names, similarities

    def measure(self, spectrum: Floats) -> list[Result]:
        """Results that are due, oldest first: none in the warm-up, all at its end, then one."""
        signal, model = self._prepare(spectrum), self._model
        if model is None:
            self._warmup.append(signal)
            return self._start() if len(self._warmup) >= self.options.warmup_length else []
        if self._despiker:
            self._despiker.directions = model.directions
            self._despiker(signal)
        fit = model.fit(signal.values, signal.unsaturated)
        if signal.unsaturated is None and fit.norm:
            novel = self._novelty.judge(fit.squared_residual, fit.norm)
            if novel:
                signal.flags += ("novel",)
            if not model.can_learn_from(signal.values):
                signal.flags += ("weak",)
            elif signal.trusted is None:
                self._unlearned = (signal.values, fit, novel)
            else:
                self._unlearned = (signal.trusted, model.fit(signal.trusted), False)
        return [_result(fit, signal.flags)]

    def learn(self, effort: Effort = Effort.FULL) -> None:
        """Update the model with the spectrum last measured."""
        lesson, self._unlearned = self._unlearned, None
        if lesson is not None and self._model and effort is not _NONE:
            spectrum, fit, novel = lesson
            self._model.learn(spectrum, fit, novel, effort)
            if self._settling.tick(novel):
                self._settling.look(self._model.pure_spectra, novel)

    def finish(self) -> list[Result]:
        """End the run, and return the results still owed."""
        if self._model is not None:
            self._model.finish()
            return []
        count, needed = len(self._warmup), self.options.components - len(self.known_names)
        if count < max(needed, 1):
            raise too_short(count, max(needed, 1))
        return self._start()

    def clean(self, spectrum: Floats) -> Signal:
        """A spectrum as the current model would see it."""
        signal = self._prepare(spectrum)
        if self._despiker:
            self._despiker.directions = self.model.directions
            self._despiker(signal, remember=False)
        return signal

    def solve(self, signal: Signal) -> Result:
        """A clean spectrum's result under the current pure spectra, which stay as they are."""
        return _result(self.model.fit(signal.values, signal.unsaturated), signal.flags)

    def _start(self) -> list[Result]:
        signals, options = self._warmup, self.options
        usable = [signal for signal in signals if signal.values.any()]
        unsaturated = [signal for signal in usable if signal.unsaturated is None]
        usable = unsaturated if len(unsaturated) >= options.components else usable
        if self._despiker and usable:
            self._despiker.warm_up(usable, min(options.components + 1, max(len(usable) // 3, 1)))
        first = np.array([s.values if s.trusted is None else s.trusted for s in usable])
        if not first.size or np.abs(first).max() < 1e-100:
            self._warmup = []
            raise UnmixingError("cleaning left nothing of the first spectra; check its settings")
        if options.method == "paper":
            self._model = PaperModel(first, options)
        else:
            self._model = AnchoredModel(first, self._prepare.known, options)
        self._warmup = []
        fits = [self._model.fit(signal.values, signal.unsaturated) for signal in signals]
        norms = [float(np.linalg.norm(signal.values)) for signal in usable]
        self._novelty = Novelty([fit.squared_residual for fit in fits], norms)
        self._settling = Settling(len(signals))
        return [
            _result(fit, ("warmup", *signal.flags))
            for fit, signal in zip(fits, signals, strict=True)
        ]


def too_short(count: int, needed: int) -> UnmixingError:
    return UnmixingError(
        f"{count} usable spectra are too few to find {needed} components; "
        f"measure at least {needed}, or lower the number of components"
    )


def _result(fit: Fit, flags: tuple[str, ...]) -> Result:
    residual = math.sqrt(fit.squared_residual) / fit.norm if fit.norm else 0.0
    flags = flags if fit.scale else (*flags, "no_signal")
    return Result(fit.shares, fit.scale, residual, flags, fit.errors)


def compile_kernels(options: Options) -> None:
    """Run a small made-up stream, so that no real spectrum waits for the compiler.

    It is `anchored`, which uses every kernel, since a run may be solved again with either method.
    """
    rng = np.random.default_rng(0)
    pipeline = Pipeline(Options(components=2, baseline=options.baseline), 64)
    spectra = rng.dirichlet([1, 1], 40) @ rng.random((2, 64))
    spectra[35, 20] = 100
    for spectrum in spectra:
        pipeline.measure(spectrum)
        pipeline.learn()
    pipeline.finish()
