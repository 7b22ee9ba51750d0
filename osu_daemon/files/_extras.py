"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from osu_daemon.files._recording import FileError


def optional(module: str, extra: str = "formats") -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise FileError(
            f'this needs the {extra} extra; in osu-daemon\'s folder, run: pip install ".[{extra}]"'
        ) from None
