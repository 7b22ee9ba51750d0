"""A spectrum on its way through the cleaning steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(slots=True)
class Signal:
    """Steps replace these arrays, and never write into them.

    Attributes:
        values: The spectrum to answer for.
        flags: What was found.
        unsaturated: If some channels are saturated, a mask of the others.
    """

    values: Floats
    flags: tuple[str, ...] = ()
    unsaturated: NDArray[np.bool_] | None = None


Step = Callable[[Signal], None]
