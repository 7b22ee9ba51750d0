"""When work on the past begins, and when its outcome is used. Only counts of spectra decide."""

import enum
import math

# An anchor is due when the count has grown by this share, but at most so many spectra later.
_GROWTH, _FURTHEST = 0.2, 1000
# After a novel spectrum, one is due this share of the count after the last, within these limits.
_REST, _SOONEST, _LONGEST_REST = 0.03, 4, 200
# An anchor that moves nothing by more than this doubles the step to the next, up to so many times
# the usual one. The count never more than doubles, though.
_STILL_DEGREES, _MOST_STRETCH = 1.0, 8
# An anchor is applied this share of the count later, within these limits, however soon it is done.
_LAG, _SHORTEST_LAG, _LONGEST_LAG = 0.03, 2, 100
# While nothing moves there is no hurry: it may be this share of the count, or so many blocks.
_STILL_LAG, _STILL_LAG_BLOCKS = 0.15, 2


class Job(enum.Enum):
    ABSORB = enum.auto()
    ANCHOR = enum.auto()


class Schedule:
    """One job is `under_way` at a time. Spectra wait for it in blocks of about `block` spectra.

    With forgetting, `memory` is its length in spectra.
    """

    def __init__(self, count: int, block: int, memory: int | None) -> None:
        self.count, self._block, self._memory = count, block, memory
        self.under_way = False
        self._stretch, self._step = 1, 0
        self._anchored_at = self._due_at = self._novel_at = self._absorbed_at = self._collect_at = 0

    @property
    def room(self) -> int:
        """How many spectra that are not novel can be counted before anything is due."""
        if self.under_way:
            return self._collect_at - self.count
        return self._next()[0] - self.count - 1

    @property
    def outcome_due(self) -> bool:
        return self.under_way and self.count >= self._collect_at

    @property
    def anchored(self) -> bool:
        """Whether the latest anchor has every spectrum."""
        return self._anchored_at == self.count

    @property
    def stretched(self) -> bool:
        return self._stretch > 1

    def tick(self, novel: bool) -> Job | None:
        """Count a spectrum, and say which job to `begin` now."""
        self.count += 1
        if novel:
            self._novel_at = self.count
            # It waits a little even so, since a compound is surer in several spectra than in one.
            self.hasten(max(self.count + self._rest() // 3, self._anchored_at + self._rest()))
        begins_at, job = self._next()
        return None if self.under_way or self.count < begins_at else job

    def hasten(self, due_at: int) -> None:
        """Something has changed, so the next anchor is due at this count at the latest."""
        self._stretch, self._due_at = 1, min(self._due_at, due_at)
        self._collect_at = min(self._collect_at, self._due_at)

    def begin(self, job: Job, at_once: bool = False) -> bool:
        """Returns whether the job's block holds a novel spectrum."""
        novel, self._absorbed_at = self._novel_at > self._absorbed_at, self.count
        furthest = min(_FURTHEST, (self._memory or math.inf) / 5)
        if job is Job.ABSORB:
            lag: float = min(self._block, self._due_at - self.count) - 1
        else:
            # A newcomer may have been too rare at its first anchor to count as a compound.
            step = self._rest() if self._novel_at > self._anchored_at else _GROWTH * self.count
            self._step = int(max(_SOONEST, min(step, furthest)))
            self._anchored_at, self._due_at = self.count, self.count + self._step
            lag = min(max(_LAG * self.count, _SHORTEST_LAG), _LONGEST_LAG, furthest / 2)
            if self.stretched:
                lag = max(lag, min(_STILL_LAG * self.count, _STILL_LAG_BLOCKS * self._block))
        self.under_way, self._collect_at = True, self.count + int(lag) * (not at_once)
        return novel

    def cut_short(self) -> None:
        """The outcome is wanted now."""
        self._collect_at = self.count

    def applied(self, moved: float) -> None:
        """An anchor is in use, which turned no pure spectrum by more than so many degrees."""
        still = moved < _STILL_DEGREES and self._novel_at <= self._anchored_at and not self._memory
        self._stretch = min(2 * self._stretch, _MOST_STRETCH) if still else 1
        if still:
            self._due_at = self._anchored_at + min(self._stretch * self._step, self._anchored_at)

    def _next(self) -> tuple[int, Job]:
        """A block that fills just before an anchor is left to that."""
        full_at = max(self._absorbed_at + self._block, self.count)
        if full_at + self._block // 2 < self._due_at:
            return full_at, Job.ABSORB
        return self._due_at, Job.ANCHOR

    def _rest(self) -> int:
        return int(min(max(_REST * self.count, _SOONEST), _LONGEST_REST))
