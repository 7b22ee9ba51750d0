"""Files of named arrays: NumPy, MATLAB and HDF5. Arrays load on demand, and pickles never."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from osu_daemon.files._extras import optional
from osu_daemon.files._recording import FileError, check_size

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 8


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    numeric: bool
    load: Callable[[], np.ndarray]


Variables = dict[str, Variable]


def is_container(head: bytes) -> bool:
    return head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ", _HDF5))


@contextmanager
def variables(stream: IO[bytes], head: bytes) -> Iterator[Variables]:
    """By name. A group's, struct's or cell array's members are named like `outer/inner`."""
    if head.startswith(b"\x93NUMPY"):
        size = stream.seek(0, io.SEEK_END)
        yield {"spectra": _npy(stream, size)}
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(stream) as archive:
            members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
            if not members:
                raise FileError("it is a zip or Excel file; unpack it, or save the sheet as CSV")
            yield {one.filename[:-4]: _npy(archive.open(one), one.file_size) for one in members}
    elif head.startswith((_HDF5, b"MATLAB 7.3")):
        with optional("h5py").File(stream, "r") as file:
            yield dict(_hdf5(file, "", head.startswith(b"MATLAB"), 0))
    else:
        from scipy.io import loadmat

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(stream, simplify_cells=True)
        yield {
            name: variable
            for key, value in loaded.items()
            if not key.startswith("__")
            for name, variable in _matlab(value, key)
        }


def _npy(stream: IO[bytes], size: int) -> Variable:
    stream.seek(0)
    first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = header(stream)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise FileError("it holds Python objects; save the spectra as one array of numbers")
        if math.prod(shape) * dtype.itemsize > size:
            raise FileError(f"it is damaged or cut short: {size} bytes cannot hold shape {shape}")
        check_size(math.prod(shape))
        stream.seek(0)
        # Given a real file, numpy would read around a decompressor.
        return npy.read_array(_Reader(stream), allow_pickle=False)

    return Variable(shape, dtype.kind in "fiu", load)


@dataclass(frozen=True)
class _Reader:
    stream: IO[bytes]

    def read(self, size: int = -1, /) -> bytes:
        return self.stream.read(size)


def _matlab(value: Any, name: str) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _matlab(member, f"{name}/{key}")
        return
    items = value if isinstance(value, list) else None
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = list(value.ravel(order="F"))
    if items is not None and all(isinstance(item, str) or not np.size(item) for item in items):
        value, items = [item if isinstance(item, str) else "" for item in items], None
    if items is None:
        array = np.asarray(value)
        yield name, Variable(array.shape, array.dtype.kind in "fiu", lambda: array)
    for index, item in enumerate(items or ()):
        yield from _matlab(item, f"{name}/{index}")


def _hdf5(node: Any, name: str, matlab: bool, depth: int) -> Iterator[tuple[str, Variable]]:
    h5py = optional("h5py")
    if depth > _DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for key in node:
            # Links may lead to other files.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5(node[key], f"{name}/{key}".lstrip("/"), matlab, depth + 1)
    elif (
        not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual
    ):
        return
    elif h5py.check_ref_dtype(node.dtype):
        for index, reference in enumerate(node[()].ravel() if node.size < 100 else ()):
            yield from _hdf5(node.file[reference], f"{name}/{index}", matlab, depth + 1)
    elif not node.attrs.get("MATLAB_empty"):
        text = node.attrs.get("MATLAB_class") in (b"char", "char")
        shape = tuple(n for n in node.shape[::-1] if n != 1) if matlab else node.shape
        numeric = node.dtype.kind in "fiu" and not text
        yield name, Variable(() if text else shape, numeric, partial(_dataset, node, matlab, text))


def _dataset(node: Any, matlab: bool, text: bool) -> np.ndarray:
    check_size(node.size)
    if node.nbytes > 2**20 + 10_000 * node.id.get_storage_size():
        raise FileError(f"{node.name} claims shape {node.shape}, but holds next to no data")
    if text:
        return np.array("".join(map(chr, node[()].ravel())))
    if node.dtype.kind in "OS":
        return np.array(node.asstr(errors="replace")[()]).astype(str)
    # MATLAB stores by column, so its dimensions appear reversed.
    return np.asarray(node[()].T.squeeze() if matlab else node[()])
