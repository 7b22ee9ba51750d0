"""Whether a spectrum holds something that the model has not seen."""

from collections.abc import Sequence

import numpy as np

_NOVEL = 4.0
_ADAPTATION = 0.02
# Squared relative residuals below this are rounding, whatever is usual.
_NEGLIGIBLE = 1e-6


class Novelty:
    """Compares a fit's squared residual with the usual one, allowing for more light."""

    def __init__(self, squared_residuals: Sequence[float], norms: Sequence[float]) -> None:
        self._usual = float(np.median(squared_residuals))
        self._norm = float(np.median(norms)) or max(norms) or 1.0

    def is_novel(self, squared_residual: float, norm: float) -> bool:
        return self._excess(squared_residual, norm) > self._limit()

    def judge(self, squared_residual: float, norm: float) -> bool:
        """`is_novel`, for a spectrum of the stream, which also moves what is usual."""
        excess, limit, typical = self._excess(squared_residual, norm), self._limit(), self._norm
        self._usual += _ADAPTATION * ((excess if excess < limit else limit) - self._usual)
        self._norm += _ADAPTATION * (
            (norm if norm < _NOVEL * typical else _NOVEL * typical) - typical
        )
        return excess > limit

    def _excess(self, squared_residual: float, norm: float) -> float:
        # Shot noise grows with the light.
        return squared_residual * self._norm / norm if norm > self._norm else squared_residual

    def _limit(self) -> float:
        return _NOVEL * self._usual + _NEGLIGIBLE * self._norm * self._norm
