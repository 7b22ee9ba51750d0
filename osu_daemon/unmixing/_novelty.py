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

    def judge(self, squared_residual: float, norm: float) -> bool:
        # Shot noise grows with the light.
        usual, typical = self._usual, self._norm
        excess = squared_residual * typical / norm if norm > typical else squared_residual
        limit = _NOVEL * usual + _NEGLIGIBLE * typical * typical
        self._usual += _ADAPTATION * ((excess if excess < limit else limit) - usual)
        self._norm += _ADAPTATION * (
            (norm if norm < _NOVEL * typical else _NOVEL * typical) - typical
        )
        return excess > limit
