"""All the plots in one layout, for the live page and the report alike."""

from collections.abc import Callable
from typing import Any

from bokeh.events import Tap
from bokeh.layouts import column, row

from osu_daemon.viewer import _style
from osu_daemon.viewer._raster import Raster
from osu_daemon.viewer._results import Results
from osu_daemon.viewer._sample_plots import Maps, Series, strip
from osu_daemon.viewer._spectra_plots import FitPlot, PurePlot, RankPlot, card
from osu_daemon.wire._messages import PureSpectra


class Board:
    """Plots are updated in place, so that a zoom survives. `side` goes in the last corner."""

    def __init__(self, header: Any, side: Any, on_tap: Callable[[Any], None] | None = None) -> None:
        self.pure, self.rank = PurePlot(), RankPlot()
        self.fit = FitPlot(self.pure.plot.x_range)
        self.sample: Any = None
        self._on_tap = on_tap
        self._kind: tuple[type, int] | None = None
        self._waiting = card(_style.text(_style.heading("Sample", "waiting for results")))
        self._main = column(self._waiting, sizing_mode="stretch_both", styles={"flex": "2 1 0"})
        self.pure.layout.styles = _style.CARD | {"flex": "3 1 0"}
        self._others = column(sizing_mode="stretch_width")
        self.layout = column(
            header,
            row(self._main, self.pure.layout, sizing_mode="stretch_width", height=320),
            self._others,
            row(self.fit.layout, self.rank.layout, side, sizing_mode="stretch_width", height=200),
            sizing_mode="stretch_width",
        )

    def show_model(self, pure: PureSpectra | None) -> None:
        self.pure.show(pure)
        self.rank.show(pure)

    def show_sample(
        self, pure: PureSpectra | None, results: Results, raster: Raster | None, by_signal: bool
    ) -> None:
        if pure is None or not results.length:
            self._main.children, self._others.children = [self._waiting], []
            self._kind = self.sample = None
            return
        kind = (Maps if raster else Series, results.components)
        if kind == self._kind:
            self.sample.show(pure, results, raster, by_signal)
            return
        self._kind, self.sample = kind, kind[0](results.components)
        self.sample.show(pure, results, raster, by_signal)
        for plot in self.sample.plots if self._on_tap else ():
            plot.on_event(Tap, self._on_tap)
        self._main.children, self._others.children = [self.sample.main], [strip(self.sample.others)]
