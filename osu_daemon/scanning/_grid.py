"""The points that a scan may visit. Needs no scipy."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# 2000 x 2000. As bits, its mask and its lines still fit in one control request.
MOST_POINTS, MOST_LINES = 4_000_000, 20_000
# Distances are squared, in any unit from metres to picometres.
_LARGEST, _FINEST = 1e30, 1e-30


class ScanError(ValueError):
    """A scan cannot be made as it was described."""


class Grid:
    """Point `row * len(xs) + column` lies at (`xs[column]`, `ys[row]`).

    Attributes:
        mask: For each point, whether it may be measured.
        count: How many may.
    """

    def __init__(self, xs: ArrayLike, ys: ArrayLike, mask: ArrayLike | None = None) -> None:
        self.xs, self.ys = _lines("xs", xs), _lines("ys", ys)
        self.shape = (len(self.ys), len(self.xs))
        self.size = len(self.ys) * len(self.xs)
        if self.size > MOST_POINTS:
            raise ScanError(
                f"the grid has {self.size:,} points, and the limit is {MOST_POINTS:,}; "
                "take larger steps, or scan it in parts"
            )
        allowed = np.ones(self.shape, dtype=bool) if mask is None else np.asarray(mask)
        if allowed.shape != self.shape:
            raise ScanError(
                f"the mask has shape {allowed.shape}, but needs (len(ys), len(xs)) = {self.shape}"
            )
        if allowed.dtype.kind not in "biuf" or not np.isfinite(allowed).all():
            raise ScanError("the mask should hold True where to measure, and False elsewhere")
        self.mask: NDArray[np.bool_] = allowed.astype(bool).ravel()
        self.count = int(self.mask.sum())
        if not self.count:
            raise ScanError("the mask leaves no point to measure")

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        shape = (len(plain["ys"]), len(plain["xs"]))
        bits = np.unpackbits(np.frombuffer(plain["mask_bits"], np.uint8))
        if len(bits) != (shape[0] * shape[1] + 7) // 8 * 8:
            raise ScanError("mask_bits should have one bit for each point of the grid")
        return cls(plain["xs"], plain["ys"], bits[: shape[0] * shape[1]].reshape(shape))

    def plain(self) -> dict[str, Any]:
        return {"xs": self.xs, "ys": self.ys, "mask_bits": np.packbits(self.mask).tobytes()}

    def same_as(self, other: "Grid") -> bool:
        pairs = ((self.xs, other.xs), (self.ys, other.ys), (self.mask, other.mask))
        return all(np.array_equal(*pair) for pair in pairs)

    def positions(self, points: Indices) -> Floats:
        rows, columns = np.divmod(points, len(self.xs))
        return np.column_stack((self.xs[columns], self.ys[rows]))

    def locate(self, positions: Floats) -> Indices:
        """The nearest point to each position [n, 2 or 3], or -1 if it is NaN or off the grid."""
        columns, rows = _nearest(self.xs, positions[:, 0]), _nearest(self.ys, positions[:, 1])
        return np.where((columns < 0) | (rows < 0), -1, rows * len(self.xs) + columns)

    def raster_travel(self) -> float:
        """The path of a full scan that takes its lines back and forth."""
        points = np.arange(self.size).reshape(self.shape)
        points[1::2] = points[1::2, ::-1]
        steps = np.diff(self.positions(points[self.mask[points]]), axis=0)
        return float(np.hypot(*steps.T).sum())


def _lines(name: str, given: ArrayLike) -> Floats:
    try:
        lines = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ScanError(f"{name} should be a list of numbers") from None
    if lines.ndim != 1 or not 0 < len(lines) <= MOST_LINES:
        raise ScanError(
            f"{name} should list 1 to {MOST_LINES:,} stage positions, one for each line of the "
            f"grid, but has shape {lines.shape}"
        )
    if not (np.abs(lines) < _LARGEST).all():
        raise ScanError(f"{name} holds NaN or infinity")
    steps = np.diff(lines)
    if not ((steps > _FINEST).all() or (steps < -_FINEST).all()):
        raise ScanError(f"{name} should rise or fall throughout, with each position once")
    return lines


def _nearest(lines: Floats, values: Floats) -> Indices:
    if len(lines) == 1:
        return np.where(np.isfinite(values), 0, -1)
    if lines[0] > lines[-1]:
        lines, values = -lines, -values
    extended = np.r_[2 * lines[0] - lines[1], lines, 2 * lines[-1] - lines[-2]]
    found = np.searchsorted((extended[1:] + extended[:-1]) / 2, values) - 1
    return np.where(found < len(lines), found, -1)
