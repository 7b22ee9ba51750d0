"""Whether a spectrum holds something that the model has not seen."""

from collections.abc import Sequence

import numpy as np

from osu_daemon.unmixing._jit import inner, kernel
from osu_daemon.unmixing._types import Floats

_NOVEL = 4.0
_ADAPTATION = 0.02
# Squared relative residuals below this are rounding, whatever is usual.
_NEGLIGIBLE = 1e-6


class Novelty:
    """Compares a fit's squared residual with the usual one, allowing for more light.

    Attributes:
        usual: The usual squared residual, and the usual length of a spectrum.
    """

    def __init__(self, squared_residuals: Sequence[float], norms: Sequence[float]) -> None:
        self.usual = np.array([np.median(squared_residuals), np.median(norms) or max(norms) or 1.0])

    def is_novel(self, squared_residual: float, norm: float) -> bool:
        return is_novel(self.usual, squared_residual, norm)

    def judge(self, squared_residual: float, norm: float) -> bool:
        """`is_novel`, for a spectrum of the stream, which also moves what is usual."""
        novel = is_novel(self.usual, squared_residual, norm)
        get_used_to(self.usual, squared_residual, norm)
        return novel


@inner
def _excess_and_limit(usual: Floats, squared_residual: float, norm: float) -> tuple[float, float]:
    # Shot noise grows with the light.
    excess = squared_residual * usual[1] / norm if norm > usual[1] else squared_residual
    return excess, _NOVEL * usual[0] + _NEGLIGIBLE * usual[1] * usual[1]


@kernel
def is_novel(usual: Floats, squared_residual: float, norm: float) -> bool:
    excess, limit = _excess_and_limit(usual, squared_residual, norm)
    return excess > limit


@kernel
def get_used_to(usual: Floats, squared_residual: float, norm: float) -> None:
    excess, limit = _excess_and_limit(usual, squared_residual, norm)
    usual[0] += _ADAPTATION * (min(excess, limit) - usual[0])
    usual[1] += _ADAPTATION * (min(norm, _NOVEL * usual[1]) - usual[1])
