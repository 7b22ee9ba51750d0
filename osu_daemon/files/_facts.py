"""Lines of "key = value", as vendors write them above or beside their spectra."""

import re
from collections.abc import Iterable

import numpy as np

_ENTRY = re.compile(r"#*\s*([^=:\t]+?)\s*[=:][\s,;]*(.*?)[\s,;]*")
# LabSpec's "X (µm)", WITec's "PositionX" and Kaiser's "Stage_X_Position".
_COORDINATE = re.compile(r"([xyz]) \(.{1,2}m\)|position([xyz])|stage_([xyz])_position")


def facts_in(lines: Iterable[str]) -> dict[str, str]:
    """By key, in lower case."""
    matches = (_ENTRY.fullmatch(line[:300]) for line in lines)
    return {match[1].lower(): match[2] for match in matches if match}


def number_in(facts: dict[str, str], key: str) -> float:
    """NaN if there is none."""
    try:
        return float(facts.get(key, "").replace(",", "."))
    except ValueError:
        return np.nan


def stage_position(facts: dict[str, str]) -> dict[str, float]:
    """A z alone is only the focus."""
    matches = (match for key in facts if (match := _COORDINATE.fullmatch(key)))
    found = {"".join(match.groups("")): number_in(facts, match[0]) for match in matches}
    found = {name: value for name, value in found.items() if np.isfinite(value)}
    return found if {"x", "y"} <= found.keys() else {}
