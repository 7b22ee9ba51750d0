"""A publisher for a source that keeps its own record, and goes on with a run after a restart."""

import math
from typing import Any

from osu_daemon.wire._outbox import Letter
from osu_daemon.wire._publisher import Publisher

_RECEIPT_SECONDS = 0.3


class ResumingPublisher(Publisher):
    """Closing it leaves the run open, unless `ends_run` is set."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, timeout=None, **options)
        self.ends_run = False
        self._again = False
        self._patience = _RECEIPT_SECONDS

    def resume(self, seq: int, again: bool) -> None:
        """Number the next spectrum `seq`. `again` says that it may have been sent before."""
        self._count, self._again = seq, again

    def wait_until_stored(self) -> None:
        """A listener that sends no receipts is taken to have whatever was sent to it."""
        self.wait()
        if self._deliver(lambda: self._outbox.gets_receipts, self._patience):
            self._deliver(lambda: self.stored, math.inf)
        self._patience = 0.0

    @property
    def stored(self) -> bool:
        return not self._outbox.spectra_at_risk()

    def _post(self, letter: Letter) -> None:
        letter.sent = self._again
        super()._post(letter)

    def _end_run(self) -> None:
        self._timeout = 5.0
        if self.ends_run:
            super()._end_run()
