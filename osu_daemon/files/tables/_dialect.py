"""How a text table spells its cells: the separator and the decimal mark."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from osu_daemon.files._recording import Decimal, FileError

# A spreadsheet's error, such as #VALUE!, is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")
_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"])
_SPELLINGS = str.maketrans({"\u2212": "-", "\xa0": None, "\u202f": None, "\u2019": None, "'": None})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*(?<!,)|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.I | re.A)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}
_SPACED = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
_SNIFFED_CHARACTERS = 2000
_SNIFFED_LINES = 100


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None is any run of white space
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.separator)]
        line = line.rstrip("\n") if self.separator else " ".join(line.split())
        try:
            cells = next(csv.reader([line], delimiter=self.separator or " ", skipinitialspace=True))
        except csv.Error:
            return [line]
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The cell's value: NaN if it is empty or says so, and None if it is text."""
        if not self.decimal_comma and "_" not in cell:
            with suppress(ValueError):
                return float(cell)
        if cell.lower() in _MISSING:
            return math.nan
        cell = _plain(cell)
        if not _NUMBER.fullmatch(cell):
            return None
        grouping = "." if self.decimal_comma else ","
        if _GROUPED[grouping].fullmatch(cell):
            cell = cell.replace(grouping, "")
        elif grouping in cell:
            return None
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return None


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def sniff(lines: Sequence[str], decimal: Decimal | None) -> Dialect:
    """The dialect that makes numbers of most of these lines."""
    starts = [_start(line) for line in lines if not is_comment(line)]
    some = starts[:: -(len(starts) // _SNIFFED_LINES + 1)]
    found = {mark: len(_numbers(some, Dialect(mark))) for mark in ("\t", ";", "|", ",", None)}
    if decimal == "comma" and not any('"' in line or ", " in line for line in some):
        del found[","]
    # Spaces separate only if nothing else does, for they may also group thousands.
    if any(found[mark] > len(some) for mark in "\t;|"):
        del found[None]
    separator = max(found, key=found.__getitem__)
    if decimal:
        return Dialect(separator, decimal == "comma")
    commas = any("," in line and (separator != "," or '"' in line) for line in starts)
    numbers = _numbers(starts, Dialect(separator)) if commas else []
    return Dialect(separator, _has_decimal_comma(numbers, separator))


def _start(line: str) -> str:
    """The start of a long line, without the number that the cut would go through."""
    if len(line) <= _SNIFFED_CHARACTERS:
        return line
    return re.sub(r"[.,]?\d*$", "", line[:_SNIFFED_CHARACTERS])


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell.translate(_SPELLINGS))
    return cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell


def _numbers(lines: Sequence[str], dialect: Dialect) -> list[str]:
    """The cells that look like numbers, from lines that are more than prose with a number in it."""
    found = []
    for line in lines:
        cells = [_plain(cell) for cell in dialect.split(line) if cell.lower() not in _MISSING]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        glued = dialect.separator == "," and any(
            re.fullmatch(r"\d+(e[-+]?\d+)?\s*[\s;|]\s*[-+]?\d+", cell, re.I) for cell in cells
        )
        labelled = dialect.separator is not None and len(numbers) > 1
        if (2 * len(numbers) >= len(cells) or labelled) and not glued:
            found += numbers
    return found


def _has_decimal_comma(numbers: Sequence[str], separator: str | None) -> bool:
    votes = {".": 0, ",": 0}
    doubtful = {".": "", ",": ""}
    for cell in numbers:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        other = "." if mark == "," else ","
        if cell.count(mark) > 1:
            votes[other] += bool(_GROUPED[mark].fullmatch(cell))
        elif other not in cell and _GROUPED[mark].fullmatch(cell):
            doubtful[mark] = cell
        elif mark in cell:
            votes[mark] += 1
    if votes["."] or votes[","] or not doubtful[","]:
        return votes[","] > votes["."]
    if not doubtful["."] and (separator == ";" or all("," in cell for cell in numbers)):
        return True
    raise FileError(
        f"{doubtful[',']!r} may have a decimal comma or a thousands separator; "
        "say which with --decimal comma or --decimal point"
    )
