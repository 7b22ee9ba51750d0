"""The flags that say how to unmix, for every command that does."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option


def _flag(kind: Any, help: str, *names: str) -> Any:
    return Annotated[kind | None, Option(*names, help=help, rich_help_panel="Unmixing")]


_FLAGS = {
    "components": _flag(int, "The most compounds to find, 1 to 32.", "--components", "-k"),
    "method": _flag(str, "anchored (the default) or paper."),
    "closure": _flag(bool, "Whether all spectra have the same brightness."),
    "memory": _flag(int, "For a drifting sample: how many spectra to remember."),
    "known": _flag(list[str], "A file of spectra to hold fixed. May be repeated."),
    "library": _flag(str, "A folder of spectra to name the components from."),
    "despike": _flag(bool, "Remove cosmic spikes. On by default for anchored."),
    "crop": _flag(list[str], "Keep this range of the axis, as in 400:1800. May be repeated."),
    "dark": _flag(str, "A file with a dark spectrum to subtract."),
    "offset": _flag(float, "A constant to subtract."),
    "baseline": _flag(bool, "Remove the baseline, such as fluorescence."),
    "saturation": _flag(float, "The level at which the detector saturates."),
}


def with_unmixing_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer these flags in place of the command's `**flags`. Those not given are left out."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        command(**{k: v for k, v in arguments.items() if k not in _FLAGS or v not in (None, [])})

    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _FLAGS.items()
    ]
    wrapper.__dict__["__signature__"] = signature.replace(parameters=own + shared)
    wrapper.__annotations__ = {p.name: p.annotation for p in own + shared}
    return wrapper
