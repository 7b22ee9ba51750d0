"""A result without the components that were not needed."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

# The arrays that have an entry for each component, and along which of their axes.
_BY_COMPONENT = {
    **dict.fromkeys(("pure_spectra", "std", "names", "similarities", "active", "doubt"), 0),
    **dict.fromkeys(("matches", "match_similarities"), 0),
    **dict.fromkeys(("concentrations", "errors", "filled_concentrations"), 1),
}


def only_found(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """If K was left out, only what was found. If it was given, the arrays keep length K."""
    if "active" not in arrays or json.loads(str(arrays["settings"]))["components"] is not None:
        return dict(arrays)
    found = np.flatnonzero(arrays["active"])
    return dict(arrays) | {
        key: np.take(arrays[key], found, axis)
        for key, axis in _BY_COMPONENT.items()
        if arrays.get(key) is not None
    }
