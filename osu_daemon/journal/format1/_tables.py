"""The tables of format 1, read as if they were the present ones."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import msgpack
import numpy as np
import structlog

from osu_daemon.journal._reading import Journal
from osu_daemon.journal._records import (
    FINISHED,
    Accepted,
    Answer,
    Bundle,
    Counts,
    Ending,
    JournalError,
    Labels,
    RunRecord,
    SetupRecord,
)
from osu_daemon.journal._schema import explained
from osu_daemon.journal._spool import Spool

# A run's reference spectra are its snapshot at this place. The others are checkpoints.
_REFERENCES = -1
_PAGE = 64


class Format1Journal(Journal):
    def unfinished(self) -> list[RunRecord]:
        raise JournalError(f"{self.path} has format 1, and could not be migrated")

    def last_number(self) -> int:
        return max((record.number for record in self.runs(1)), default=0)

    def settings(self, record: RunRecord) -> str:
        return str(self._rows("SELECT settings FROM setups WHERE run = ?", record.number)[0][0])

    def setup(self, run: int, revision: int) -> SetupRecord:
        query = "SELECT settings, software, channels, axis, axis_unit FROM setups WHERE run = ?"
        with explained(self.path):
            ((settings, software, channels, axis, unit),) = self._rows(query, run)
            values = None if axis is None else np.frombuffer(axis, "<f8")
            try:
                references = self._snapshot(run, _REFERENCES)
                del references["warnings"]
            except (ValueError, TypeError, LookupError):
                structlog.get_logger().warning("a run's reference spectra are damaged", run=run)
                references = {"known": [], "library": [], "dark": None}
            return SetupRecord(revision, settings, references, software, channels, values, unit)

    def spectra(self, run: int, start: int) -> list[Accepted]:
        query = (
            "SELECT place, seq, time, received, x, y, z, dtype, intensity FROM spectra "
            "WHERE run = ? AND place >= ? AND place < ? ORDER BY place"
        )
        rows = self._rows(query, run, start, start + _PAGE)
        if not rows or rows[-1][0] != start + len(rows) - 1:
            raise JournalError(f"{self.path} lacks spectrum {start} of run {run}")
        with explained(self.path):
            return [
                Accepted(
                    place,
                    seq,
                    np.frombuffer(data, "<f4" if dtype == "<f4" else "<f8").astype(np.float64),
                    time,
                    None if x is None else [x, y] if z is None else [x, y, z],
                    received - self._epoch,
                )
                for place, seq, time, received, x, y, z, dtype, data in rows
            ]

    def labels(self, run: int, places: range) -> Labels:
        query = (
            "SELECT seq, time, x, y, z FROM spectra "
            "WHERE run = ? AND place >= ? AND place < ? ORDER BY place"
        )
        table = np.array(self._rows(query, run, places.start, places.stop), float).reshape(-1, 5)
        return Labels(table[:, 0], table[:, 1], table[:, 2:])

    def live_answers(self, run: int, places: range) -> list[Answer]:
        query = (
            "SELECT place, concentrations, scale, residual, latency_ms, flags FROM results "
            "WHERE run = ? AND place >= ? AND place < ? ORDER BY place"
        )
        return [
            Answer(place, np.frombuffer(data, "<f8").tolist(), scale, residual, ms, flags.split())
            for place, data, scale, residual, ms, flags in self._rows(
                query, run, places.start, places.stop
            )
        ]

    def flags(self, run: int) -> dict[int, list[str]]:
        rows = self._rows("SELECT place, flags FROM results WHERE run = ? AND flags != ''", run)
        return {place: flags.split() for place, flags in rows}

    def result(self, record: RunRecord) -> Bundle | None:
        """Format 1 kept a finished run's last checkpoint, and worked the result out from that."""
        from osu_daemon.journal.format1._result import final_result

        if record.state != FINISHED:
            return None
        run, count = record.number, record.counts.accepted
        setup = self.setup(run, record.revision)
        try:
            model, despiker, *_ = self._snapshot(run, count)
            spool = Spool(partial(self.spectra, run), count)
            return final_result(model, despiker, setup, spool, self.flags(run))
        except JournalError:
            raise
        except (ValueError, TypeError, LookupError):
            structlog.get_logger().warning(
                "a run's model is damaged; it will be rebuilt from the spectra", run=record.name
            )
            return None

    def result_rows(self, record: RunRecord, keys: Iterable[str] | None, rows: range) -> None:
        """Nothing is stored by rows."""

    def checkpoint(self, run: int, revision: int, model_version: str) -> None:
        """They are of a model that is gone."""

    def extra(self, run: int, name: str) -> None:
        """There were none."""

    def _record(self, *row: Any) -> RunRecord:
        number, name, started, state, ended, counts = row
        counts = Counts.model_validate_json(counts)
        record = RunRecord(number, name, started, state, counts, Ending.SENDER if ended else None)
        ((revision,),) = self._rows("SELECT revision FROM setups WHERE run = ?", number)
        return replace(record, revision=revision)

    def _snapshot(self, run: int, place: int) -> Any:
        """Each stored object comes back as the dictionary of its attributes."""
        parts: dict[int, list[tuple[int, bytes]]] = {}
        query = "SELECT array, offset, data FROM snapshots WHERE run = ? AND place = ?"
        for number, offset, data in self._rows(query, run, place):
            parts.setdefault(number, []).append((offset, data))
        ((checksum, head),) = parts[-1]
        if zlib.crc32(head) != checksum:
            raise ValueError("the checksum is wrong")
        structure, checksums = msgpack.unpackb(head)

        def array(number: int, dtype: str, shape: list[int], transposed: bool) -> np.ndarray:
            if dtype not in ("<f8", "<i8", "<i4", "|b1") or math.prod(shape) > 2**28:
                raise ValueError("an array's type or size is wrong")
            values = np.zeros(shape, dtype)
            view = values.reshape(-1).view(np.uint8)
            for offset, data in parts.get(number, ()):
                view[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
            if zlib.crc32(view.data) != checksums[number]:
                raise ValueError("an array's checksum is wrong")
            return values.T if transposed else values

        def visit(item: Any) -> Any:
            match item:
                case ["array", *description]:
                    return array(*description)
                case ["deque", _, *items] | ["list" | "tuple", *items]:
                    return [visit(one) for one in items]
                case [_, attributes]:
                    return {key: visit(part) for key, part in attributes.items()}
            return item

        return visit(structure)
