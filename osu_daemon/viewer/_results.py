"""A run's results in bounded memory, filled in any order."""

from typing import Any

import numpy as np

from osu_daemon.viewer._lattice import Floats

MOST_ROWS = 2**20
_COLUMNS = ("seq", "time", "position", "values", "scale", "residual")


class Results:
    """Row r is the spectrum of index `r * stride`. The stride doubles when the rows run out."""

    def __init__(self, components: int) -> None:
        self.components = components
        self.stride = 1
        self.length = 0
        self.changes = 0
        self.seq, self.time, self.scale, self.residual = np.empty((4, 0))
        self.position = np.empty((0, 3))
        self.values = np.empty((0, components), np.float32)

    def put(self, indices: np.ndarray, **columns: Any) -> None:
        if not len(indices):
            return
        while indices.max() // self.stride >= MOST_ROWS:
            self.stride, self.length = 2 * self.stride, (self.length + 1) // 2
            self._resize(2, self.length)
        kept = indices % self.stride == 0
        rows = indices[kept] // self.stride
        self.length = max(self.length, int(rows.max(initial=-1)) + 1)
        if self.length > len(self.seq):
            self._resize(1, min(2 * self.length, MOST_ROWS))
        for name in _COLUMNS:
            getattr(self, name)[rows] = np.asarray(columns[name], dtype=float)[kept]
        self.changes += 1

    def first_missing(self, total: int) -> int | None:
        """The lowest index below `total` that has no result yet."""
        holes = np.flatnonzero(np.isnan(self.seq[: self.length]))
        index = int(holes[0] if len(holes) else self.length) * self.stride
        return index if index < total else None

    def column(self, name: str) -> Floats:
        values: Floats = getattr(self, name)
        return values[: self.length]

    def _resize(self, step: int, rows: int) -> None:
        for name in _COLUMNS:
            old = getattr(self, name)[::step][:rows]
            new = np.full((rows, *old.shape[1:]), np.nan, old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)
