"""A stored run as arrays, whether or not the daemon is still at it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from osu_daemon.journal._folder import open_stored
from osu_daemon.journal._listing import measured
from osu_daemon.journal._reading import Journal
from osu_daemon.journal._records import Bundle, JournalError, RunRecord, SetupRecord
from osu_daemon.journal._spool import Spool
from osu_daemon.unmixing._types import UnmixingError


def stored_run(
    folder: Path, name: str | None, progress: Callable[[int, int], None], raw: bool = True
) -> tuple[Bundle, str | None]:
    """The run's arrays, with its `raw` spectra. If it has no result, only those, and why."""
    with open_stored(folder) as journal:
        record = journal.find(name)
        setup = journal.setup(record.number, record.revision)

        def reached(place: int) -> None:
            progress(place + 1, record.counts.accepted)

        arrays = measured(journal, record, setup, raw, reached)
        try:
            result = journal.result(record) or _result_so_far(journal, record, setup, reached)
        except (UnmixingError, JournalError) as error:
            return {"axis": arrays["raw_axis"]} | arrays, str(error)
    return result | arrays, None


def _result_so_far(
    journal: Journal, record: RunRecord, stored: SetupRecord, reached: Callable[[int], None]
) -> Bundle:
    """As if the run ended now. Only this needs the model, which is slow to load."""
    from threadpoolctl import threadpool_limits

    from osu_daemon.pipeline._pipeline import compile_kernels
    from osu_daemon.service._solver import Setup, Solver

    setup = Setup.of(stored)
    spool = Spool(partial(journal.spectra, record.number), record.counts.accepted)
    compile_kernels(setup.options)
    with threadpool_limits(1):
        solver = Solver.restored(journal, record.number, setup)
        while solver.place < spool.stored:
            reached(solver.place)
            solver.take(spool.get(solver.place))
        solver.finish()
        return solver.result(spool, journal.flags(record.number), reached)
