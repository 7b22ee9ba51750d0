"""`osu serve`."""

from typing import Annotated

from typer import Option

from osu_daemon.cli._common import Closure, Components, Config, Method


def serve(
    config: Config = None,
    components: Components = None,
    method: Method = None,
    closure: Closure = None,
    input: Annotated[
        str | None, Option(help="Where the instrument publishes.", show_default="port 5555")
    ] = None,
    output: Annotated[
        str | None, Option(help="Where results are published.", show_default="port 5556")
    ] = None,
    bind_input: Annotated[
        bool | None, Option(help="Listen on the input, for an instrument that connects.")
    ] = None,
    latency_budget_ms: Annotated[
        float | None, Option(help="Time allowed from receipt to publication.", show_default="5")
    ] = None,
    degrade: Annotated[
        bool | None,
        Option(help="Under overload, cut model updates to hold the budget.", show_default="on"),
    ] = None,
) -> None:
    """Run the daemon: unmix the instrument's stream and publish the results."""
    flags = dict(locals())
    from osu_daemon.service._signals import StopSignal

    with StopSignal() as stop:
        from osu_daemon.service._logging import configure
        from osu_daemon.service._settings import Settings, load

        settings = load(Settings, **flags)
        configure(settings.log_level)
        from osu_daemon.service import _daemon

        _daemon.serve(settings, stop)
