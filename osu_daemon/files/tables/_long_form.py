"""Renishaw's long form: a row for every value, as [time, or x and y,] wave and intensity."""

import numpy as np

from osu_daemon.files._axes import CONVINCING, is_axis, unit_in
from osu_daemon.files._recording import FileError, Floats, Recording, positions_from, recording
from osu_daemon.files.tables._table import Table


def is_long_form(table: Table) -> bool:
    head = table.head
    if not 2 <= head.shape[1] <= 6 or table.text_columns:
        return False
    length = _length(head)
    again = head[length : 2 * length, -2]
    if length < (2 if len(again) else CONVINCING) or not is_axis(head[:length, -2]):
        return False
    if head.shape[1] == 2 and not len(again):
        return False
    return bool(
        (head[:length, :-2] == head[0, :-2]).all() and (again == head[: len(again), -2]).all()
    )


def long_form(table: Table) -> Recording:
    """Keeps only the intensities of each block of rows, since the rest repeats."""
    intensities, labels, axis = bytearray(), bytearray(), None
    left = table.head[:0]
    for block in table.blocks():
        left = np.concatenate((left, block))
        if axis is None and _length(left) < len(left):
            axis = left[: _length(left), -2].copy()
        if axis is not None:
            whole = len(left) - len(left) % len(axis)
            spectra, left = left[:whole].reshape(-1, len(axis), left.shape[1]), left[whole:]
            wrong = np.flatnonzero((spectra[:, :, -2] != axis).any(axis=1))
            if len(wrong):
                number = len(intensities) // axis.nbytes + wrong[0] + 1
                raise FileError(
                    f"spectrum {number} has another axis than the first, or lacks a row"
                )
            intensities += spectra[:, :, -1].tobytes()
            labels += spectra[:, 0, :-2].tobytes()
    appendable = axis is not None
    if axis is None:
        axis, intensities, labels = (
            left[:, -2],
            bytearray(left[:, -1].tobytes()),
            bytearray(left[0, :-2].tobytes()),
        )
        left = left[:0]
    count = len(intensities) // axis.nbytes
    about = np.frombuffer(labels).reshape(count, left.shape[1] - 2)
    cut = (f"the last spectrum has {len(left)} of {len(axis)} values, so it was left out",)
    header = table.preamble[-1][1] if table.preamble else ""
    positions, times = _labelled(about, header)
    return recording(
        np.frombuffer(intensities).reshape(count, -1),
        axis,
        unit_in(header) or ("cm-1" if "#wave" in header.lower() else ""),
        positions=positions,
        times=times,
        warnings=table.warnings() + cut * bool(len(left)),
        appendable=appendable,
    )


def _length(rows: Floats) -> int:
    """The rows before the axis starts again."""
    again = np.flatnonzero(rows[1:, -2] == rows[0, -2])
    return int(again[0]) + 1 if len(again) else len(rows)


def _labelled(columns: Floats, header: str) -> tuple[Floats | None, Floats | None]:
    count = columns.shape[1]
    words = header.lower().translate(str.maketrans('#,;"', "    ")).split()
    names = [word for word in words if word in ("x", "y", "z", "time")]
    if len(names) != count:
        names = ["time"] if count == 1 else ["x", "y", "z", "time"][:count]
    named = dict(zip(names, columns.T, strict=True))
    return positions_from(named, len(columns)), named.get("time")
