"""What the daemon tells an instrument: receipts, refusals, and a call to send again.

A SUB socket can send nothing but subscriptions, so a notice is a subscription to a topic that no
message has. The daemon sends them only to an instrument that asks for receipts.
"""

from typing import NamedTuple

_LONGEST_TEXT = 300


class Receipt(NamedTuple):
    """Everything before `next_seq` is stored or refused, and if `ended`, so is the `end`.

    `refused` counts the measurement's refused spectra, in case a `Refusal` got lost. `blocks` says
    that this daemon takes blocks of spectra.
    """

    measurement: str
    next_seq: int
    ended: bool
    refused: int
    blocks: bool = True


class NamedReceipt(NamedTuple):
    """A `Receipt` by the run's name, where the sender or the daemon knows no identity."""

    run: str
    next_seq: int
    ended: bool


class Refusal(NamedTuple):
    measurement: str
    seq: int
    cause: str


class Trouble(NamedTuple):
    """Why there are no receipts."""

    measurement: str
    cause: str


class SendAgain(NamedTuple):
    """A spectrum went missing on the way, so those behind it are being ignored."""

    measurement: str


Notice = Receipt | NamedReceipt | Refusal | Trouble | SendAgain


def topic_of(notice: Notice) -> bytes:
    match notice:
        case Receipt(measurement, next_seq, ended, refused, blocks):
            text = f"receipt {measurement} {next_seq} {ended:d} {refused}" + " blocks" * blocks
        case NamedReceipt(run, next_seq, ended):
            text = f"stored {next_seq} {ended:d} {run}"
        case Refusal(measurement, seq, cause):
            text = f"refused {measurement} {seq} {cause[:_LONGEST_TEXT]}"
        case Trouble(measurement, cause):
            text = f"trouble {measurement} {cause[:_LONGEST_TEXT]}"
        case SendAgain(measurement):
            text = f"again {measurement}"
    return b"\0" + text.encode(errors="replace")


def parse_notice(topic: bytes) -> Notice | None:
    """None for anything else, which includes the notices of a later release."""
    try:
        match topic.decode().split(" "):
            case ["\0receipt", measurement, next_seq, ended, refused, *more]:
                counts = (int(next_seq), ended == "1", int(refused))
                return Receipt(measurement, *counts, "blocks" in more)
            case ["\0stored", next_seq, ended, *run]:
                return NamedReceipt(" ".join(run), int(next_seq), ended == "1")
            case ["\0refused", measurement, seq, *cause]:
                return Refusal(measurement, int(seq), " ".join(cause))
            case ["\0trouble", measurement, *cause]:
                return Trouble(measurement, " ".join(cause))
            case ["\0again", measurement, *_]:
                return SendAgain(measurement)
    except ValueError:
        pass
    return None
