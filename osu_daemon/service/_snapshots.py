"""Model state as plain data: msgpack for the structure, and raw bytes for the arrays.

Only the classes listed here can be rebuilt, and none of their code runs, so a journal from a
stranger is as safe to open as a table of numbers.
"""

import math
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import msgpack
import numpy as np

from osu_daemon.cleaning._despike import Despiker
from osu_daemon.pipeline._references import Reference, References
from osu_daemon.service._records import JournalError
from osu_daemon.unmixing._novelty import Novelty
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._paper import PaperModel
from osu_daemon.unmixing._settling import Settling
from osu_daemon.unmixing._step import Step
from osu_daemon.unmixing.anchored._memory import Memory
from osu_daemon.unmixing.anchored._model import AnchoredModel
from osu_daemon.unmixing.anchored._subspace import Subspace, Survey
from osu_daemon.unmixing.anchored._tracker import Tracker

# The attribute names of these classes are part of the journal's format.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(AnchoredModel, Memory, Subspace, Survey, Tracker, PaperModel, Step),
        *(Despiker, Novelty, Settling, Reference, References),
    )
}
_DTYPES = ("<f8", "<i8", "<i4", "|b1")
# Small parts, so that the thread that stores them never holds the interpreter for long.
_PART_BYTES = 2**18

Part = tuple[int, int, bytes]


def capture(value: Any) -> tuple[Any, list[np.ndarray]]:
    """A copy that another thread may `pack`: the structure, and the arrays that it refers to."""
    arrays: list[np.ndarray] = []

    def visit(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            transposed = item.flags.f_contiguous and not item.flags.c_contiguous
            arrays.append(np.array(item.T if transposed else item, order="C"))
            return ["array", len(arrays) - 1, item.dtype.str, arrays[-1].shape, transposed]
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, Options):
            return ["options"]
        if isinstance(item, deque):
            return ["deque", item.maxlen, *map(visit, item)]
        if isinstance(item, list | tuple):
            return [type(item).__name__, *map(visit, item)]
        if type(item).__name__ in _CLASSES:
            return [type(item).__name__, {key: visit(part) for key, part in vars(item).items()}]
        if item is None or isinstance(item, int | float | str):
            return item
        raise TypeError(f"cannot store {type(item).__name__}")

    return visit(value), arrays


def pack(captured: tuple[Any, list[np.ndarray]]) -> Iterator[Part]:
    """(array, offset, bytes), leaving out zeros. Array -1 is the structure, with the checksums."""
    structure, arrays = captured
    views = [array.reshape(-1).view(np.uint8) for array in arrays]
    head = msgpack.packb([structure, [zlib.crc32(view.data) for view in views]])
    yield -1, zlib.crc32(head), head
    for number, view in enumerate(views):
        for offset in range(0, len(view), _PART_BYTES):
            if (part := view[offset : offset + _PART_BYTES]).any():
                yield number, offset, part.tobytes()


def unpack(parts: Iterable[Part], options: Options | None = None) -> Any:
    """The inverse of `capture` and `pack`. Raises `JournalError` if anything does not fit."""
    by_array: dict[int, list[tuple[int, bytes]]] = {}
    for number, offset, data in parts:
        by_array.setdefault(number, []).append((offset, data))

    def array(number: int, dtype: str, shape: list[int], transposed: bool) -> np.ndarray:
        if dtype not in _DTYPES or math.prod(shape) > 2**28:
            raise ValueError("an array's type or size is wrong")
        values = np.zeros(shape, dtype)
        view = values.reshape(-1).view(np.uint8)
        for offset, data in by_array.get(number, ()):
            view[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
        if zlib.crc32(view.data) != checksums[number]:
            raise ValueError("an array's checksum is wrong")
        return values.T if transposed else values

    def visit(item: Any) -> Any:
        match item:
            case ["array", *description]:
                return array(*description)
            case ["options"]:
                return options
            case ["deque", longest, *items]:
                return deque(map(visit, items), longest)
            case ["list" | "tuple" as kind, *items]:
                return (list if kind == "list" else tuple)(map(visit, items))
            case [name, attributes]:
                rebuilt: Any = object.__new__(_CLASSES[name])
                vars(rebuilt).update({key: visit(part) for key, part in attributes.items()})
                return rebuilt
        return item

    try:
        ((checksum, head),) = by_array[-1]
        if zlib.crc32(head) != checksum:
            raise ValueError("its checksum is wrong")
        structure, checksums = msgpack.unpackb(head)
        return visit(structure)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise JournalError(f"stored state is damaged: {error}") from None
