"""All of a scan that is settled before it starts. Needs no scipy, so the instrument has it too."""

import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from osu_daemon.scanning._grid import Grid, Indices, ScanError
from osu_daemon.scanning._spread import Net

# The name that a plan is stored under with its run, and the version of what is stored.
STORED_AS, _FORMAT = "scan", 1

USUAL_FRACTION = 0.15
# This share of the points follows the even spread, whatever the map shows. That is what makes it
# sure to find a grain of a given size.
EXPLORING_SHARE = 0.25
# The first batch is the daemon's warm-up, which gives the first pure spectra.
_FIRST_BATCH = 30
# Guidance starts after so many points at the latest.
_MOST_COARSE = 1000
# A tolerance may be met long before the budget is spent. It is first looked at after this share
# of the grid, but never on so few points that they may agree by chance.
_SHARE_FOR_TOLERANCE, _FEWEST_FOR_TOLERANCE = 0.04, 100
# A guided batch adds this share to the points so far. Smaller batches learn sooner from each
# other, but each one is a tour of the whole sample.
_GROWTH = 0.12
_SMALLEST_BATCH, _LARGEST_BATCH = 4, 10_000


class Plan:
    """A grid, and the limits of a scan on it.

    Attributes:
        budget: The most points that are measured.
        coarse: How many of them follow the even spread before any is guided.
        grain: The diameter of the smallest round grain that the full budget is sure to hit.
    """

    def __init__(
        self,
        grid: Grid,
        fraction: float | None = None,
        seconds: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.grid = grid
        self.seconds, self.tolerance = _limit("seconds", seconds), _limit("tolerance", tolerance)
        unlimited = seconds is None and tolerance is None
        self.fraction = _limit("fraction", fraction) or (USUAL_FRACTION if unlimited else 1.0)
        if self.fraction > 1:
            raise ScanError(f"fraction is {fraction}, but can be 1 at most; write 15% as 0.15")
        self.budget = max(math.floor(round(self.fraction * grid.count, 6)), 1)
        exploring = min(max(int(EXPLORING_SHARE * self.budget), _FIRST_BATCH), self.budget)
        self.coarse = min(exploring, _MOST_COARSE)
        if self.tolerance:
            enough = max(min(self.coarse, _SHARE_FOR_TOLERANCE * grid.count), _FEWEST_FOR_TOLERANCE)
            self.coarse = min(int(enough), self.budget)
        self._net = Net(grid, exploring)
        self.grain = self._net.diagonal

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        if plain["format"] != _FORMAT:
            raise ScanError("a later release of osu-daemon made this scan; upgrade to read it")
        return cls(Grid.from_plain(plain), plain["fraction"], plain["seconds"], plain["tolerance"])

    def plain(self) -> dict[str, Any]:
        limits = {"fraction": self.fraction, "seconds": self.seconds, "tolerance": self.tolerance}
        return {"format": _FORMAT} | self.grid.plain() | limits

    @cached_property
    def spread(self) -> Indices:
        """Every point of the mask, in an order of which any beginning is even."""
        return self._net.spread()

    def batch_size(self, taken: int) -> int:
        """Coarse batches double, so that a scan that is cut short has seen all of the sample."""
        if taken < self.coarse:
            return min(max(taken, _FIRST_BATCH), self.coarse - taken)
        size = min(max(round(_GROWTH * taken), _SMALLEST_BATCH), _LARGEST_BATCH)
        return max(min(size, self.budget - taken), 0)

    def next_even(self, taken: NDArray[np.bool_], count: int) -> Indices:
        """The first `count` points of the even spread that are not `taken`."""
        front = self.spread[: np.count_nonzero(taken) + count]
        return np.asarray(front[~taken[front]][:count])


def _limit(name: str, value: object) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, Real) and float(value) > 0):
        raise ScanError(f"{name} should be a number above 0, not {value!r}")
    return float(value)
