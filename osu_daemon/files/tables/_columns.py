"""Spectra in columns, beside one axis or each beside its own."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from osu_daemon.files._file_names import coordinates_in
from osu_daemon.files._recording import FileError, Floats, Recording, positions_from, recording
from osu_daemon.files._resampling import on_one_axis
from osu_daemon.files.tables._column_choice import (
    Axes,
    axis_unit,
    best_axes,
    find_axes,
    find_spectra,
)
from osu_daemon.files.tables._headings import Headings, aligned
from osu_daemon.files.tables._labels import Label, about_spectra
from osu_daemon.files.tables._roles import AXES, CALIBRATED, COORDINATES, Role, role_of
from osu_daemon.files.tables._table import Table

_WITEC_PLACE = re.compile(r"\((\d+)/(\d+)\)")


def from_columns(table: Table, headings: Headings) -> Recording:
    values = table.values(ragged=True)
    found, chosen = take_columns(headings, values, table.numeric_columns)
    found = replace(
        found,
        warnings=table.warnings() + found.warnings,
        left_out=(*found.left_out, *table.summary_rows()),
    )
    return _with_labels_above(table, found, chosen)


def take_columns(
    headings: Headings, values: Floats, numeric: Sequence[int]
) -> tuple[Recording, list[int]]:
    """The recording, and the column of each of its spectra."""
    if len(numeric) > 1 and (empty := np.isnan(values)[:, numeric].all(axis=1)).any():
        values = values[~empty]
    axes = find_axes(headings, values, numeric)
    for column in numeric:
        if column not in axes and _should_be_an_axis(headings, values, axes, column):
            raise _broken_axis(headings, column)
    chosen = find_spectra(headings, values, [i for i in numeric if i not in axes])
    if not chosen:
        raise FileError("it holds an axis, but no spectra")
    best = best_axes(axes)
    owners = [_own_axis(i, best, chosen) for i in chosen] if best else []
    rows = {a: _axis_rows(headings, values, axes, a, chosen, owners) for a in set(owners)}
    axis = None
    warnings: tuple[str, ...] = ()
    if len(rows) > 1:
        own = [values[rows[a], i] for i, a in zip(chosen, owners, strict=True)]
        spectra, axis, warnings = on_one_axis(own, [values[rows[a], a] for a in owners])
    elif rows:
        axis = values[rows[owners[0]], owners[0]]
        spectra = values[rows[owners[0]]].T[chosen]
    else:
        spectra = values.T[chosen]
    unused = sorted(set(range(values.shape[1])) - {*chosen, *owners})
    left_out = [
        headings.title(i) for i in unused if headings.names[i] or np.isfinite(values[:, i]).any()
    ]
    if len(rows) == 1 and (count := len(values) - spectra.shape[1]):
        left_out.append(f"{count} rows with no axis value")
    found = recording(
        spectra,
        axis,
        axis_unit(headings, axes, owners[0]) if owners else "",
        names=[_name(headings, i, i - 1 in rows and len(rows) > 1) for i in chosen],
        warnings=warnings,
        left_out=left_out,
    )
    return found, chosen


def _own_axis(column: int, axes: list[int], spectra: list[int]) -> int:
    """The nearest to its left, unless the pairs are Y, X."""
    if spectra[0] < axes[0] and spectra[-1] < axes[-1]:
        return min(axis for axis in axes if axis > column)
    return max((axis for axis in axes if axis < column), default=axes[0])


def _name(headings: Headings, column: int, paired: bool) -> str:
    """In X, Y pairs the name may stand over the X."""
    if role_of(headings.names[column]) is not Role.NONE:
        return headings.names[column]
    return headings.names[column - 1] if paired and headings.roles[column - 1] not in AXES else ""


def _should_be_an_axis(headings: Headings, values: Floats, axes: Axes, column: int) -> bool:
    """Beside a sound axis, one that is all zero was only never calibrated."""
    if headings.roles[column] not in CALIBRATED or np.isnan(values[:, column]).all():
        return False
    numbered = (
        headings.names.count(headings.names[column])
        == 1
        < headings.roles.count(headings.roles[column])
    )
    return not axes or not (numbered or np.ptp(values[:, column]) == 0)


def _axis_rows(
    headings: Headings, values: Floats, axes: Axes, axis: int, chosen: list[int], owners: list[int]
) -> slice:
    """The rows that an axis covers. It may end early, and beside another axis it may start late."""
    there = np.flatnonzero(np.isfinite(values[:, axis]))
    rows = slice(there[0], there[-1] + 1)
    own = [i for i, owner in zip(chosen, owners, strict=True) if owner == axis]
    unlabelled = np.isfinite(values[: rows.start, own]).any() and len(set(axes.values())) == 1
    if len(there) < rows.stop - rows.start or unlabelled:
        raise _broken_axis(headings, axis)
    return rows


def _broken_axis(headings: Headings, column: int) -> FileError:
    return FileError(
        f"{headings.title(column)!r} should be the axis, but it has a gap or text, "
        "or does not rise or fall steadily"
    )


def _with_labels_above(table: Table, found: Recording, chosen: list[int]) -> Recording:
    """Positions and times, from lines such as "X, 0, 1.5, ..." or from the columns' names."""
    labels = []
    for _, text in table.preamble:
        cells = aligned(table, text)
        if cells and 0 not in chosen and role_of(cells[0]) in (*COORDINATES, Role.TIME):
            labels.append(Label.parse(cells[0], 0, [cells[i] for i in chosen], table.dialect))
    about = about_spectra([label for label in labels if all(label.texts)])
    positions = about.positions
    places = [_place_in(name) for name in found.names]
    if positions is None and places and all(place.keys() == places[0].keys() for place in places):
        columns = {key: np.array([place[key] for place in places]) for key in places[0]}
        positions = positions_from(columns, len(places))
    return replace(found, positions=_if_whole(positions), times=_if_whole(about.times))


def _if_whole(values: Floats | None) -> Floats | None:
    return values if values is not None and np.isfinite(values).all() else None


def _place_in(name: str) -> dict[str, float]:
    pixel = _WITEC_PLACE.search(name)
    return {"x": float(pixel[1]), "y": float(pixel[2])} if pixel else coordinates_in(name)
