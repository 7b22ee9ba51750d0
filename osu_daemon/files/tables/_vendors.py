"""What vendors' text exports add to a plain table."""

import re
from dataclasses import replace

import numpy as np

from osu_daemon.files._axes import is_axis, unit_in
from osu_daemon.files._recording import FileError, Layout, Recording, recording
from osu_daemon.files.tables._long_form import is_long_form, long_form
from osu_daemon.files.tables._plain import plain_table
from osu_daemon.files.tables._table import Table

# Best first. B&W Tek's "Wavenumber" is absolute, but it has a "Raman Shift" too.
_AXIS_COLUMNS = ("raman ?shift", "wavenumber", "wavelength", "pixel")
_VALUE_COLUMNS = ("dark ?subtracted", "processed", "corrected", "raw")
_ENTRY = re.compile(r"#*\s*([^=:\t]+?)\s*[=:][\s,;]*(.*?)[\s,;]*")
_WITEC_PLACE = re.compile(r"\((\d+)/(\d+)\)")


def from_table(table: Table, layout: Layout | None) -> Recording:
    matches = (_ENTRY.fullmatch(text[:300]) for _, text in table.preamble)
    facts = {match[1].lower(): match[2] for match in matches if match}
    _refuse_other_things(table, facts)
    if layout is None and is_long_form(table):
        return long_form(table)
    found = _named_columns(table) or plain_table(table, layout, labspec=_is_labspec(facts))
    if not found.axis_unit:
        found = replace(found, axis_unit=_unit(table, facts))
    if len(found.spectra) == 1 and "names" in facts:  # RRUFF
        found = replace(found, names=(facts["names"],))
    places = [_WITEC_PLACE.search(name) for name in found.names]
    if places and all(places):
        found = replace(found, positions=np.array([p.groups() for p in places if p], dtype=float))
    line = facts.get("axistype[2]", "").lower()[:1]
    if line in ("x", "y", "z") and found.times is not None:  # a LabSpec line scan or depth profile
        positions = np.outer(found.times, np.eye(3)["xyz".index(line)])
        found = replace(found, positions=positions, times=None)
    return found


def _is_labspec(facts: dict[str, str]) -> bool:
    return bool(facts.keys() & {"axistype[1]", "accumulations", "acq. time (s)"})


def _refuse_other_things(table: Table, facts: dict[str, str]) -> None:
    if not facts.get("axistype[1]", "spectr").lower().startswith("spectr"):
        raise FileError("it is a LabSpec image, not spectra; export the map's spectra instead")
    if table.preamble and table.preamble[0][1].lower().startswith("dash output"):
        raise FileError("it is ENLIGHTEN's row-ordered format; save with 'CSV (by column)' instead")


def _unit(table: Table, facts: dict[str, str]) -> str:
    ranges = [key for key in facts if key.startswith(("range", "spectro "))]
    stated = [facts.get(key, "") for key in ("axisunit[1]", "xaxis mode", "xaxisunit")]
    if unit := unit_in(" ".join(stated)) or unit_in(" ".join(ranges)):
        return unit
    if "rruffid" in facts or any("#wave" in text.lower() for _, text in table.preamble[-1:]):
        return "cm-1"
    ocean = any(text.startswith(">>>") for _, text in table.preamble)
    return "nm" if ocean and "xaxis mode" not in facts else ""


def _named_columns(table: Table) -> Recording | None:
    """B&W Tek and ENLIGHTEN: several axes, and several stages of processing, side by side."""
    width = table.head.shape[1]
    names = table.dialect.split(table.preamble[-1][1])[:width] if table.preamble else []

    def columns(patterns: tuple[str, ...]) -> list[list[int]]:
        found = ([i for i, n in enumerate(names) if re.match(p + r"\b", n, re.I)] for p in patterns)
        return [indices for indices in found if indices]

    axes, stages = columns(_AXIS_COLUMNS), columns(_VALUE_COLUMNS)
    if not axes or not (stages or len(axes) > 1):
        return None
    values = table.values()
    for index, *_ in axes:
        rows = np.flatnonzero(np.isfinite(values[:, index]))
        if is_axis(values[rows, index]):
            break
    else:
        raise FileError(f"column {names[axes[0][0]]!r} should be the axis, but is not in order")
    others = [i for i in range(width) if not any(i in indices for indices in axes)]
    chosen = stages[0] if stages else [i for i in others if i not in table.text_columns]
    return recording(
        values.T[np.array(chosen, dtype=int)[:, None], rows],
        values[rows, index],
        unit_in(names[index].replace("Shift", " shift")) or "channel",
        warnings=table.warnings(),
    )
