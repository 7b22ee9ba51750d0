"""One `read` for every format."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from osu_daemon.files._axes import as_raman_shift
from osu_daemon.files._folder import read_folder
from osu_daemon.files._recording import Decimal, FileError, Hints, Layout, Recording
from osu_daemon.files._source import Source
from osu_daemon.files._text import as_text, naming, text_encoding
from osu_daemon.files.formats import _containers
from osu_daemon.files.formats._arrays import check_format_version, from_arrays
from osu_daemon.files.formats._jcamp import is_jcamp, read_jcamp
from osu_daemon.files.formats._labspec_xml import read_labspec_xml
from osu_daemon.files.formats._spc import is_spc, read_spc
from osu_daemon.files.formats._wdf import read_wdf
from osu_daemon.files.tables._table import Table
from osu_daemon.files.tables._vendors import from_table

Progress = Callable[[float], None]

_HEAD_BYTES = 4096
_CLOSED_FORMATS = {
    (b"LabSpec", b"NGSNextGen"): "LabSpec's own binary format; in LabSpec, export it as text",
    (b"WIT_",): "a WITec project; export the spectra as a table, as MATLAB or as SPC",
    (b"\xd0\xcf\x11\xe0",): "an Office file; save the sheet as CSV",
}


def read(
    path: str | PathLike[str],
    *,
    layout: Layout | None = None,
    decimal: Decimal | None = None,
    variable: str | None = None,
    laser: float | None = None,
    progress: Progress | None = None,
) -> Recording:
    """Read a file or a folder of spectra, recognised by content. docs/files.md lists the formats.

    Args:
        path: The file or folder.
        layout: Whether spectra lie in "rows" or "columns". Needed only if that is ambiguous.
        decimal: Whether the decimal mark is a "point" or a "comma". Likewise.
        variable: Which array of a MATLAB, HDF5 or .npz file holds the spectra. Likewise.
        laser: The laser line in nm, to turn an axis in nm into Raman shift.
        progress: Called now and then with the share that has been read.

    Raises:
        FileError: The file cannot be read, or is ambiguous.
    """
    path, hints = Path(path), Hints(layout, decimal, variable, laser)
    if layout not in (None, "rows", "columns") or decimal not in (None, "point", "comma"):
        raise FileError("layout is 'rows' or 'columns', and decimal is 'point' or 'comma'")
    with naming(path):
        if path.is_dir():
            return read_folder(path, lambda file: read_file(file, hints), progress)
    return read_file(path, hints, progress)


def read_file(path: Path, hints: Hints, progress: Progress | None = None) -> Recording:
    with _opened(path, progress) as (source, stream, head):
        found = _recognise(source, stream, head, hints)
        if source.cut_short:
            found = replace(found, warnings=(*found.warnings, "the compressed file is cut short"))
        return found if hints.laser is None else as_raman_shift(found, hints.laser)


def read_arrays(path: Path) -> dict[str, Any]:
    """A result file's arrays, but for the raw spectra."""
    with _opened(path, None) as (_, stream, head):
        if not _containers.is_container(head):
            raise FileError("it is not a result in .npz, .h5 or .mat")
        with _containers.variables(stream, head) as found:
            check_format_version(found)
            return {name: one.load() for name, one in found.items() if name != "spectra"}


def _recognise(source: Source, stream: io.BufferedReader, head: bytes, hints: Hints) -> Recording:
    if _containers.is_container(head):
        with _containers.variables(stream, head) as found:
            return from_arrays(found, hints)
    if head.startswith(b"WDF1"):
        return read_wdf(stream)
    if is_spc(head):
        return read_spc(stream)
    for marks, advice in _CLOSED_FORMATS.items():
        if head.startswith(marks) and b"\0" in head:
            raise FileError(f"it is {advice}")
    start = head.decode(text_encoding(head), "ignore")
    text = as_text(stream, head)
    if "<LSX_Data" in start:
        return read_labspec_xml(text)
    if is_jcamp(start):
        return read_jcamp(text)
    table = Table(text, hints.decimal, lambda: hints.growing or source.cut_short)
    return from_table(table, hints.layout)


@contextmanager
def _opened(
    path: Path, progress: Progress | None
) -> Iterator[tuple[Source, io.BufferedReader, bytes]]:
    with naming(path), path.open("rb") as file, np.errstate(all="ignore"):
        source = Source(file, progress)
        stream: Any = io.BufferedReader(source, 2**20)
        head = stream.read(_HEAD_BYTES)
        stream.seek(0)
        try:
            yield source, stream, head
        except (FileError, PermissionError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno:
                raise
            # Other people's parsers fail in many ways on damaged files.
            raise FileError(f"it is damaged or cut short ({error!s:.100})") from None
