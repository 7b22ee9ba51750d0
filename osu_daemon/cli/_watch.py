"""`osu watch`."""

import hashlib
import os
import signal
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from osu_daemon.cli._common import CommandError, Config, DataDir, InputEndpoint, note, printable
from osu_daemon.cli._flags import HINTS, INSTRUMENT, with_flags

if TYPE_CHECKING:
    from osu_daemon import Recording
    from osu_daemon._settings import Connection
    from osu_daemon.watch._record import Parcel, WatchState
    from osu_daemon.wire._resuming import ResumingPublisher


@with_flags(hints=HINTS, link=INSTRUMENT)
def watch(
    folder: Annotated[Path, Argument(help="Where the instrument's software saves its files.")],
    endpoint: InputEndpoint = None,
    pattern: Annotated[str, Option(help="Only files with such names, as in '*.txt'.")] = "*",
    settle: Annotated[
        float, Option(min=0.01, max=3600, help="Seconds that a file must rest to count as whole.")
    ] = 1.0,
    new_run: Annotated[
        bool, Option("--new-run", help="Start a new run with the files not yet sent.")
    ] = False,
    once: Annotated[bool, Option("--once", help="Send what is there, end the run, exit.")] = False,
    data_dir: DataDir = None,
    config: Config = None,
    *,
    hints: dict[str, Any],
    link: dict[str, Any],
) -> None:
    """Publish spectra as the instrument's software saves them."""
    from osu_daemon._settings import Connection, load
    from osu_daemon.files._recording import Hints
    from osu_daemon.watch._watcher import Watcher

    settings = load(Connection, config, input=endpoint, data_dir=data_dir, **link)
    if not folder.is_dir():
        raise CommandError(f"{folder} is not a folder")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        state = _open_state(stack, settings.data_dir, folder)
        sender = stack.enter_context(closing(_Sender(settings, state)))
        watcher = Watcher(
            folder,
            state,
            pattern=pattern,
            hints=Hints(**hints),
            settle=settle,
            new_run=new_run,
            clock=time.monotonic,
            warn=lambda text: note(printable(f"Warning: {text}")),
        )
        note(f"Watching {folder}. Ctrl+C leaves the run open; `osu finish` ends it.")
        for parcel, recording in watcher.unconfirmed():
            sender.send(parcel, recording, again=True)
        while True:
            for parcel, recording in watcher.poll():
                sender.send(parcel, recording, again=False)
            sender.confirm()
            if once and watcher.idle:
                sender.end_run()
                return
            time.sleep(min(settle / 4, 1.0))


def _open_state(stack: ExitStack, data_dir: Path, folder: Path) -> "WatchState":
    """It lies in the data folder, since the watched one may be read-only."""
    from filelock import FileLock, Timeout

    from osu_daemon.files._text import naming
    from osu_daemon.watch._record import WatchState

    digest = hashlib.sha256(os.fsencode(os.path.normcase(folder.resolve()))).hexdigest()[:16]
    path = data_dir / f"watch-{digest}.sqlite"
    with naming(data_dir):
        data_dir.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=0))
        except Timeout:
            raise CommandError(f"another `osu watch` is watching {folder}") from None
    return stack.enter_context(closing(WatchState(path)))


class _Sender:
    def __init__(self, settings: "Connection", state: "WatchState") -> None:
        self._settings, self._state = settings, state
        self._publisher: ResumingPublisher | None = None
        self._sending = False

    def send(self, parcel: "Parcel", recording: "Recording", again: bool) -> None:
        from osu_daemon.files._recording import send_row, usable_rows

        self._sending = True
        publisher = self._publisher_for(parcel.run)
        publisher.resume(parcel.seq, again)
        for row in usable_rows(recording.spectra[parcel.start : parcel.stop]).nonzero()[0]:
            send_row(publisher.send, recording, parcel.start + int(row))
        self._sending = False
        count = parcel.next_seq - parcel.seq
        print(printable(f"{os.fsdecode(parcel.file)}: sent {count}"), flush=True)

    def end_run(self) -> None:
        if last := self._state.last:
            self._publisher_for(last.run).resume(last.next_seq, again=False)
            self.close(end_run=True)

    def confirm(self) -> None:
        if self._publisher and self._state.unconfirmed:
            self._publisher.wait_until_stored()
        self._state.confirm()

    def close(self, end_run: bool = False) -> None:
        publisher, self._publisher = self._publisher, None
        if publisher:
            if publisher.stored and not self._sending:
                self._state.confirm()
            publisher.ends_run = end_run
            publisher.close()

    def _publisher_for(self, run: str) -> "ResumingPublisher":
        from osu_daemon.wire._resuming import ResumingPublisher

        if self._publisher and self._publisher.run != run:
            self._publisher.wait_until_stored()
            self.close(end_run=True)
        axis, unit = self._state.axes[run]
        options = self._settings.publisher_options | {"axis": axis, "axis_unit": unit}
        self._publisher = self._publisher or ResumingPublisher(run=run, **options)
        return self._publisher
