"""What the rest of the mathematics passes around."""

import enum
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

T = TypeVar("T")
# Work in slices, done between spectra. After a HEAVY slice, the next waits for the next spectrum.
Slices = Generator[str | None, None, T]
HEAVY = "heavy"


class UnmixingError(ValueError):
    """A spectrum or a setting cannot be used. The model is left as it was."""


class Effort(enum.Enum):
    """How much work a spectrum's model update may take."""

    FULL = enum.auto()
    REDUCED = enum.auto()
    NONE = enum.auto()


@dataclass(slots=True)
class Fit:
    """`amounts` [k] refer to the model's own working spectra. `norm` is the spectrum's."""

    amounts: Floats
    shares: Floats
    errors: Floats | None
    scale: float
    squared_residual: float
    norm: float


@dataclass(slots=True, eq=False)
class Result:
    """One spectrum, modelled as `scale * concentrations @ pure_spectra`.

    Attributes:
        concentrations: [K], non-negative, and they sum to 1.
        scale: The spectrum's brightness. 1 with closure.
        residual: Norm of what the model leaves over, relative to the spectrum's norm.
        flags: Words that say what was unusual about this spectrum.
        errors: The concentrations' standard errors [K]. None for the `paper` method.
    """

    concentrations: Floats
    scale: float
    residual: float
    flags: tuple[str, ...] = ()
    errors: Floats | None = None
