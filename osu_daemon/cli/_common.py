"""What `osu` and `osu-sim` share: options, progress bars, and errors without tracebacks."""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from rich.progress import Progress

    from osu_daemon.files._recording import Recording


Layout = Literal["rows", "columns"]
Decimal = Literal["point", "comma"]


class CommandError(Exception):
    """Ends a command with this message."""


File = Annotated[Path, typer.Argument(help="A recording: .npz, .npy or a text table.")]
Config = Annotated[Path | None, typer.Option("--config", help="A TOML file of settings.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Out = Annotated[Path, typer.Option(help="The file to write: .npz, .h5, .mat or .csv.")]
DataDir = Annotated[
    Path | None, typer.Option(help="The journal's folder.", show_default="the user's data folder")
]
RunOption = Annotated[
    str | None, typer.Option("--run", help="A run's name or number.", show_default="the latest")
]
OutputEndpoint = Annotated[
    str | None, typer.Option(help="The daemon's output.", show_default="port 5556")
]
ControlEndpoint = Annotated[
    str | None, typer.Option(help="The daemon's control socket.", show_default="port 5557")
]
ClientKey = Annotated[
    Path | None, typer.Option(help="This client's .key_secret file.", rich_help_panel="Security")
]
ServerKey = Annotated[
    Path | None, typer.Option(help="The daemon's .key file.", rich_help_panel="Security")
]
AllowInsecure = Annotated[
    bool | None,
    typer.Option(help="Listen beyond this computer without keys.", rich_help_panel="Security"),
]
LayoutOption = Annotated[
    Layout | None, typer.Option("--layout", help="How a table's spectra lie, if it is ambiguous.")
]
DecimalOption = Annotated[
    Decimal | None, typer.Option("--decimal", help="A table's decimal mark, if it is ambiguous.")
]


def new_app(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run_app(app: typer.Typer) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot encode every file name
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except Exception as error:
        from osu_daemon import FileError, UnmixingError, WireError
        from osu_daemon.service._records import JournalError
        from osu_daemon.service._settings import SettingsError

        expected = (CommandError, FileError, SettingsError, TimeoutError, UnmixingError, WireError)
        if not isinstance(error, (*expected, JournalError)):
            raise
        note(f"Error: {error}")
        sys.exit(1)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Someone else's text, without the control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def progress_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=4)


def read_file(path: Path, layout: Layout | None, decimal: Decimal | None) -> "Recording":
    from osu_daemon import read

    recording = read(path, layout=layout, decimal=decimal)
    for warning in recording.warnings:
        note(f"Warning: {path}: {warning}")
    count, channels = recording.spectra.shape
    note(f"Read {count} spectra of {channels} channels from {path}")
    return recording
