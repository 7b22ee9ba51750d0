"""A publisher's messages, from `send` until the daemon has stored them."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from osu_daemon.wire._receipts import Receipt

_LIMIT_BYTES = 256 * 2**20
# The history for a listener that sends no receipts, and so may not be a daemon.
_UNCONFIRMED_BYTES = 32 * 2**20


@dataclass(slots=True)
class Letter:
    """`seq` is None for the end of the run."""

    topic: bytes
    fields: dict[str, Any]
    seq: int | None
    size: int
    sent: bool = False


class Outbox:
    def __init__(self) -> None:
        self.unsent: deque[Letter] = deque()
        self.unconfirmed: deque[Letter] = deque()
        self.gets_receipts = self.run_ended = False
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes > _LIMIT_BYTES

    def spectra_at_risk(self) -> int:
        queues = (self.unsent, self.unconfirmed) if self.gets_receipts else (self.unsent,)
        return sum(len(queue) - (queue[-1].seq is None) for queue in queues if queue)

    def add(self, letter: Letter) -> None:
        self.unsent.append(letter)
        self._bytes += letter.size

    def mark_sent(self) -> None:
        self.unsent[0].sent = True
        self.unconfirmed.append(self.unsent.popleft())
        while not self.gets_receipts and self.unconfirmed and self._bytes > _UNCONFIRMED_BYTES:
            self._bytes -= self.unconfirmed.popleft().size

    def rewind(self) -> None:
        """Send again whatever has no receipt."""
        self.unsent.extendleft(reversed(self.unconfirmed))
        self.unconfirmed.clear()

    def confirm(self, receipt: Receipt) -> bool:
        """Drop what a receipt covers, and say whether that was anything."""
        self.gets_receipts, self.run_ended = True, receipt.ended
        before = self._bytes
        for letters in (self.unconfirmed, self.unsent):
            while letters and letters[0].sent and _covers(receipt, letters[0]):
                self._bytes -= letters.popleft().size
        return self._bytes < before


def _covers(receipt: Receipt, letter: Letter) -> bool:
    return receipt.ended if letter.seq is None else letter.seq < receipt.next_seq
