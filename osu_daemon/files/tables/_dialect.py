"""How a text table spells its cells: the separator and the decimal mark."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from osu_daemon.files._recording import Decimal, FileError

COMMENT = ("#", "%", "//")
_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"])
_SPELLINGS = str.maketrans({"\u2212": "-", "\xa0": None, "\u202f": None, "\u2019": None, "'": None})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*(?<!,)|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.I | re.A)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}
_SPACED = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
_SNIFFED_CHARACTERS = 2000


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


def sniff(lines: Sequence[str], decimal: Decimal | None) -> Dialect:
    """The dialect that makes numbers of most of these lines."""
    starts = [line[:_SNIFFED_CHARACTERS] for line in lines if not line.startswith(COMMENT)]
    found = {
        separator: _numbers(starts, Dialect(separator)) for separator in ("\t", ";", "|", ",", None)
    }
    # Spaces separate only if nothing else does, for they may also group thousands.
    if any(len(found[mark]) > len(starts) for mark in "\t;|"):
        del found[None]
    separator = max(found, key=lambda mark: len(found[mark]))
    comma = decimal == "comma" if decimal else _has_decimal_comma(found[separator], separator)
    return Dialect(separator, comma)


def _plain(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell.translate(_SPELLINGS))
    return cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell


def _numbers(lines: Sequence[str], dialect: Dialect) -> list[str]:
    """The cells that look like numbers, from lines where those are not the lesser part."""
    found = []
    for line in lines:
        cells = [_plain(cell) for cell in dialect.split(line) if cell.lower() not in _MISSING]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        glued = dialect.separator == "," and any(
            re.fullmatch(r"\d+(e[-+]?\d+)?\s*[\s;|]\s*[-+]?\d+", cell, re.I) for cell in cells
        )
        if 2 * len(numbers) >= len(cells) and not glued:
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
