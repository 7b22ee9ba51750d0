"""Small pieces of linear algebra."""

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
