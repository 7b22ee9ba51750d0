"""A stored run as arrays, whether or not the daemon is still at it."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from osu_daemon.files._found import only_found
from osu_daemon.journal._folder import open_stored
from osu_daemon.journal._listing import measured
from osu_daemon.journal._reading import Journal
from osu_daemon.journal._records import Bundle, JournalError, RunRecord, SetupRecord
from osu_daemon.journal._spool import Spool
from osu_daemon.service._names import GivenNames
from osu_daemon.unmixing._types import UnmixingError


def stored_run(
    folder: Path, name: str | int | None, progress: Callable[[int, int], None], raw: bool = True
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
            result |= _filled_map(journal, record, result | arrays)
        except (UnmixingError, JournalError) as error:
            return {"axis": arrays["raw_axis"]} | arrays, str(error)
        given = GivenNames.stored(journal, record.number)
    names = given.over(result["names"].tolist(), result["pure_spectra"], result["axis"])
    return result | arrays | {"names": np.array(names)}, None


def result_file(folder: Path, number: int) -> bytes:
    """The run as an .npz file, without its raw spectra."""
    arrays, problem = stored_run(folder, number, lambda *_: None, raw=False)
    if problem:
        raise JournalError(f"the run has no results: {problem}")
    present = {name: value for name, value in only_found(arrays).items() if value is not None}
    np.savez(file := io.BytesIO(), **present)
    return file.getvalue()


def _result_so_far(
    journal: Journal, record: RunRecord, stored: SetupRecord, reached: Callable[[int], None]
) -> Bundle:
    """As if the run ended now. Only this needs the model, which is slow to load."""
    from threadpoolctl import threadpool_limits

    from osu_daemon.pipeline._compiling import compile_kernels
    from osu_daemon.service._solver import Setup, Solver

    setup = Setup.of(stored)
    spool = Spool(partial(journal.spectra, record.number), record.counts.accepted)
    compile_kernels(setup.options)
    with threadpool_limits(1):
        solver = Solver.restored(journal, record.number, setup)
        while solver.place < spool.stored:
            reached(solver.place)
            solver.take_some(spool, spool.stored)
        solver.finish()
        return solver.result(spool, journal.flags(record.number), reached)


def _filled_map(journal: Journal, record: RunRecord, arrays: Bundle) -> Bundle:
    """The arrays that a sparse map adds."""
    if arrays["positions"] is None:
        return {}
    from osu_daemon.scanning._filled_result import with_filled
    from osu_daemon.scanning._plan import STORED_AS

    try:
        plan = journal.extra(record.number, STORED_AS)
    except JournalError:  # the positions tell the grid too
        plan = None
    return {key: value for key, value in with_filled(arrays, plan).items() if key not in arrays}
