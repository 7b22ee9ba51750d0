"""A file's bytes, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from typing import Any

from osu_daemon.files._recording import FileError

_PACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"BZh9": bz2.open,
}
_MOST_UNPACKED = 2**35


class Source(io.RawIOBase):
    """Reports the share read to `progress`. A packed file that is cut short just ends, and says so
    in `cut_short`."""

    def __init__(self, file: io.BufferedReader, progress: Callable[[float], None] | None) -> None:
        self.cut_short = False
        self._file, self._progress = file, progress
        self._size = os.fstat(file.fileno()).st_size
        head = file.peek(8)
        packers = [packer for mark, packer in _PACKERS.items() if head.startswith(mark)]
        self._stream = packers[0](file) if packers else file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._stream.tell())

    def seek(self, offset: int, whence: int = 0) -> int:
        self.cut_short = False
        try:
            return int(self._stream.seek(offset, whence))
        except (EOFError, zlib.error, lzma.LZMAError):
            raise FileError("the compressed file is damaged or cut short") from None

    def readinto(self, buffer: Any) -> int:
        try:
            count = 0 if self.cut_short else int(self._stream.readinto1(buffer))
        except EOFError:
            self.cut_short, count = True, 0
        except (zlib.error, lzma.LZMAError, gzip.BadGzipFile):
            raise FileError("the compressed file is damaged") from None
        if self._stream.tell() > _MOST_UNPACKED:
            raise FileError("it is over 32 GB, the limit; split the recording")
        if self._progress:
            self._progress(self._file.tell() / (self._size or 1))
        return count
