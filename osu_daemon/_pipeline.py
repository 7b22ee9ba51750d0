"""One run's way from raw spectra to results, shared by `Unmixer` and the daemon."""

import math

import numpy as np

from osu_daemon.unmixing._concentrations import fit_spectrum
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._paper import PaperModel
from osu_daemon.unmixing._types import Effort, Floats, Result, UnmixingError


class Pipeline:
    """Takes checked spectra. Each goes through `measure`, then `learn`.

    The two are apart because a spectrum's concentrations depend only on the spectra before it: the
    daemon publishes them without waiting for the model update.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self._warmup: list[Floats] = []
        self._model: PaperModel | None = None
        self._unlearned: Floats | None = None

    @property
    def ready(self) -> bool:
        return self._model is not None

    @property
    def pure_spectra(self) -> Floats:
        return self._started().pure_spectra

    def measure(self, spectrum: Floats) -> list[Result]:
        """Results that are due, oldest first: none in the warm-up, all at its end, then one."""
        if self._model is None:
            self._warmup.append(spectrum)
            return self._start() if len(self._warmup) >= self.options.warmup_length else []
        if not self._model.can_learn_from(spectrum):
            return [self.solve(spectrum, "weak")]
        self._unlearned = spectrum
        return [self.solve(spectrum)]

    def learn(self, effort: Effort = Effort.FULL) -> None:
        """Update the model with the spectrum last measured."""
        spectrum, self._unlearned = self._unlearned, None
        if spectrum is not None and effort is not Effort.NONE:
            self._started().learn(spectrum, effort)

    def finish(self) -> list[Result]:
        """End the run, and return the results still owed."""
        if self._model is not None:
            return []
        count, components = len(self._warmup), self.options.components
        if count < components:
            raise UnmixingError(
                f"{count} usable spectra cannot be unmixed into {components} components; "
                f"measure at least {components}, or lower the number of components"
            )
        return self._start()

    def solve(self, spectrum: Floats, *flags: str) -> Result:
        """A spectrum's result under the current pure spectra, which it leaves as they are."""
        closure = self.options.closure
        amounts, squared_residual = fit_spectrum(self.pure_spectra, spectrum, closure)
        residual = math.sqrt(squared_residual / (spectrum @ spectrum))
        scale = 1.0 if closure else float(amounts.sum())
        if scale == 0:
            equal = np.full(len(amounts), 1 / len(amounts))
            return Result(equal, 0.0, residual, (*flags, "no_signal"))
        return Result(amounts / scale, scale, residual, flags)

    def _start(self) -> list[Result]:
        self._model = PaperModel(np.array(self._warmup), self.options)
        first_spectra, self._warmup = self._warmup, []
        return [self.solve(spectrum, "warmup") for spectrum in first_spectra]

    def _started(self) -> PaperModel:
        if self._model is None:
            raise UnmixingError(
                f"there is no model yet: {len(self._warmup)} of {self.options.warmup_length} "
                "warm-up spectra are in; add more, or call finish() to solve from these"
            )
        return self._model


def compile_kernels(options: Options) -> None:
    """Run a small made-up stream, so that no real spectrum waits for the compiler."""
    rng = np.random.default_rng(0)
    pipeline = Pipeline(Options(components=2, method=options.method, closure=options.closure))
    for spectrum in rng.dirichlet([1, 1], 40) @ rng.random((2, 32)):
        pipeline.measure(spectrum)
        pipeline.learn()
    pipeline.finish()
