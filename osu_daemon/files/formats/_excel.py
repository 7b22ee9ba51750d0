"""Excel's workbooks, and OpenDocument's. A sheet is read as the text table that it would save."""

import io
import re
import zipfile
from dataclasses import replace
from datetime import timedelta
from typing import IO, Any

from osu_daemon.files._axes import FEWEST_CHANNELS
from osu_daemon.files._extras import optional
from osu_daemon.files._recording import Decimal, FileError, Hints, Recording, choose_largest, listed
from osu_daemon.files.tables._layout import from_table
from osu_daemon.files.tables._table import Table

OLD_OFFICE = b"\xd0\xcf\x11\xe0"
# The library holds a sheet's whole rectangle in memory, at 32 bytes a cell.
_MOST_CELLS = 2**27
_DECIMAL_COMMA = re.compile(r"\s*-?\d+,(\d\d?|\d{4,})\s*")
_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def check_extent(archive: zipfile.ZipFile) -> None:
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as sheet:
                extent = _EXTENT.search(sheet.read(4096))
            columns = 0
            for letter in extent[1] if extent else b"":
                columns = 26 * columns + letter - ord("A") + 1
            if extent and columns * int(extent[2]) > _MOST_CELLS:
                raise FileError(
                    f"a sheet reaches to cell {extent[1].decode()}{int(extent[2])}, over the limit "
                    f"of {_MOST_CELLS:,} cells; delete any stray cells, or save it as CSV"
                )


def read_workbook(stream: IO[bytes], hints: Hints) -> Recording:
    sheets, faults = {}, []
    for name, text in _sheets_as_text(stream, hints).items():
        try:
            table = Table(io.StringIO(text), hints.decimal, unfinished=lambda: False)
            sheets[name] = replace(from_table(table, hints.layout), appendable=False)
        except FileError as error:
            faults.append((sum(map(str.isdigit, text)), f"sheet {name!r}: {error}"))
    digits, fault = max(faults, default=(0, "it has no sheet with anything in it"))
    if not sheets:
        raise FileError(fault)
    sizes = {name: found.spectra.size for name, found in sheets.items()}
    name, warnings = choose_largest(sizes, None, "sheet")
    # A sheet with more digits than the spectra have values may be the one that was meant.
    warnings += (fault,) * (digits > sizes[name])
    return replace(sheets[name], warnings=sheets[name].warnings + warnings)


def _sheets_as_text(stream: IO[bytes], hints: Hints) -> dict[str, str]:
    calamine = optional("python_calamine")
    stream.seek(0)
    try:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        names = [name for name in book.sheet_names if hints.variable in (None, name)]
        if hints.variable and not names:
            raise FileError(
                f"it has no sheet {hints.variable!r}; pick one with --variable from: "
                + listed(book.sheet_names)
            )
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        # Rows keep their numbers, so that an error's line is the sheet's row.
        return {
            name: "\n" * sheet.start[0] + _as_text(sheet.to_python(), hints.decimal)
            for name, sheet in sheets.items()
            if sheet.start
        }
    except calamine.PasswordError:
        raise FileError("it is locked with a password; save it without one") from None
    except BaseException as error:
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise FileError(
                "it is a damaged workbook, or another kind of document; save the spectra as CSV"
            ) from None
        raise


def _as_text(rows: list[list[Any]], decimal: Decimal | None) -> str:
    """If some numbers were pasted in as text with decimal commas, all are written that way."""
    texts = (value for row in rows for value in row if isinstance(value, str))
    pasted = sum(bool(_DECIMAL_COMMA.fullmatch(text)) for text in texts) >= FEWEST_CHANNELS
    mark = "," if decimal == "comma" or (pasted and not decimal) else "."

    def cell(value: Any) -> str:
        if isinstance(value, timedelta):
            value = value.total_seconds()
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", mark)
        return " ".join(str(value).replace('"', "'").split())

    return "".join("\t".join(map(cell, row)) + "\n" for row in rows)
