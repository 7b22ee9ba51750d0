"""Writing results: whole or not at all, and never over a file unasked."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from osu_daemon import _version
from osu_daemon.files._extras import optional
from osu_daemon.files._recording import FileError, Recording
from osu_daemon.files._text import naming

FORMAT_VERSION = 1

Arrays = Mapping[str, Any]

_CSV_PARTS = ("pure_spectra", "spectra", "info")
_MAT_BYTES = 2**31


def check_target(path: Path, overwrite: bool, suffixes: Iterable[str] = ()) -> None:
    """Fail now, before the work whose result could not be saved."""
    suffix, allowed = path.suffix.lower(), list(suffixes or _WRITERS)
    with naming(path):
        if suffix not in allowed:
            raise FileError(f"the name must end in {' or '.join(allowed)}")
        if not path.parent.is_dir():
            raise FileError(f"there is no folder {path.parent}")
        if suffix in (".h5", ".hdf5"):
            optional("h5py")
        siblings = [_sibling(path, part) for part in _CSV_PARTS if suffix == ".csv"]
        for target in (path, *siblings):
            if target.exists() and not overwrite:
                which = "it" if target == path else target.name
                raise FileError(f"{which} exists; choose another name, or pass --force")


def write(path: Path, arrays: Arrays, overwrite: bool) -> None:
    """Save the arrays that are not None, in the format that the name's ending says."""
    check_target(path, overwrite)
    present = {name: value for name, value in arrays.items() if value is not None}
    present |= {
        "format_version": FORMAT_VERSION,
        "software": f"osu-daemon {_version.VERSION}",
    }
    with naming(path):
        _WRITERS[path.suffix.lower()](path, present)


def description(recording: Recording) -> dict[str, Any]:
    """What goes with a recording's spectra, and with their results."""
    return {name: getattr(recording, name) for name in ("axis", "axis_unit", "positions", "times")}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is complete."""
    partial = path.with_name(f".{os.getpid()}.{path.name[:100]}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_npz(path: Path, arrays: Arrays) -> None:
    with replacing(path) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)


def _write_hdf5(path: Path, arrays: Arrays) -> None:
    h5py = optional("h5py")
    with replacing(path) as partial, h5py.File(partial, "w") as file:
        for name, value in arrays.items():
            array = np.asarray(value)
            if array.dtype.kind == "U":
                texts = [text.replace("\0", " ") for text in array.ravel().tolist()]
                array = np.array(texts, dtype=h5py.string_dtype()).reshape(array.shape)
            file[name] = array


def _write_mat(path: Path, arrays: Arrays) -> None:
    from scipy.io import savemat

    values = {}
    for name, value in arrays.items():
        array = np.asarray(value)
        if array.nbytes >= _MAT_BYTES:
            raise FileError(f"{name} is over the 2 GB that a .mat file holds; MATLAB reads .h5 too")
        values[name] = array.astype(object) if array.dtype.kind == "U" and array.ndim else value
    with replacing(path) as partial, partial.open("wb") as stream:
        savemat(stream, values, oned_as="column")


def _write_csv(path: Path, arrays: Arrays) -> None:
    """One row for each spectrum, with the pure spectra, raw spectra and settings beside it."""
    names = [str(name) for name in arrays.get("names", ())]
    unit = arrays.get("axis_unit", "")
    columns: list[tuple[str, Any]] = [("seq", arrays.get("seq")), ("time", arrays.get("times"))]
    columns += zip("xyz", np.transpose(arrays.get("positions", [])), strict=False)
    labels = [column for column in columns if column[1] is not None]
    if "spectra" in arrays:
        header = [name for name, _ in labels] + arrays.get("raw_axis", arrays["axis"]).tolist()
        rows = zip(arrays["spectra"], *(values for _, values in labels), strict=True)
        _write_table(
            _sibling(path, "spectra") if names else path,
            header,
            ([*about, *spectrum.tolist()] for spectrum, *about in rows),
        )
    if names:
        results = [
            *zip(names, arrays["concentrations"].T, strict=True),
            *zip(
                (f"error of {n}" for n in names),
                np.transpose(arrays.get("errors", [])),
                strict=False,
            ),
            *((name, arrays[name]) for name in ("scale", "residual", "flags")),
        ]
        _write_columns(path, labels + results)
        pure = [
            (f"axis ({unit})" if unit else "axis", arrays["axis"]),
            *zip(names, arrays["pure_spectra"], strict=True),
            *zip((f"std of {name}" for name in names), arrays.get("std", []), strict=False),
        ]
        _write_columns(_sibling(path, "pure_spectra"), pure)
    facts = [(name, value) for name, value in arrays.items() if np.ndim(value) == 0]
    _write_table(_sibling(path, "info"), ["name", "value"], facts)


def _write_columns(path: Path, columns: list[tuple[str, Any]]) -> None:
    rows = zip(*(np.asarray(values).tolist() for _, values in columns), strict=True)
    _write_table(path, [name for name, _ in columns], rows)


def _write_table(path: Path, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    # The byte-order mark is what makes Excel read UTF-8.
    with replacing(path) as partial, partial.open("w", encoding="utf-8-sig", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(spreadsheet_cell, header))
        writer.writerows(map(spreadsheet_cell, row) for row in rows)


def spreadsheet_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        risky = value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        return f"'{value}" if risky else value
    return "" if value != value else value


def _sibling(path: Path, part: str) -> Path:
    return path.with_name(f"{path.stem}.{part}{path.suffix}")


_WRITERS: dict[str, Callable[[Path, Arrays], None]] = {
    ".npz": _write_npz,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".mat": _write_mat,
    ".csv": _write_csv,
}
