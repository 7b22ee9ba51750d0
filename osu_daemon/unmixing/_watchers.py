"""Two signals for smart scanning: a spectrum is novel, and the pure spectra have settled."""

from collections import deque
from collections.abc import Callable, Sequence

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
        excess = squared_residual / max(1.0, norm / self._norm)
        limit = max(_NOVEL * self._usual, _NEGLIGIBLE * self._norm**2)
        self._usual += _ADAPTATION * (min(excess, limit) - self._usual)
        self._norm += _ADAPTATION * (min(norm, _NOVEL * self._norm) - self._norm)
        return excess > limit


class Settling:
    """Looks at the pure spectra whenever the count has grown by 10%, at most 1000 apart.

    They have settled if none has turned by more than a degree over the last five looks.
    """

    def __init__(self, count: int) -> None:
        self.settled = False
        self._count = self._due = count
        self._looks: deque[Floats] = deque(maxlen=_LOOKS)

    def tick(self, novel: bool, pure_spectra: Callable[[], Floats]) -> None:
        self._count += 1
        self.settled &= not novel
        if self._count < self._due:
            return
        self._due = self._count + min(max(self._count // 10, 10), 1000)
        now = pure_spectra()
        self._looks.append(now)
        earlier = np.array(self._looks)
        in_use = earlier.any(axis=2) | now.any(axis=1)
        still = (metrics.sad(earlier, now)[in_use] < _STILL_DEGREES).all()
        self.settled = bool(still and in_use.any() and len(earlier) == _LOOKS and not novel)
