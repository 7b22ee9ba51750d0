"""What the daemon and its journal hand each other."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from osu_daemon.pipeline._references import References
from osu_daemon.service._ledger import Counts
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats
from osu_daemon.wire._messages import Concentrations


class JournalError(ValueError):
    """The journal cannot be used. The message says why."""


class Accepted(NamedTuple):
    """A run's raw spectrum number `place`. `received_at` is on the daemon's clock."""

    place: int
    seq: int
    intensity: Floats
    time: float
    position: list[float] | None
    received_at: float


@dataclass(frozen=True)
class Setup:
    """All that a run's pipeline is built from. Solving again raises the `revision`."""

    options: Options
    references: References
    revision: int = 0
    channels: int | None = None
    axis: Floats | None = None
    axis_unit: str | None = None


@dataclass(frozen=True)
class RunRecord:
    number: int
    name: str
    started: float
    state: str
    ended: bool
    counts: Counts


@dataclass(frozen=True)
class Checkpoint:
    """A pipeline's state after `place` spectra."""

    place: int
    revision: int
    state: Any


@dataclass
class Changes:
    """What a run has to add to the journal. `setup` is None if it is there already."""

    record: RunRecord
    setup: Setup | None = None
    spectra: list[Accepted] = field(default_factory=list)
    results: list[Concentrations] = field(default_factory=list)
    checkpoint: Checkpoint | None = None
