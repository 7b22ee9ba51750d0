"""`osu unmix`, `osu export` and `osu convert`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from osu_daemon.cli._common import (
    Config,
    DataDir,
    File,
    Force,
    Out,
    RunOption,
    note,
    printable,
    progress_bar,
    read_file,
)
from osu_daemon.cli._flags import HINTS, UNMIXING, with_flags


@with_flags(flags=UNMIXING, hints=HINTS)
def unmix(
    file: File,
    out: Out,
    config: Config = None,
    force: Force = False,
    *,
    flags: dict[str, Any],
    hints: dict[str, Any],
) -> None:
    """Unmix a recording, with the same numbers as the daemon."""
    from osu_daemon.files._write import check_target, description, write
    from osu_daemon.service._settings import Settings, load

    settings = load(Settings, config, **flags)
    check_target(out, force)
    recording = read_file(file, hints)
    from osu_daemon._batch import unmix_all
    from osu_daemon._references import load_references

    references = load_references(settings)
    for warning in references.warnings:
        note(f"Warning: {warning}")
    with progress_bar() as progress:
        task = progress.add_task("Unmixing", total=len(recording.spectra))
        batch = unmix_all(recording, settings, references, lambda: progress.advance(task))
    if batch.skipped:
        row, cause = next(iter(batch.skipped.items()))
        note(
            f"Warning: skipped {len(batch.skipped)} spectra; the first is number {row + 1}: {cause}"
        )
    if batch.pipeline.too_few_components:
        note(f"Note: the data clearly hold more than {settings.components} components.")
    write(out, description(recording) | batch.arrays, force)
    names = ", ".join(batch.arrays["names"][batch.arrays["active"]]) or "no components"
    print(printable(f"Wrote {out}, with {names}"))


def export(
    out: Out,
    run: RunOption = None,
    data_dir: DataDir = None,
    config: Config = None,
    raw: Annotated[bool, Option(help="Include the raw spectra.")] = True,
    force: Force = False,
) -> None:
    """Save a stored run, also while it is being measured."""
    from osu_daemon.files._write import check_target, write

    check_target(out, force)
    arrays = read_stored_run(config, data_dir, run, raw)
    write(out, arrays, force)
    print(printable(f"Wrote {len(arrays['seq'])} spectra of run {arrays['run']} to {out}"))


def read_stored_run(
    config: Path | None, data_dir: Path | None, run: str | None, raw: bool
) -> dict[str, Any]:
    from osu_daemon.service._export import stored_run
    from osu_daemon.service._logging import configure
    from osu_daemon.service._settings import Connection, load

    configure("warning")
    folder = load(Connection, config, data_dir=data_dir).data_dir
    with progress_bar() as progress:
        task = progress.add_task("Reading the run", total=None)
        arrays, problem = stored_run(
            folder, run, lambda done, total: progress.update(task, completed=done, total=total), raw
        )
    if problem:
        note(f"Warning: the run has no results: {problem}")
    return arrays


@with_flags(hints=HINTS)
def convert(
    file: File,
    out: Annotated[Path, Argument(help="The file to write: .npz, .h5, .mat or .csv.")],
    force: Force = False,
    *,
    hints: dict[str, Any],
) -> None:
    """Save a recording's spectra and axis, exactly as read."""
    from osu_daemon.files._write import check_target, description, write

    check_target(out, force)
    recording = read_file(file, hints)
    write(out, {"spectra": recording.spectra, **description(recording)}, force)
    print(f"Wrote {out}")
