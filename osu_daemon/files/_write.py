"""Writing results: whole or not at all, and never over a file unasked."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from osu_daemon.files._recording import FileError, Recording
from osu_daemon.files._text import naming

FORMAT_VERSION = 1


def check_target(path: Path, overwrite: bool) -> None:
    """Fail now, before the work whose result could not be saved."""
    with naming(path):
        if path.suffix.lower() != ".npz":
            raise FileError("the name must end in .npz")
        if not path.parent.is_dir():
            raise FileError(f"there is no folder {path.parent}")
        if path.exists() and not overwrite:
            raise FileError("it exists; choose another name, or pass --force to replace it")


def write(path: Path, arrays: Mapping[str, Any], overwrite: bool) -> None:
    """Save the arrays that are not None."""
    check_target(path, overwrite)
    present = {name: value for name, value in arrays.items() if value is not None}
    partial = path.with_name(f".{os.getpid()}.{path.name[:100]}.partial")
    with naming(path):
        try:
            with partial.open("wb") as stream:
                np.savez(stream, format_version=FORMAT_VERSION, **present)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def description(recording: Recording) -> dict[str, Any]:
    """What goes with a recording's spectra, and with their results."""
    return {name: getattr(recording, name) for name in ("axis", "axis_unit", "positions", "times")}
