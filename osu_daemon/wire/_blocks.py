"""The messages that hold many spectra, or many results. docs/protocol.md describes every key."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, ValidationInfo, field_validator

from osu_daemon.wire._arrays import Floats, unpack, unpack_vector
from osu_daemon.wire._messages import (
    Array,
    Axis,
    Concentrations,
    Count,
    Identity,
    Label,
    Message,
    Spectrum,
)

MAX_ROWS = 10_000


def _matrix(value: object) -> Floats:
    if isinstance(value, list) and value and isinstance(value[0], list):
        if any(not isinstance(row, list) or len(row) != len(value[0]) for row in value):
            raise ValueError("the rows differ in length")
        return np.array([unpack_vector(row) for row in value])
    matrix = unpack(value)
    if matrix.ndim != 2:
        raise ValueError(f"should have a row for each spectrum, not shape {list(matrix.shape)}")
    return matrix


def _times(value: object) -> Floats:
    return unpack_vector([value] if isinstance(value, int | float) else value)


Matrix = Annotated[Floats, PlainValidator(_matrix)]


class Spectra(Message):
    """N spectra in a row, numbered from `seq`. One `time` serves for all of them."""

    kind = "block_of_spectra"

    run: Label | None = None
    seq: Count | None = None
    intensity: Matrix
    axis: Axis | None = None
    axis_unit: Label | None = None
    time: Annotated[Floats, PlainValidator(_times)] | None = None
    position: Matrix | None = None
    receipts: bool | None = None
    resent: bool | None = None
    measurement: Identity | None = None
    previous: Count | None = None

    @field_validator("time", "position")
    @classmethod
    def _one_for_each(cls, value: Floats | None, info: ValidationInfo) -> Floats | None:
        if value is None or "intensity" not in info.data:
            return value
        count = len(info.data["intensity"])
        if value.shape == (1,):
            value = np.repeat(value, count)
        if len(value) != count or value.shape[1:] not in ((), (2,), (3,)):
            wanted = [count] if value.ndim == 1 else f"[{count}, 2] or [{count}, 3]"
            raise ValueError(f"should have shape {wanted}, not {list(value.shape)}")
        if not np.isfinite(value).all():
            raise ValueError("holds NaN or infinity")
        return value

    def row(self, row: int) -> Spectrum:
        """As if it had come in a message of its own."""
        own = {
            "intensity": self.intensity[row],
            "time": None if self.time is None else self.time.item(row),
            "position": None if self.position is None else self.position[row].tolist(),
        }
        if row and self.seq is not None:
            own |= {"seq": self.seq + row, "previous": self.seq + row - 1}
        return Spectrum.model_construct(**vars(self) | own)


class ConcentrationsBlock(Message):
    """The `Concentrations` of N spectra in a row, from `index` on.

    `values` and `errors` are [N, K]. `position` is [N, 3], with NaN for what the instrument did not
    send. Iterating over `rows` gives them one by one.
    """

    kind = "block_of_concentrations"

    run: str
    seq: list[int]
    index: int
    values: Array
    errors: Array | None = None
    scale: Array
    background: Array
    residual: Array
    latency_ms: Array
    flags: list[list[str]]
    time: Array
    position: Array

    @classmethod
    def of(cls, results: Sequence[Concentrations]) -> Self:
        first, unknown = results[0], [np.nan] * 3
        fields: dict[str, Any] = {
            key: np.array([vars(one)[key] for one in results])
            for key in ("values", "scale", "background", "residual", "latency_ms", "time")
        }
        return cls(
            run=first.run,
            seq=[one.seq for one in results],
            index=first.index,
            errors=None if first.errors is None else np.array([one.errors for one in results]),
            flags=[one.flags for one in results],
            position=np.array([[*(one.position or ()), *unknown][:3] for one in results]),
            **fields,
        )

    def rows(self) -> list[Concentrations]:
        arrays = {
            key: one.tolist() for key, one in vars(self).items() if isinstance(one, np.ndarray)
        }
        arrays["position"] = [[x for x in one if x == x] or None for one in arrays["position"]]
        return [
            Concentrations(
                run=self.run,
                seq=seq,
                index=self.index + row,
                flags=self.flags[row],
                **{key: values[row] for key, values in arrays.items()},
            )
            for row, seq in enumerate(self.seq)
        ]
