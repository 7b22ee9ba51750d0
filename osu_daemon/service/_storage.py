"""What of one run is in the journal, and what has yet to go there."""

from collections.abc import Callable
from dataclasses import replace

from osu_daemon.service._records import Changes, Checkpoint, RunRecord, Setup
from osu_daemon.service._spool import Reader, Spool
from osu_daemon.wire._messages import Concentrations

_BATCH_BYTES = 32 * 2**20
# While storing fails, this much is kept for a retry. Past it, the run is no longer stored.
RETRY_BYTES = 192 * 2**20


class Storage:
    def __init__(
        self,
        read: Reader,
        enabled: bool,
        stored: RunRecord | None,
        describe: Callable[[], tuple[RunRecord, Setup]],
    ) -> None:
        self.spool = Spool(read, stored.counts.accepted if stored else 0)
        self.active = enabled
        self.stored = stored
        self.checkpointed_at = 0
        self._describe = describe
        self._setup = describe()[1] if stored else None
        self._results: list[Concentrations] = []
        self._checkpoint: Checkpoint | None = None

    def add_result(self, result: Concentrations) -> None:
        if self.active:
            self._results.append(result)

    def offer(self, take: Callable[[], Checkpoint | None]) -> bool:
        """Store a checkpoint, if one can be taken now."""
        checkpoint = take() if self.active else None
        if checkpoint:
            self._checkpoint, self.checkpointed_at = checkpoint, checkpoint.place
        return checkpoint is not None

    def forget_checkpoints(self) -> None:
        self._checkpoint, self.checkpointed_at = None, 0

    def trim(self, needed_from: int) -> None:
        self.spool.trim(needed_from, self.active)

    def abandon(self) -> None:
        self.active, self._results, self._checkpoint = False, [], None

    def changes(self) -> Changes | None:
        record, setup = self._describe()
        if not self.active or not record.number:
            return None
        spectra = self.spool.unstored(_BATCH_BYTES)
        results, checkpoint = self._results.copy(), self._checkpoint
        held = self.spool.stored + len(spectra)
        if held < record.counts.accepted:
            # Only part of a backlog fits, so describe the run as it stood then.
            results = [result for result in results if result.index < held]
            then = {
                "accepted": held,
                "answered": min(record.counts.answered, held),
                "next_seq": spectra[-1].seq + 1,
            }
            counts = record.counts.model_copy(update=then)
            record, checkpoint = replace(record, state="running", ended=False, counts=counts), None
        if record == self.stored and setup is self._setup and checkpoint is None:
            return None
        return Changes(
            record, None if setup is self._setup else setup, spectra, results, checkpoint
        )

    def committed(self, changes: Changes) -> None:
        self.stored, self._setup = changes.record, changes.setup or self._setup
        self.spool.stored += len(changes.spectra)
        del self._results[: len(changes.results)]
        if self._checkpoint is changes.checkpoint:
            self._checkpoint = None
