"""Counting a spectrum's bands. Importing scipy.signal for this would double the time to start."""

import numpy as np

from osu_daemon.unmixing._types import Floats


def count_bands(values: Floats, least: Floats | float, most: int | None = None) -> int:
    """The peaks that are `least` high, and stand that far above the valley on either side.

    A valley reaches as far as the next higher channel. The count stops at `most`.
    """
    least, inner = np.broadcast_to(least, values.shape), values[1:-1]
    tops = 1 + np.flatnonzero(
        (inner > values[:-2]) & (inner >= values[2:]) & (inner >= least[1:-1])
    )
    count = 0
    for top in tops:
        sides = values[top::-1], values[top:]
        valleys = (side[: (side > side[0]).argmax() or None].min() for side in sides)
        count += bool(values[top] - max(valleys) >= least[top])
        if count == most:
            break
    return count
