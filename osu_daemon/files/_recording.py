"""What every reader returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

Layout = Literal["rows", "columns"]
Decimal = Literal["point", "comma"]

MAX_VALUES = 2**30


class FileError(ValueError):
    """A file cannot be read or written. The message names the file and the cause."""


@dataclass(frozen=True)
class Hints:
    """The options of `read`. A `growing` file's last line counts only once it has its line end."""

    layout: Layout | None = None
    decimal: Decimal | None = None
    variable: str | None = None
    laser: float | None = None
    growing: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """Spectra in acquisition order.

    Attributes:
        spectra: [N, L], as the file has them. An empty cell is NaN.
        axis: [L]. Channel numbers if the file has no axis.
        axis_unit: "cm-1", "nm", "channel" and so on, or "" if the file does not say.
        positions: [N, 2] or [N, 3], if the file has them.
        times: [N], in seconds, if the file has them.
        names: [N], if the file names its spectra.
        warnings: What the reader had to leave out.
        appendable: Whether more lines in the file would be more spectra, and not more channels.
    """

    spectra: Floats
    axis: Floats
    axis_unit: str = ""
    positions: Floats | None = None
    times: Floats | None = None
    names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    appendable: bool = False


def recording(
    spectra: Floats,
    axis: Floats | None = None,
    axis_unit: str = "",
    *,
    positions: Floats | None = None,
    times: Floats | None = None,
    names: Sequence[str] = (),
    warnings: tuple[str, ...] = (),
    appendable: bool = False,
) -> Recording:
    """Check that the parts fit together. A map [rows, columns, L] is unfolded row by row."""
    if not 1 <= spectra.ndim <= 3:
        raise FileError(
            f"spectra have shape {spectra.shape}, not (L), (N, L) or (rows, columns, L)"
        )
    if spectra.size == 0:
        raise FileError("it holds no spectra")
    if spectra.ndim == 3 and positions is None:
        rows, columns = np.indices(spectra.shape[:2], dtype=float)
        positions = np.column_stack((columns.ravel(), rows.ravel()))
    spectra = np.require(spectra.reshape(-1, spectra.shape[-1]), np.float64, ["C", "W"])
    count, channels = spectra.shape
    if axis is None:
        axis, axis_unit = np.arange(channels, dtype=np.float64), "channel"
    axis = _fitted("axis", np.ravel(axis), (channels,))
    if positions is not None:
        width = positions.shape[-1] if positions.ndim > 1 and positions.shape[-1] in (2, 3) else 2
        flat = positions.reshape(-1, width) if positions.size == count * width else positions
        positions = _fitted("positions", flat if positions.ndim > 2 else positions, (count, width))
    if times is not None:
        times = _fitted("times", np.ravel(times), (count,))
    if not np.isfinite(axis).all():
        raise FileError("the axis has an empty or infinite value")
    if positions is not None and not np.isfinite(positions).all():
        positions, warnings = None, (*warnings, "some positions are empty, so none are used")
    if times is not None and not np.isfinite(times).all():
        times, warnings = None, (*warnings, "some times are empty, so none are used")
    names = tuple(names) if len(names) == count and all(names) else ()
    return Recording(spectra, axis, axis_unit, positions, times, names, warnings, appendable)


def positions_from(columns: Mapping[str, Floats], count: int) -> Floats | None:
    """The columns named x, y and z, if there are any. A missing x or y is zero."""
    if not columns.keys() & {"x", "y", "z"}:
        return None
    names = "xyz" if "z" in columns else "xy"
    return np.column_stack([columns.get(name, np.zeros(count)) for name in names])


def usable_rows(spectra: Floats) -> NDArray[np.bool_]:
    """The spectra that are neither all zero nor have an empty cell."""
    return np.asarray(np.isfinite(spectra).all(axis=1) & spectra.any(axis=1))


def send_row(send: Callable[..., object], source: Recording, row: int) -> None:
    """Give `Publisher.send` a spectrum with its position and time."""
    send(
        source.spectra[row],
        position=None if source.positions is None else source.positions[row],
        time=None if source.times is None else source.times[row],
    )


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise FileError(f"it holds over {MAX_VALUES:,} values, the limit; split the recording")


def _fitted(name: str, values: Floats, shape: tuple[int, ...]) -> Floats:
    if values.shape != shape:
        raise FileError(f"{name} has shape {values.shape}, but the spectra need {shape}")
    return np.array(values, dtype=np.float64)
