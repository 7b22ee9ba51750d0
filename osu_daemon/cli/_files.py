"""`osu unmix` and `osu convert`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from osu_daemon.cli._common import (
    Config,
    DecimalOption,
    File,
    Force,
    LayoutOption,
    note,
    printable,
    progress_bar,
    read_file,
)
from osu_daemon.cli._unmixing_flags import with_unmixing_flags


@with_unmixing_flags
def unmix(
    file: File,
    out: Annotated[Path, Option(help="The .npz file to write.")],
    config: Config = None,
    layout: LayoutOption = None,
    decimal: DecimalOption = None,
    force: Force = False,
    **flags: Any,
) -> None:
    """Unmix a recording, with the same numbers as the daemon."""
    from osu_daemon.files._write import check_target, description, write
    from osu_daemon.service._settings import Settings, load

    settings = load(Settings, config, **flags)
    check_target(out, force)
    recording = read_file(file, layout, decimal)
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


def convert(
    file: File,
    out: Annotated[Path, Argument(help="The .npz file to write.")],
    layout: LayoutOption = None,
    decimal: DecimalOption = None,
    force: Force = False,
) -> None:
    """Save a recording's spectra and axis as .npz, exactly as read."""
    from osu_daemon.files._write import check_target, description, write

    check_target(out, force)
    recording = read_file(file, layout, decimal)
    write(out, {"spectra": recording.spectra, **description(recording)}, force)
    print(f"Wrote {out}")
