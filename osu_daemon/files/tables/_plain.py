"""A plain table, with spectra in rows or in columns, and with or without an axis."""

import re

import numpy as np

from osu_daemon.files._axes import AXIS_NAME, CONVINCING, is_axis, unit_in
from osu_daemon.files._recording import FileError, Floats, Layout, Recording, recording
from osu_daemon.files.tables._table import Table

_TIME_NAME = re.compile(r"t|(time|zeit|temps|seconds|elapsed).*", re.I)
_LABEL_NAME = re.compile(r"index|id|no|seq|(sample|spectrum|scan|frame).*|unnamed.*", re.I)
_UNIT = re.compile(r"[(\[].*")
# Fewer columns may be the start of a file whose spectra run downwards.
_SURELY_CHANNELS = 32
_TIME_UNITS = {"ms": 1e-3, "min": 60.0, "h": 3600.0}


def plain_table(table: Table, layout: Layout | None, labspec: bool = False) -> Recording:
    """LabSpec puts spectra in rows whenever it writes an axis above them."""
    names, top, values = _header(table)
    if labspec and np.isfinite(top).sum() > 1:
        layout = "rows"
    keep = [i for i in range(values.shape[1]) if i not in table.text_columns]
    while len(keep) > 1 and np.isnan(values[:, keep[0]]).all() and np.isnan(top[keep[0]]):
        del keep[0]
    named = [i for i in keep if AXIS_NAME.search(names[i])]
    if named[:1] != keep[:1]:
        named = [i for i in named if is_axis(values[~np.isnan(values[:, i]), i])]
    if len(named) == 1 and layout != "rows" and not is_axis(top[np.isfinite(top)]):
        order = [*named, *(i for i in keep if i != named[0] and not _counts(values[:, i]))]
        values = values.T[np.array(order)[:, None], np.flatnonzero(~np.isnan(values).all(axis=1))].T
        if not is_axis(values[:, 0]) or (np.isfinite(top).any() and _has_two_headers(table)):
            raise FileError(
                f"column {names[named[0]]!r} should be the axis, but it has a gap or text, "
                "or does not rise or fall steadily"
            )
        return _from_columns(table, [names[i] for i in order], values)
    if len(keep) < values.shape[1]:
        names, top, values = [names[i] for i in keep], top[keep], values[:, keep]
    if (layout or _layout(names, top, values, bool(table.text_columns))) == "columns":
        return _from_columns(table, names, values)
    return _from_rows(table, names, top, values)


def _has_two_headers(table: Table) -> bool:
    """Whether numbers stand under a line of names, and so are a broken row and no header."""
    widths = [len(table.dialect.split(text)) for _, text in table.preamble[-2:]]
    return len(widths) == 2 and widths[0] == widths[1]


def _header(table: Table) -> tuple[list[str], Floats, Floats]:
    """Each column's name, the number above it (NaN if none), and the values below."""
    values = table.values()
    width = values.shape[1]
    names, top = [""] * width, np.full(width, np.nan)
    for number, text in reversed(table.preamble[-3:]):
        cells = table.dialect.split(text.lstrip("#% "))
        while cells and not cells[-1]:
            cells.pop()
        if cells and cells[0].endswith(("=", ":")):  # a key with its value, and no header
            continue
        if len(cells) > width:  # Renishaw pads its header with tabs
            cells = [cell for cell in cells if cell]
        numbers = np.array([table.dialect.number(cell) for cell in cells], dtype=float)
        if 2 * np.isfinite(numbers).sum() > width >= len(cells) and np.isnan(top).all():
            above = np.concatenate((np.full(width - len(cells), np.nan), numbers))
            leading = int(np.isfinite(above).argmax())
            if not (leading and np.isfinite(above[leading:]).all()) and not is_axis(above):
                raise FileError(f"line {number} is neither an axis nor a whole row of numbers")
            top, cells = above, [""] * (width - len(cells)) + cells
        if len(cells) == width:
            names = [f"{cell} {name}".strip() for cell, name in zip(cells, names, strict=True)]
    corner = int(np.isfinite(values[0]).argmax())
    if np.isnan(top).all() and len(values) > 1 and corner and is_axis(values[0, corner:]):
        top, values = values[0], values[1:]
    return names, top, values


def _layout(names: list[str], top: Floats, values: Floats, labelled: bool) -> Layout:
    first, above = values[:, 0], top[np.isfinite(top)]
    name = _bare(names[0])
    if values.shape[1] == 1:
        return "columns"
    if labelled and not AXIS_NAME.search(names[0]):
        return "rows"
    if AXIS_NAME.search(names[0]) and not _counts_up(names) and is_axis(first):
        return "columns"
    if not is_axis(first) or _TIME_NAME.fullmatch(name) or _LABEL_NAME.fullmatch(name):
        return "rows"
    if len(above) > 1 and np.isfinite(top[0]):
        return "rows"
    if len(above) > 1 and is_axis(above):
        if _counts(first) != _counts(above):
            return "rows" if _counts(first) else "columns"
        wide = not names[0] and len(above) > len(first)
        if _counts(first) or np.isnan(top[1]) or first[0] == 0 or wide:
            return "rows"
    elif not any(names) and is_axis(values[0]) and values.shape[1] >= CONVINCING:
        if len(first) < CONVINCING:
            return "rows"
    elif len(first) < CONVINCING:
        return "rows"
    elif first[0] != 0 or values.shape[1] == 2:
        return "columns"
    raise FileError(
        "the first column may be the spectral axis, or may number the spectra; "
        "say which way the spectra lie with --layout rows or --layout columns"
    )


def _from_columns(table: Table, names: list[str], values: Floats) -> Recording:
    if values.shape[1] == 1 or not is_axis(values[:, 0]):
        return recording(values.T, warnings=table.warnings())
    return recording(
        values[:, 1:].T, values[:, 0], unit_in(names[0]), names=names[1:], warnings=table.warnings()
    )


def _from_rows(table: Table, names: list[str], top: Floats, values: Floats) -> Recording:
    bare = [_bare(name) for name in names]
    headless = np.isnan(top).all() and not any(names) and len(values) > 1
    if headless and is_axis(values[0]) and not is_axis(values[1]):
        top, values = values[0], values[1:]
    if np.isfinite(top).any():
        leading = int(np.isfinite(top).argmax())
        axis = top[leading:]
        if not is_axis(axis):
            number = table.preamble[-1][0] if table.preamble else 1
            raise FileError(f"line {number} is neither an axis nor a whole row of numbers")
    else:
        axis = None
        leading = next((i for i, name in enumerate(bare) if not _is_metadata(name)), 0)
        if not leading and len(values) >= CONVINCING and is_axis(values[:, 0]):
            leading = int(values[0, 0] == 0 or _counts(values[:, 0]))
    places = [bare.index(name) for name in "xyz" if name in bare[:leading]]
    clocks = [i for i in range(leading) if _TIME_NAME.fullmatch(bare[i])]
    if not any(bare[:leading]) and leading in (2, 3):
        places = list(range(leading))
    elif leading == 1 and not bare[0] and is_axis(first := values[:, 0]) and not _counts(first):
        clocks = [0]
    unexplained = tuple(
        f"the column {names[i] or i + 1!r} has no axis value, so it was left out"
        for i in range(leading)
        if not (
            i in places
            or _is_metadata(bare[i])
            or is_axis(values[:, i])
            or (not names[i] and len(values) < CONVINCING)
        )
    )
    return recording(
        values[:, leading:],
        axis,
        unit_in(" ".join(names[: leading + 1])),
        positions=values[:, places] if len(places) > 1 else None,
        times=values[:, clocks[0]] * _seconds_per_unit(names[clocks[0]]) if clocks else None,
        warnings=table.warnings() + unexplained,
        appendable=values.shape[1] >= _SURELY_CHANNELS,
    )


def _bare(name: str) -> str:
    return _UNIT.sub("", name).strip("# ").lower()


def _is_metadata(name: str) -> bool:
    return name in ("x", "y", "z") or bool(
        _TIME_NAME.fullmatch(name) or _LABEL_NAME.fullmatch(name)
    )


def _seconds_per_unit(name: str) -> float:
    unit = re.search(r"[\W_](ms|min|h)\W*$", name.lower())
    return _TIME_UNITS[unit[1]] if unit else 1.0


def _counts(values: Floats) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _counts_up(names: list[str]) -> bool:
    """Whether the names are one word with a rising number, such as channel 1, channel 2."""
    stems = {re.sub(r"[\d.]+", "", name) for name in names}
    return len(stems) == 1 and len(set(names)) > 1
