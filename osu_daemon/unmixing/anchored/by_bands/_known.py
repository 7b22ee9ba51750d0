"""Known spectra take the places of the compounds that were found without them.

Held fixed from the start, a spectrum from another day or instrument would bend all the others.
"""

import numpy as np

from osu_daemon.unmixing._linear import norms
from osu_daemon.unmixing._types import Floats
from osu_daemon.unmixing.anchored.by_bands._compounds import NO_COMPOUND, Rows
from osu_daemon.unmixing.anchored.by_bands._directions import Directions

# A known spectrum replaces a row that is no compound only if that makes up this many times more.
_PREFERENCE = 2.0


def with_known(rows: Rows, directions: Directions, bands: Floats) -> Rows:
    """The `rows` of the measured directions, extended to all, and led by the known spectra."""
    unseen = int(directions.unseen.sum())
    turn = np.eye(len(rows.turn) + unseen)
    turn[: len(rows.turn), : len(rows.turn)] = rows.turn
    owners = np.append(rows.owners, np.full(unseen, NO_COMPOUND))
    added, taken = iter(range(len(rows.turn), len(turn))), list[int]()
    for coordinates, is_unseen in zip(directions.known, directions.unseen, strict=True):
        shares = np.abs(np.linalg.solve(turn.T, coordinates)) * norms(turn @ bands)
        shares[: rows.count] *= _PREFERENCE
        shares[[*taken, *range(len(rows.turn), len(turn))]] = 0.0
        taken.append(next(added) if is_unseen else int(shares.argmax()))
        turn[taken[-1]] = coordinates

    compounds = taken + [k for k in range(rows.count) if k not in taken]
    order = compounds + [k for k in range(len(turn)) if k not in compounds]
    owners[compounds] = compounds
    renumbered = [order.index(owner) if owner >= 0 else owner for owner in owners[order]]
    return Rows(turn[order] / norms(turn[order] @ bands)[:, None], np.array(renumbered, dtype=int))
