import sys
from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest

from osu_daemon.pipeline import _checkpoint
from osu_daemon.pipeline._checkpoint import from_plain, to_plain
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Effort


def test_a_new_class_of_the_method_needs_no_entry_anywhere(monkeypatch):
    @dataclass(frozen=True, slots=True)
    class Newcomer:
        parts: dict

    Newcomer.__module__, Newcomer.__qualname__ = _checkpoint.__name__, "Newcomer"
    monkeypatch.setattr(sys.modules[_checkpoint.__name__], "Newcomer", Newcomer, raising=False)
    shared, options = np.asfortranarray(np.eye(2, 3)), Options(components=2)
    plain = {1: deque([(2, 0.5)], 4), "effort": Effort.NONE, "set": {3}, "options": options}
    found, again = from_plain(to_plain([Newcomer(plain | {"a": shared}), shared]), options)
    assert found.parts.pop("a") is again
    assert (found, again.flags.f_contiguous) == (Newcomer(plain), True)


@pytest.mark.parametrize("name", ["subprocess:Popen", "osu_daemon.pipeline._checkpoint:Path"])
def test_no_other_class_can_be_named(name):
    with pytest.raises(TypeError, match="cannot hold"):
        from_plain({"structure": ["object", 0, name, {}]}, Options(components=1))
