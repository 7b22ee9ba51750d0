"""One `read` for every format."""

from os import PathLike
from pathlib import Path

from osu_daemon.files._dialect import Decimal
from osu_daemon.files._numpy import read_npy, read_npz
from osu_daemon.files._plain import Layout, plain_table
from osu_daemon.files._recording import FileError, Recording
from osu_daemon.files._table import read_table
from osu_daemon.files._text import as_text, naming


def read(
    path: str | PathLike[str], *, layout: Layout | None = None, decimal: Decimal | None = None
) -> Recording:
    """Read a recording: .npz, .npy or a text table, recognised by content.

    Args:
        path: The file.
        layout: Whether a table's spectra lie in "rows" or "columns". Needed only if ambiguous.
        decimal: Whether its decimal mark is a "point" or a "comma". Likewise.

    Raises:
        FileError: The file cannot be read, or is ambiguous.
    """
    path = Path(path)
    if layout not in (None, "rows", "columns") or decimal not in (None, "point", "comma"):
        raise FileError("layout is 'rows' or 'columns', and decimal is 'point' or 'comma'")
    with naming(path), path.open("rb") as stream:
        head = stream.peek(8)
        if head.startswith(b"\x93NUMPY"):
            return read_npy(stream)
        if head.startswith(b"PK\x03\x04"):
            return read_npz(stream)
        return plain_table(read_table(as_text(stream), decimal), layout)


def read_arrays(path: Path):
    import numpy as np

    return dict(np.load(path))
