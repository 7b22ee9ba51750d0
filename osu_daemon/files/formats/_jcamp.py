"""JCAMP-DX, with one spectrum or a block of them."""

import io
import re
from contextlib import redirect_stdout
from typing import TextIO

import numpy as np

from osu_daemon.files._axes import same_axis, unit_in
from osu_daemon.files._extras import optional
from osu_daemon.files._recording import FileError, Recording, recording

_MOST_CHARACTERS = 2**28


def is_jcamp(start: str) -> bool:
    return bool(re.search(r"##(JCAMP|XYDATA|XYPOINTS)", start, re.I))


def read_jcamp(stream: TextIO) -> Recording:
    lines = [line.strip() + "\n" for line in stream.readlines(_MOST_CHARACTERS)]
    # The library prints its doubts.
    with redirect_stdout(io.StringIO()) as doubts:
        parsed = optional("jcamp").read(lines)
    blocks = [block for block in parsed.get("children", [parsed]) if len(block.get("y", ()))]
    if not blocks:
        raise FileError("it holds no XYDATA or XYPOINTS; export the spectra as plain text")
    for block in blocks:
        count, stated = len(block["y"]), block.get("npoints", len(block["y"]))
        if count < stated or count != len(block["x"]):
            raise FileError(f"it is damaged or cut short: it has {count} of {stated} values")
        if not same_axis(blocks[0]["x"], block["x"]):
            raise FileError("its spectra have different axes; export them on a common one")
    return recording(
        np.array([block["y"] for block in blocks]),
        blocks[0]["x"],
        unit_in(str(blocks[0].get("xunits", ""))),
        names=[str(block.get("title", "")) for block in blocks],
        warnings=tuple(doubts.getvalue().splitlines()[:1]),
    )
