"""`osu unmix` and `osu convert`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from osu_daemon.cli._common import (
    Config,
    File,
    Force,
    Out,
    note,
    printable,
    progress_bar,
    read_file,
)
from osu_daemon.cli._flags import HINTS, UNMIXING, with_flags

_MOST_LISTED = 10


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
    from osu_daemon._settings import Settings, load
    from osu_daemon.files._found import only_found
    from osu_daemon.files._write import check_target, description, write

    settings = load(Settings, config, **flags)
    check_target(out, force)
    recording = read_file(file, hints)
    from osu_daemon.pipeline._references import load_references
    from osu_daemon.pipeline._whole_recording import unmix_all

    references = load_references(settings)
    for line in references.taken:
        note(printable(line))
    for warning in references.warnings:
        note(printable(f"Warning: {warning}"))
    with progress_bar() as progress:
        task = progress.add_task("Unmixing", total=len(recording.spectra))
        batch = unmix_all(recording, settings, references, lambda: progress.advance(task))
    if batch.skipped:
        row, cause = next(iter(batch.skipped.items()))
        note(
            f"Warning: skipped {len(batch.skipped)} spectra; the first is number {row + 1}: {cause}"
        )
    for warning in batch.pipeline.warnings:
        note(printable(f"Warning: {warning}"))
    if len(bad := batch.arrays["bad_channels"]):
        places = ", ".join(f"{place:g}" for place in batch.arrays["axis"][bad[:_MOST_LISTED]])
        more = ", ..." if len(bad) > _MOST_LISTED else ""
        note(f"Note: left out {len(bad)} bad channels, at {places}{more}")
    if batch.pipeline.too_few_components:
        note(f"Note: the data hold more than {settings.limit} compounds; raise -k.")
    write(out, only_found(description(recording) | batch.arrays), force)
    names = ", ".join(batch.arrays["names"][batch.arrays["active"]]) or "no compounds"
    print(printable(f"Wrote {out}, with {names}"))


@with_flags(hints=HINTS)
def convert(
    file: File,
    out: Annotated[Path, Argument(help="The file to write: .npz, .h5, .mat, .csv or .xlsx.")],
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
