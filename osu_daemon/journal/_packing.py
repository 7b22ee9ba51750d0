"""Plain data as bytes: msgpack with a checksum, and arrays made smaller without loss."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

from osu_daemon.journal._records import Bundle, Piece

# The piece of a bundle that holds its small values, and the lengths of its long arrays.
CONTENTS = ""
# Large enough to fill SQLite's pages, and small enough to read a few rows quickly.
PIECE_BYTES = 2**19

_ARRAY, _TEXTS = 1, 2
# Detectors count in 16 bits, and most files hold single precision.
_NARROWER = {"<f8": ("<u2", "<i2", "<f4")}
# A byte that carries more bits than this is noise, and not worth the time to compress.
_NOISE_BITS = 7.3
# So many of them are looked at. Fewer are compressed sooner than they are judged.
_SAMPLE = 4096
_MOST_VALUES = 2**28


def pack(value: Any) -> bytes:
    data = _dumps(value)
    return data + zlib.crc32(data).to_bytes(4, "little")


def unpack(data: bytes) -> Any:
    """Raises `ValueError`, `TypeError` or `zlib.error` if the data are damaged."""
    body = memoryview(data)[:-4]
    if zlib.crc32(body) != int.from_bytes(data[-4:], "little"):
        raise ValueError("a checksum is wrong")
    return _loads(body)


def pieces_of(bundle: Bundle) -> Iterator[Piece]:
    """Arrays are cut by rows, so that some rows can be read without the others."""
    values: Bundle = {}
    lengths = {}
    for key, value in bundle.items():
        if isinstance(value, np.ndarray) and value.ndim and value.size:
            values[key], lengths[key] = None, len(value)
            step = max(1, PIECE_BYTES * len(value) // value.nbytes)
            for first in range(0, len(value), step):
                yield Piece(key, first, pack(value[first : first + step]))
        else:
            values[key] = value
    yield Piece(CONTENTS, 0, pack([values, lengths]))


def _dumps(value: Any) -> bytes:
    # A file's name, and so a spectrum's, may hold lone surrogates.
    return bytes(msgpack.packb(value, default=_packed, unicode_errors="surrogatepass"))


def _loads(data: bytes | memoryview) -> Any:
    return msgpack.unpackb(
        data, ext_hook=_unpacked, strict_map_key=False, unicode_errors="surrogatepass"
    )


def _packed(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufcU":
        raise TypeError(f"cannot store {getattr(value, 'dtype', type(value).__name__)}")
    if value.dtype.kind == "U":
        texts, codes = np.unique(value, return_inverse=True)
        return msgpack.ExtType(_TEXTS, _dumps([texts.tolist(), codes.reshape(value.shape)]))
    value = value.astype(value.dtype.newbyteorder("<"), copy=False)
    narrow = _narrowed(value)
    # Column by column, and then each number's first bytes together, its second bytes, and so on:
    # that makes runs of exponents, of high bytes, and of the zeros of an unused component.
    columns = np.ascontiguousarray(narrow.T).reshape(-1)
    planes = np.ascontiguousarray(columns.view(np.uint8).reshape(-1, narrow.itemsize).T)
    noisy = np.array([_is_noise(plane) for plane in planes])
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    deflated = deflater.compress(planes[~noisy].tobytes()) + deflater.flush()
    about = [value.dtype.str, narrow.dtype.str, value.shape, noisy.tolist()]
    return msgpack.ExtType(_ARRAY, _dumps([*about, planes[noisy].tobytes(), deflated]))


def _unpacked(code: int, data: bytes) -> np.ndarray:
    if code == _TEXTS:
        texts, codes = _loads(data)
        return np.asarray(np.array(texts, dtype=str)[codes])
    dtype, narrow, shape, noisy, plain, deflated = _loads(data)
    count, noisy = math.prod(shape), np.array(noisy, dtype=bool)
    if count > _MOST_VALUES or {np.dtype(dtype).kind, np.dtype(narrow).kind} - set("biufc"):
        raise ValueError("an array's type or size is wrong")
    inflated = zlib.decompressobj().decompress(deflated, count * len(noisy) + 1)
    numbers = np.empty((count, len(noisy)), np.uint8)
    for which, planes in ((noisy, plain), (~noisy, inflated)):
        numbers.T[which] = np.frombuffer(planes, np.uint8).reshape(which.sum(), count)
    return np.array(numbers.view(narrow).reshape(shape[::-1]).T, dtype, order="C")


def _narrowed(array: np.ndarray) -> np.ndarray:
    """In the smallest type that gives every bit back."""

    def exactly(values: np.ndarray, dtype: str) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            narrow = values.astype(dtype)
            same = narrow.astype(values.dtype).view("<i8") == values.view("<i8")
        return narrow if same.all() else None

    for dtype in _NARROWER.get(array.dtype.str, ()):
        worth_trying = exactly(array.flat[:16], dtype) is not None
        if worth_trying and (narrow := exactly(array, dtype)) is not None:
            return narrow
    return array


def _is_noise(plane: np.ndarray) -> bool:
    if len(plane) < _SAMPLE:
        return False
    sample = plane[:: len(plane) // _SAMPLE + 1]
    counts = np.bincount(sample)
    shares = counts[counts > 0] / len(sample)
    return bool(-shares @ np.log2(shares) > _NOISE_BITS)
