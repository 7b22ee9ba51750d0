"""NumPy's .npy and .npz files. Pickles are never loaded."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from osu_daemon.files._recording import FileError, Floats, Recording, check_size, recording
from osu_daemon.files._write import FORMAT_VERSION

_DAMAGE = (
    EOFError,
    NotImplementedError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_AXIS_NAMES = (
    "raw_axis",
    "axis",
    "wavenumbers",
    "wavenumber",
    "raman_shift",
    "wavelengths",
    "wavelength",
)


def read_npy(stream: IO[bytes]) -> Recording:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    with _damage_reported():
        return recording(_numbers("the array", _array(stream, size)))


def read_npz(stream: IO[bytes]) -> Recording:
    with _damage_reported(), zipfile.ZipFile(stream) as archive:
        members = {
            member.filename[:-4].lower(): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        if not members:
            raise FileError("it is a zip or Excel file; unpack it, or save the sheet as CSV")

        def load(name: str) -> NDArray[Any]:
            with archive.open(members[name]) as member:
                return _array(member, members[name].file_size)

        def numbers(*names: str) -> Floats | None:
            return next((_numbers(name, load(name)) for name in names if name in members), None)

        version = numbers("format_version")
        if version is not None and version.max() > FORMAT_VERSION:
            raise FileError("a newer osu-daemon wrote it; upgrade to read it")
        spectra = numbers(*members) if len(members) == 1 else numbers("spectra", "intensity")
        if spectra is None:
            raise FileError(f"it has no array named 'spectra', only {', '.join(members)}")
        naming = [name for name in ("names", "reference_names") if name in members]
        return recording(
            spectra,
            numbers(*_AXIS_NAMES) if len(members) > 1 else None,
            str(load("axis_unit").astype(str).item()) if "axis_unit" in members else "",
            positions=numbers("positions"),
            times=numbers("times"),
            names=[str(name) for name in np.ravel(load(naming[0]))] if naming else (),
        )


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except _DAMAGE as error:
        raise FileError(f"it is damaged or cut short ({error})") from None


def _array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """Read an array, after checking that the size its header claims is really there."""
    first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise FileError("it holds Python objects; save the spectra as one array of numbers")
    if math.prod(shape) * dtype.itemsize > size:
        raise FileError(f"it is damaged or cut short: {size} bytes cannot hold shape {shape}")
    check_size(math.prod(shape))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _numbers(name: str, array: NDArray[Any]) -> Floats:
    if array.dtype.kind not in "fiu":
        raise FileError(f"{name} holds {array.dtype.name}, not real numbers")
    with np.errstate(invalid="ignore"):
        return np.asarray(array, dtype=np.float64)
