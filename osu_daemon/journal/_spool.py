"""A run's accepted spectra: the newest in memory, and the others in the journal."""

from collections import deque
from collections.abc import Callable, Iterable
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

    def extend(self, spectra: Iterable[Accepted]) -> None:
        self._resident.extend(spectra)
        self._each = self._resident[-1].numbers.nbytes + _OVERHEAD_BYTES

    def unstored(self, most_bytes: int) -> list[Accepted]:
        first = self.stored - self._start
        return list(islice(self._resident, first, first + most_bytes // (self._each or 1) + 1))

    def trim(self, needed_from: int, storing: bool) -> None:
        """Let go of what is done with, and of a long backlog that can be read back."""
        done = min(needed_from, self.stored) if storing else needed_from
        end = self._start + len(self._resident)
        spilled = min(end - _RESIDENT_BYTES // (self._each or 1), self.stored)
        for _ in range(min(max(done, spilled), end) - self._start):
            self._resident.popleft()
        self._start = end - len(self._resident)

    def get(self, place: int) -> Accepted:
        if place >= self._start:
            return self._resident[place - self._start]
        start, page = self._page_with(place)
        return page[place - start]

    def some(self, start: int, stop: int) -> list[Accepted]:
        """The spectra between these places. Of those in the journal, only what one read gives."""
        if start >= self._start:
            return list(islice(self._resident, start - self._start, stop - self._start))
        first, page = self._page_with(start)
        return page[start - first : stop - first]

    def copy(self) -> "Spool":
        """The spectra so far, for another thread. That must give it its own way to `read`."""
        spool = Spool(self.read, self._start)
        spool._resident = self._resident.copy()
        return spool

    def _page_with(self, place: int) -> tuple[int, list[Accepted]]:
        for start, page in self._pages.items():
            if start <= place < start + len(page):
                return start, page
        page = self.read(place)
        self._pages = dict([*self._pages.items(), (place, page)][-_CACHED_PAGES:])
        return place, page
