"""Two signals for smart scanning: a spectrum is novel, and the pure spectra have settled."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from osu_daemon.unmixing import metrics
from osu_daemon.unmixing._types import Floats

_NOVEL = 4.0
_ADAPTATION = 0.02
# Squared relative residuals below this are rounding, whatever is usual.
_NEGLIGIBLE = 1e-6

_STILL_DEGREES = 1.0
_LOOKS = 5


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


class Settling:
    """Looks at the pure spectra whenever the count has grown by 10%, at most 1000 apart.

    They have settled if none has turned by more than a degree over the last five looks.
    """

    def __init__(self, count: int) -> None:
        self.settled = False
        self._count = self._due = count
        self._looks: deque[Floats] = deque(maxlen=_LOOKS)

    def tick(self, novel: bool) -> bool:
        """Count a spectrum, and say whether it is time to `look`."""
        self._count += 1
        if novel:
            self.settled = False
        return self._count >= self._due

    def look(self, now: Floats, novel: bool) -> None:
        self._due = self._count + min(max(self._count // 10, 10), 1000)
        self._looks.append(now)
        earlier = np.array(self._looks)
        in_use = earlier.any(axis=2) | now.any(axis=1)
        still = (metrics.sad(earlier, now)[in_use] < _STILL_DEGREES).all()
        self.settled = bool(still and in_use.any() and len(earlier) == _LOOKS and not novel)
