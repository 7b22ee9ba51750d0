"""A run's accepted spectra: the newest in memory, and the others in the journal."""

from collections import deque
from collections.abc import Callable
from itertools import islice

from osu_daemon.journal._records import Accepted

_RESIDENT_BYTES = 64 * 2**20
# What Python needs for a spectrum, beside its values.
_OVERHEAD_BYTES = 500
_CACHED_PAGES = 4

Reader = Callable[[int], list[Accepted]]


class Spool:
    """`read(start)` gives some spectra from the journal, which has the first `stored`."""

    def __init__(self, read: Reader, stored: int = 0) -> None:
        self.stored = stored
        self.read = read
        self._start = stored
        self._resident: deque[Accepted] = deque()
        self._pages: dict[int, list[Accepted]] = {}
        self._each = 0

    @property
    def bytes(self) -> int:
        return len(self._resident) * self._each

    @property
    def unstored_bytes(self) -> int:
        return (self._start + len(self._resident) - self.stored) * self._each

    def append(self, spectrum: Accepted) -> None:
        self._resident.append(spectrum)
        self._each = spectrum.numbers.nbytes + _OVERHEAD_BYTES

    def unstored(self, most_bytes: int) -> list[Accepted]:
        first = self.stored - self._start
        return list(islice(self._resident, first, first + most_bytes // (self._each or 1) + 1))

    def trim(self, needed_from: int, storing: bool) -> None:
        """Let go of what is done with, and of a long backlog that can be read back."""
        while self._resident:
            safe = self._start < self.stored
            done = self._start < needed_from and (safe or not storing)
            if not (done or (safe and self.bytes > _RESIDENT_BYTES)):
                return
            self._resident.popleft()
            self._start += 1

    def get(self, place: int) -> Accepted:
        if place >= self._start:
            return self._resident[place - self._start]
        for start, page in self._pages.items():
            if start <= place < start + len(page):
                return page[place - start]
        page = self.read(place)
        self._pages = dict([*self._pages.items(), (place, page)][-_CACHED_PAGES:])
        return page[0]

    def some(self, start: int, stop: int) -> list[Accepted]:
        if start >= self._start:
            return list(islice(self._resident, start - self._start, stop - self._start))
        return [self.get(place) for place in range(start, stop)]

    def copy(self) -> "Spool":
        """The spectra so far, for another thread. That must give it its own way to `read`."""
        spool = Spool(self.read, self._start)
        spool._resident = self._resident.copy()
        return spool
