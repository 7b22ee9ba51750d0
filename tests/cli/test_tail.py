from osu_daemon import Concentrations, PureSpectra, Status
from osu_daemon.cli._tail import _as_text
from tests.service.bench import AXIS, Bench


def test_each_message_is_one_line_that_cannot_steer_the_terminal():
    bench = Bench().play(range(40), run="\x1b[2J\n[red]", axis=AXIS, axis_unit="cm-1")
    assert r"run \x1b[2J\n[red] running: 40 processed" in _as_text(bench.current(Status))
    assert _as_text(bench.current(PureSpectra)).endswith("cm-1")
    result = bench.all(Concentrations)[0]
    assert f"{result.values[0]:.3f}" in _as_text(result)
    assert _as_text(result).endswith("warmup")
