"""Subtracting one spectrum from another until its bands vanish, as one would by eye.

The smallest simplex gives a pure spectrum whatever share of a solvent, a substrate or a reactant is
always found with it. The mixtures cannot tell, but the shape of the bands can.
"""

import numpy as np

from osu_daemon.unmixing._concentrations import solve_amounts
from osu_daemon.unmixing._types import Floats

_ROUNDS = 12
# Bands have vanished if the slopes fall by this share of themselves, or of what was subtracted.
# Less is a chance overlap.
_OF_ALL, _OF_SUBTRACTED = 0.1, 0.4


def without(spectrum: Floats, others: Floats, closure: bool, most_negative: float) -> Floats | None:
    """`spectrum` [L] less the bands of `others` [J, L], or None if it does not hold them.

    The amounts minimise the sum of absolute slopes. They are refused if the part that falls below
    zero is over `most_negative` of what is left, as it is for two compounds with similar bands.
    """
    slopes, other_slopes = np.diff(spectrum), np.diff(others)
    roughness = np.abs(slopes).sum()
    if roughness == 0:
        return None
    floor = 0.1 * roughness / len(slopes)
    left = slopes
    for _ in range(_ROUNDS):
        weighted = other_slopes / np.maximum(np.abs(left), floor)
        shares = solve_amounts(weighted @ other_slopes.T, weighted @ slopes, False)
        earlier, left = left, slopes - shares @ other_slopes
        if np.abs(left - earlier).sum() <= 1e-3 * roughness:
            break
    gain = roughness - np.abs(left).sum()
    if gain <= min(_OF_ALL * roughness, _OF_SUBTRACTED * np.abs(slopes - left).sum()):
        return None
    values = spectrum - shares @ others
    kept = np.maximum(values, 0.0)
    if not kept.any() or np.linalg.norm(kept - values) > most_negative * np.linalg.norm(kept):
        return None
    if closure and shares.sum() > 0.99:
        return None
    return np.asarray(kept / (1 - shares.sum()) if closure else kept)
