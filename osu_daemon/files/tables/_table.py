"""Finds the block of numbers in a text file, between its header and its footer."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import TextIO

import numpy as np

from osu_daemon.files._axes import AXIS_NAME
from osu_daemon.files._recording import Decimal, FileError, Floats, check_size
from osu_daemon.files.tables._dialect import COMMENT, Dialect, sniff

_HEAD_LINES = 1000
_CHUNK_CHARACTERS = 2**20
_LONGEST_LINE = 2**25
_NARROW = 6
# A number, perhaps with something stuck to it, or a spreadsheet's error.
_NUMBER_LIKE = re.compile(r"^(?!#).*\d[-)]?$|^#\S+[!?]$")

Line = tuple[int, str]


@dataclass(frozen=True)
class _Shape:
    width: int
    text_columns: frozenset[int]


class Table:
    """Numbers [rows, columns], with NaN for empty cells and throughout `text_columns`.

    Only the `head` is parsed at first. Then call `blocks` or `values`, once. A last line without
    its line end is left out if `unfinished` says so.
    """

    def __init__(
        self, stream: TextIO, decimal: Decimal | None, unfinished: Callable[[], bool]
    ) -> None:
        self._chunks = _chunks(stream, unfinished)
        lines = next(self._chunks, [])
        sample = lines[:_HEAD_LINES]
        self.dialect = sniff([text for _, text in sample], decimal)
        shape = _usual_shape(sample, self.dialect)
        self._body = body = _Body(self.dialect, shape)
        start = next(i for i, (_, text) in enumerate(sample) if body.row(text) is not None)
        body.headers = {text.strip() for _, text in lines[:start]}
        self.preamble, self.text_columns = lines[:start], shape.text_columns
        body.check_above(self.preamble)
        self.head = body.parse(lines[start:])

    def blocks(self) -> Iterator[Floats]:
        yield self.head
        size = 0
        for chunk in self._chunks:
            yield (block := self._body.parse(chunk))
            size += len(block) * max(block.shape[1] - 5, 1)
            check_size(size)

    def values(self) -> Floats:
        # A bytearray grows in place, where joining blocks would hold everything twice.
        data = bytearray()
        for block in self.blocks():
            data += block.tobytes()
        return np.frombuffer(data).reshape(-1, self.head.shape[1])

    def warnings(self) -> tuple[str, ...]:
        return self._body.warnings()


def _chunks(stream: TextIO, unfinished: Callable[[], bool]) -> Iterator[list[Line]]:
    """Numbered lines that are not blank, about a megabyte at a time."""
    chunk: list[Line] = []
    size = 0
    for number, text in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if len(text) == _LONGEST_LINE:
            raise FileError(f"line {number} is longer than {_LONGEST_LINE:,} characters")
        if text.strip(' \t\n,;|"\x1a\0\xa0') and (text[-1] == "\n" or not unfinished()):
            chunk.append((number, text.rstrip("\n\x1a\0")))
            size += len(text)
        if size > _CHUNK_CHARACTERS and len(chunk) >= 4:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _usual_shape(lines: Iterable[Line], dialect: Dialect) -> _Shape:
    """The shape of line that holds most numbers. Of equals the later, as headers come first."""
    weights: Counter[_Shape] = Counter()
    for _, text in lines:
        cells = [] if text.startswith(COMMENT) else dialect.split(text)
        while cells and not cells[-1]:
            cells.pop()
        values = [dialect.number(cell) for cell in cells]
        words = frozenset(i for i, value in enumerate(values) if value is None)
        count = sum(value is not None and not math.isnan(value) for value in values)
        if count and count >= len(words):
            weights[_Shape(len(cells), words)] += count
    if not weights:
        raise FileError("it holds no table of numbers")
    return max(reversed(weights), key=weights.__getitem__)


class _Body:
    """Parses data lines. Other lines are a footer, unless more data follow them."""

    def __init__(self, dialect: Dialect, shape: _Shape) -> None:
        self.headers: set[str] = set()
        self._dialect = dialect
        self._shape = shape
        self._numeric = [i for i in range(shape.width) if i not in shape.text_columns]
        self._footer: list[Line] = []
        self._above: list[Line] = []

    def row(self, text: str) -> list[float] | None:
        cells = self._dialect.split(text)
        width = self._shape.width
        if text.startswith(COMMENT) or len(cells) < width or any(cells[width:]):
            return None
        values = [self._dialect.number(cell) for cell in cells[:width]]
        if any(values[i] is None for i in self._numeric):
            return None
        words = self._shape.text_columns
        return [math.nan if v is None or i in words else v for i, v in enumerate(values)]

    def check_above(self, preamble: list[Line]) -> None:
        """Broken rows at the top must not pass for a header."""
        self._above = list(takewhile(self._is_broken_row, reversed(preamble)))
        if len(self._above) > 1:
            raise FileError(self._fault(self._above[-1]) + "; mend or delete that line")
        if self._shape.width > _NARROW:  # it may be the axis, which is for the layout to say
            self._above = []

    def _is_broken_row(self, line: Line) -> bool:
        cells = self._dialect.split(line[1])[: self._shape.width + 1]
        if len(cells) != self._shape.width or self._dialect.number(cells[-1]) is None:
            return False
        return all(_NUMBER_LIKE.search(cell) for cell in cells) and not AXIS_NAME.search(cells[0])

    def parse(self, lines: list[Line]) -> Floats:
        if (block := self._parse_quickly(lines)) is not None:
            return block
        rows = []
        for number, text in lines:
            if (row := self.row(text)) is not None:
                if self._footer:
                    raise FileError(self._fault(self._footer[0]) + "; mend or delete that line")
                rows.append(np.array(row))
            elif not text.startswith(COMMENT) and text.strip() not in self.headers:
                self._footer.append((number, text))
                if len(self._footer) > _HEAD_LINES:
                    raise FileError(self._fault(self._footer[0]))
        return np.array(rows).reshape(-1, self._shape.width)

    def warnings(self) -> tuple[str, ...]:
        """A footer is passed over in silence, unless it looks like data."""
        broken = [line for line in self._footer if self._looks_like_data(line[1])]
        if len(broken) > 2:
            raise FileError(self._fault(broken[0]) + "; a file may hold only one table")
        return tuple(f"{self._fault(line)}, so it was left out" for line in self._above + broken)

    def _looks_like_data(self, text: str) -> bool:
        values = [self._dialect.number(cell) for cell in self._dialect.split(text) if cell]
        return 2 * values.count(None) < len(values)

    def _parse_quickly(self, lines: list[Line]) -> Floats | None:
        """numpy's parser, for the usual run of plain numbers."""
        texts = [text.rstrip(" \t,;|") for _, text in lines]
        if self._footer or self._shape.text_columns:
            return None
        if self._dialect.decimal_comma:
            if self._dialect.separator == "," or any("." in text for text in texts):
                return None
            texts = [text.replace(",", ".") for text in texts]
        try:
            block = np.loadtxt(texts, delimiter=self._dialect.separator, comments=None, ndmin=2)
        except ValueError:
            return None
        return block if block.shape[1] == self._shape.width else None

    def _fault(self, line: Line) -> str:
        number, text = line
        cells = self._dialect.split(text)
        for i, cell in enumerate(cells):
            if i not in self._shape.text_columns and self._dialect.number(cell) is None:
                return f"line {number}, column {i + 1}: {cell!r:.40} is not a number"
        return f"line {number} has {len(cells)} cells where the others have {self._shape.width}"
