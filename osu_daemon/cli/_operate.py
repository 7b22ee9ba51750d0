"""The commands that talk to a running daemon, and `osu keygen`."""

import json
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from osu_daemon.cli._common import (
    AsJson,
    CommandError,
    Config,
    DataDir,
    note,
    printable,
    progress_bar,
)
from osu_daemon.cli._flags import CONTROL, UNMIXING, with_flags
from osu_daemon.cli._tail import describe

if TYPE_CHECKING:
    from osu_daemon import Control

_SECONDS = 3.0


def _connect(config: Path | None, link: dict[str, Any]) -> "Control":
    from osu_daemon import Control
    from osu_daemon._settings import Connection, load

    settings = load(Connection, config, **link)
    return Control(settings.control, timeout=_SECONDS, **settings.keys)


@with_flags(link=CONTROL)
def status(as_json: AsJson = False, config: Config = None, *, link: dict[str, Any]) -> None:
    """Show the daemon's state. Exits with 1 if it does not answer, or if storing has stopped."""
    with _connect(config, link) as daemon:
        answer = daemon.status()
    print(answer.model_dump_json() if as_json else describe(answer, "\n  "))
    if answer.storage_error:
        sys.exit(1)


@with_flags(link=CONTROL)
def runs(
    data_dir: DataDir = None,
    as_json: AsJson = False,
    config: Config = None,
    *,
    link: dict[str, Any],
) -> None:
    """List the stored runs: the daemon's, or with --data-dir, those of a folder."""
    from osu_daemon._settings import Connection, load

    found = None
    if data_dir is None:
        try:
            with _connect(config, link) as daemon:
                found = daemon.runs()
        except TimeoutError:
            if "control" in link:
                raise
    if found is None:
        from osu_daemon.service._journal import Journal
        from osu_daemon.service._reports import summary

        with Journal(load(Connection, config, data_dir=data_dir).data_dir) as journal:
            note(f"From {journal.path}")
            found = [summary(run, journal.options(run.number)) for run in journal.runs()]
    if as_json:
        print(json.dumps([vars(run) for run in found]))
        return
    print(f"{'number':>6}  {'started':<17} {'state':<11}{'spectra':>9}{'missing':>9}{'K':>4}  run")
    for run in found:
        print(
            f"{run.number:>6}  {datetime.fromtimestamp(run.started):%Y-%m-%d %H:%M}  "
            f"{run.state:<11}{run.spectra:>9}{run.missing:>9}{run.components:>4}  "
            + printable(run.run)
        )


@with_flags(link=CONTROL)
def finish(config: Config = None, *, link: dict[str, Any]) -> None:
    """End the current run, for an instrument that never said so."""
    with _connect(config, link) as daemon:
        daemon.finish()
    print("The run is ending.")


@with_flags(flags=UNMIXING, link=CONTROL)
def solve(
    config: Config = None,
    wait: Annotated[bool, Option(help="Wait until the new result has taken over.")] = True,
    *,
    flags: dict[str, Any],
    link: dict[str, Any],
) -> None:
    """Solve the current run again with other settings, while spectra keep arriving."""
    import time

    for name in flags.keys() & {"known", "library", "dark"}:
        paths = [
            str(Path(p).resolve()) for p in (flags[name] if name == "known" else [flags[name]])
        ]
        flags[name] = paths if name == "known" else paths[0]
    with _connect(config, link) as daemon:
        revision = daemon.solve(**flags)
        if not wait:
            return
        with progress_bar() as progress:
            task = progress.add_task("Solving again", total=100)
            while (answer := daemon.status()).solving is not None:
                progress.update(task, completed=round(100 * answer.solving))
                time.sleep(0.1)
            progress.update(task, completed=100)
    if answer.revision < revision or answer.state == "failed":
        raise CommandError(answer.last_error or "a new run began before this one was solved")
    print(f"Solved again with {answer.components} components.")


def keygen(name: Annotated[Path, Argument(help="The files' path, without an ending.")]) -> None:
    """Make a key pair for a daemon or a client."""
    from osu_daemon.wire._keys import write_pair

    public, secret = write_pair(name)
    print(f"Wrote {public} to hand out, and {secret} to keep private.")
