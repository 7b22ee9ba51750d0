"""A stored run as arrays, whether or not the daemon is still at it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from osu_daemon.pipeline._pipeline import compile_kernels
from osu_daemon.pipeline._whole_recording import final_results
from osu_daemon.service._journal import Journal, check_version
from osu_daemon.service._solver import Solver
from osu_daemon.service._spool import Spool
from osu_daemon.unmixing._types import Floats, UnmixingError


def stored_run(
    folder: Path, name: str | None, progress: Callable[[int, int], None], raw: bool = True
) -> tuple[dict[str, Any], str | None]:
    """The run's arrays, with its `raw` spectra. If it cannot be unmixed, only those, and why."""
    check_version(folder)
    with Journal(folder) as journal:
        record = journal.find(name)
        setup, count = journal.setup(record.number), record.counts.accepted
        spool = Spool(partial(journal.spectra, record.number), count)
        flags = journal.flags(record.number)
        spectra = np.empty((count if raw else 0, setup.channels or 0))
        about = np.full((count, 5), np.nan)

        def row_at(place: int) -> tuple[Floats, list[str]]:
            spectrum = spool.get(place)
            if np.isnan(about[place, 0]):
                progress(place + 1, count)
            known = (spectrum.seq, spectrum.time, *(spectrum.position or ()))
            about[place, : len(known)] = known
            spectra[place : place + 1] = spectrum.intensity
            return spectrum.intensity, flags.get(place, [])

        axis = np.arange(float(setup.channels or 0)) if setup.axis is None else setup.axis
        arrays, problem = {"axis": axis}, None
        compile_kernels(setup.options)
        with threadpool_limits(1):
            try:
                solver = Solver.restored(journal, record.number, setup)
                while solver.place < count:
                    solver.take(spool.get(solver.place))
                solver.finish()
            except UnmixingError as error:
                problem = str(error)
                for place in range(count):
                    row_at(place)
            else:
                arrays = final_results(solver.pipeline, row_at, count)
                arrays["axis"] = axis[solver.pipeline.kept]
    width = int(np.isfinite(about[:, 2:]).any(axis=0).sum())
    return arrays | {
        "run": record.name,
        "spectra": spectra if raw else None,
        "raw_axis": axis,
        "axis_unit": "channel" if setup.axis is None else setup.axis_unit or "",
        "seq": about[:, 0].astype(np.int64),
        "times": about[:, 1],
        "positions": about[:, 2 : 2 + width] if width else None,
    }, problem
