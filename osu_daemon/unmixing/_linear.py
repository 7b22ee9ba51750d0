"""Small pieces of linear algebra."""

import math

import numpy as np

from osu_daemon.unmixing._types import Floats


def orthonormal_rows(rows: Floats) -> Floats:
    """A basis of the rows' span."""
    if not len(rows):
        return rows
    directions, strengths, _ = np.linalg.svd(rows.T, full_matrices=False)
    return np.ascontiguousarray(directions.T[strengths > 1e-10 * strengths[0]])


def regularised_inverse(moments: Floats) -> Floats:
    ridge = 1e-9 * np.trace(moments) + 1e-300
    return np.asarray(np.linalg.inv(moments + ridge * np.eye(len(moments))))


def outside(rows: Floats, basis: Floats) -> Floats:
    """What is left of `rows` beyond the span of the orthonormal rows of `basis`."""
    return np.asarray(rows - rows @ basis.T @ basis)


def norms(rows: Floats) -> Floats:
    """Each row's length, and never quite zero, so that it can be divided by."""
    if rows.ndim == 1:
        return np.asarray(math.sqrt(np.vdot(rows, rows)) + 1e-150)
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", rows, rows)) + 1e-150)


def principal(rows: Floats) -> tuple[Floats, Floats]:
    """The orthogonal matrix that turns `rows` into orthogonal ones by falling length, and those."""
    turn = np.linalg.eigh(rows @ rows.T)[1][:, ::-1].T
    return turn, turn @ rows


def smoothness(rows: Floats) -> Floats:
    """The correlation of neighbouring channels: 0 for white noise, and near 1 for bands."""
    return np.asarray(np.sum(rows[:, 1:] * rows[:, :-1], axis=1) / norms(rows) ** 2)


def extremes(points: Floats, count: int) -> list[int]:
    """Successive projection: each pick is the point furthest from the span of those before."""
    left, chosen = points.copy(), []
    for _ in range(count):
        energies = np.einsum("ij,ij->i", left, left)
        chosen.append(int(energies.argmax()))
        if energies[chosen[-1]] > 0:
            left -= np.outer(left @ left[chosen[-1]], left[chosen[-1]] / energies[chosen[-1]])
    return chosen
