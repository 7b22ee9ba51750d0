"""A pipeline and its place in a run."""

from collections import deque

from osu_daemon.pipeline._pipeline import Pipeline, too_short
from osu_daemon.service import _snapshots
from osu_daemon.service._journal import Journal
from osu_daemon.service._logging import log
from osu_daemon.service._records import Accepted, Checkpoint, JournalError, Setup
from osu_daemon.unmixing._types import Result

Answers = list[tuple[Accepted, Result]]


class Solver:
    """`place` spectra have gone into it."""

    def __init__(self, setup: Setup) -> None:
        if setup.channels is None:
            raise too_short(0, setup.options.components)
        self.setup = setup
        self.pipeline = Pipeline(setup.options, setup.channels, setup.axis, setup.references)
        self.place = 0
        self._waiting: deque[Accepted] = deque()

    @classmethod
    def restored(cls, journal: Journal, run: int, setup: Setup) -> "Solver":
        """From the newest sound checkpoint, or else from the start of the run."""
        solver = cls(setup)
        for place in journal.checkpoint_places(run):
            try:
                solver.pipeline.state = journal.snapshot(run, place, setup.options)
            except JournalError as error:
                log.warning("damaged checkpoint; rebuilding from the spectra", cause=str(error))
            else:
                solver.place = place
                break
        return solver

    def measure(self, spectrum: Accepted) -> Answers:
        self.place += 1
        self._waiting.append(spectrum)
        return self._paired(self.pipeline.measure(spectrum.intensity))

    def take(self, spectrum: Accepted) -> None:
        """Learn from a spectrum that has had its answer already."""
        self.measure(spectrum)
        self.pipeline.learn()

    def finish(self) -> Answers:
        return self._paired(self.pipeline.finish())

    def checkpoint(self) -> Checkpoint | None:
        """None in the warm-up or in the middle of an anchor."""
        state = self.pipeline.state
        return state and Checkpoint(self.place, self.setup.revision, _snapshots.capture(state))

    def _paired(self, results: list[Result]) -> Answers:
        return [(self._waiting.popleft(), result) for result in results]
