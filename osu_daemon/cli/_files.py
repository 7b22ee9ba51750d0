"""`osu unmix` and `osu convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from osu_daemon.cli._common import (
    Closure,
    Components,
    Config,
    DecimalOption,
    File,
    Force,
    LayoutOption,
    Method,
    note,
    progress_bar,
    read_file,
)


def unmix(
    file: File,
    out: Annotated[Path, Option(help="The .npz file to write.")],
    components: Components = None,
    method: Method = None,
    closure: Closure = None,
    config: Config = None,
    layout: LayoutOption = None,
    decimal: DecimalOption = None,
    force: Force = False,
) -> None:
    """Unmix a recording, with the same numbers as the daemon."""
    from osu_daemon.files._write import check_target, description, write
    from osu_daemon.service._settings import Settings, load

    settings = load(Settings, config, components=components, method=method, closure=closure)
    check_target(out, force)
    recording = read_file(file, layout, decimal)
    from osu_daemon._batch import unmix_all

    with progress_bar() as progress:
        task = progress.add_task("Unmixing", total=len(recording.spectra))
        batch = unmix_all(recording.spectra, settings, lambda: progress.advance(task))
    if batch.skipped:
        row, cause = next(iter(batch.skipped.items()))
        note(
            f"Warning: skipped {len(batch.skipped)} spectra; the first is number {row + 1}: {cause}"
        )
    write(out, batch.arrays | description(recording), force)
    print(f"Wrote {out}. The median relative residual is {batch.median_residual:.3g}.")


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
