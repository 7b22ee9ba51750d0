"""What the rest of the mathematics passes around."""

import enum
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
