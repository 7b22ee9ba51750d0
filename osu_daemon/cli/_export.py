"""`osu export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from osu_daemon.cli._common import (
    Config,
    DataDir,
    Force,
    Out,
    RunOption,
    note,
    printable,
    progress_bar,
)
from osu_daemon.cli._flags import CONTROL, with_flags
from osu_daemon.cli._which_journal import JournalPlace


@with_flags(link=CONTROL)
def export(
    out: Out,
    run: RunOption = None,
    data_dir: DataDir = None,
    config: Config = None,
    raw: Annotated[bool, Option(help="Include the raw spectra.")] = True,
    force: Force = False,
    *,
    link: dict[str, Any],
) -> None:
    """Save a stored run, also while it is being measured."""
    from osu_daemon.files._write import check_target, write

    check_target(out, force)
    arrays = read_stored_run(config, data_dir, link, run, raw)
    write(out, arrays, force)
    print(printable(f"Wrote {len(arrays['seq'])} spectra of run {arrays['run']} to {out}"))


def read_stored_run(
    config: Path | None, data_dir: Path | None, link: dict[str, Any], run: str | None, raw: bool
) -> dict[str, Any]:
    from osu_daemon.files._found import only_found
    from osu_daemon.service._export import stored_run

    folder = JournalPlace(config, data_dir, link).folder()
    with progress_bar() as progress:
        task = progress.add_task("Reading the run", total=None)
        arrays, problem = stored_run(
            folder, run, lambda done, total: progress.update(task, completed=done, total=total), raw
        )
    if problem:
        note(f"Warning: the run has no results: {problem}")
    return only_found(arrays)
