"""The unmixing as a library: no sockets, and the same numbers as the daemon."""

from typing import Any

from numpy.typing import ArrayLike
from pydantic import ValidationError

from osu_daemon._pipeline import Pipeline
from osu_daemon.unmixing._checks import checked
from osu_daemon.unmixing._options import Options, explain
from osu_daemon.unmixing._types import Floats, Result, UnmixingError


class Unmixer:
    """Learns pure spectra from a stream of mixtures, one spectrum at a time.

    Args:
        components: The number of pure spectra, K, from 1 to 32.
        method: "paper" is KF-OSU as published.
        closure: True if every spectrum is a mixture at one fixed brightness. Otherwise brightness
            is free, the pure spectra have equal area, and concentrations are shares of the signal.
        **settings: The other unmixing settings of docs/settings.md.
    """

    def __init__(
        self, components: int, method: str = "paper", closure: bool = False, **settings: Any
    ) -> None:
        given = {"components": components, "method": method, "closure": closure, **settings}
        try:
            self._options = Options.model_validate(given)
        except ValidationError as error:
            raise UnmixingError(explain(error, Options.model_fields)) from None
        self._pipeline = Pipeline(self._options)
        self._channels: int | None = None

    @property
    def ready(self) -> bool:
        """Whether the warm-up is over, so that there are pure spectra."""
        return self._pipeline.ready

    @property
    def pure_spectra(self) -> Floats:
        """A copy of the current estimate [K, L]. Raises `UnmixingError` until `ready`."""
        return self._pipeline.pure_spectra.copy()

    def update(self, spectrum: ArrayLike) -> Result | None:
        """Learn from a spectrum [L] and return its result, or None during the warm-up."""
        values = checked(spectrum, self._options.components, self._channels)
        self._channels = len(values)
        results = self._pipeline.measure(values)
        self._pipeline.learn()
        return results[-1] if results else None

    def solve(self, spectrum: ArrayLike) -> Result:
        """The result of a spectrum [L] under the current pure spectra, without learning from it."""
        return self._pipeline.solve(checked(spectrum, self._options.components, self._channels))

    def finish(self) -> None:
        """Say that the stream has ended. A warm-up that was cut short is solved as it stands."""
        self._pipeline.finish()
