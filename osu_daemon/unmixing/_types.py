"""What the rest of the mathematics passes around."""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class UnmixingError(ValueError):
    """A spectrum or a setting cannot be used. The model is left as it was."""


class Effort(enum.Enum):
    """How much work a spectrum's model update may take."""

    FULL = enum.auto()
    REDUCED = enum.auto()
    NONE = enum.auto()


@dataclass(slots=True)
class Fit:
    """
    Attributes:
        amounts: Those of the model's own working spectra [k].
        multiples: Those of its background shapes and variations [m].
        background: The background's share of the fitted area.
        squared_residual: The energy that the pure spectra and the background leave over.
        unexplained: The weighted energy that the variations leave over too.
        level: The standard deviation of the spectrum's noise.
        norm: The spectrum's length.
    """

    amounts: Floats
    multiples: Floats
    shares: Floats
    errors: Floats | None
    scale: float
    background: float
    squared_residual: float
    unexplained: float
    level: float
    norm: float


@dataclass(slots=True, eq=False)
class Result:
    """One spectrum, modelled as `scale * concentrations @ pure_spectra` on a background.

    Attributes:
        concentrations: [K], non-negative, and they sum to 1.
        scale: The spectrum's brightness. 1 with closure.
        residual: Norm of what the model leaves over, relative to the spectrum's norm.
        flags: Words that say what was unusual about this spectrum.
        errors: The concentrations' standard errors [K]. None for the `paper` method.
        background: The background's share of the spectrum's area, from 0 to 1.
    """

    concentrations: Floats
    scale: float
    residual: float
    flags: tuple[str, ...] = ()
    errors: Floats | None = None
    background: float = 0.0


class Results:
    """Those of N spectra, as a `table` with a row for each, and their `flags`.

    A row holds K concentrations, their K errors (NaN if the method has none), and the `FIGURES`.
    """

    FIGURES = ("scale", "residual", "background")

    def __init__(self, count: int, components: int) -> None:
        self.table = np.zeros((count, 2 * components + len(self.FIGURES)))
        self.flags: list[tuple[str, ...]] = []
        self._components = components

    def __len__(self) -> int:
        """How many rows are filled in."""
        return len(self.flags)

    def __iter__(self) -> Iterator[Result]:
        return map(result_in, self.table, self.flags)

    def append(self, result: Result) -> None:
        row, count = self.table[len(self)], self._components
        row[:count], row[count : 2 * count] = result.concentrations, result.errors
        row[2 * count :] = result.scale, result.residual, result.background
        self.flags.append(result.flags)

    def columns(self) -> dict[str, Floats]:
        rows, count = self.table[: len(self)], self._components
        shares = {"concentrations": rows[:, :count], "errors": rows[:, count : 2 * count]}
        return shares | dict(zip(self.FIGURES, rows[:, 2 * count :].T, strict=True))


def result_in(row: Floats, flags: tuple[str, ...]) -> Result:
    """From a row of `Results`."""
    count, numbers = len(row) // 2 - 1, row.tolist()
    errors = None if math.isnan(numbers[count]) else row[count:-3]
    return Result(row[:count], numbers[-3], numbers[-2], flags, errors, numbers[-1])
