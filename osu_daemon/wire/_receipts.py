"""Receipts, by which the daemon tells an instrument what it has stored.

A SUB socket can send nothing but subscriptions, so a receipt is a subscription to a topic that no
message has. The daemon sends them only to an instrument that asks.
"""

from typing import NamedTuple

_PREFIX = b"\0stored "


class Receipt(NamedTuple):
    """Everything in `run` before `next_seq` is dealt with, and if `ended`, its `end` too."""

    run: str
    next_seq: int
    ended: bool

    def topic(self) -> bytes:
        return _PREFIX + f"{self.next_seq} {self.ended:d} {self.run}".encode()


def parse_receipt(topic: bytes) -> Receipt | None:
    if not topic.startswith(_PREFIX):
        return None
    try:
        next_seq, ended, run = topic.removeprefix(_PREFIX).decode().split(" ", 2)
        return Receipt(run, int(next_seq), ended == "1")
    except ValueError:
        return None
