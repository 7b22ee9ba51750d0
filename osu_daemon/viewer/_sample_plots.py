"""The plots of the sample: maps, or concentrations against time."""

import math
from typing import Any

import numpy as np
from bokeh.layouts import row
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool, LinearColorMapper, Span

from osu_daemon.viewer import _style
from osu_daemon.viewer._raster import Raster
from osu_daemon.viewer._results import Results
from osu_daemon.viewer._spectra_plots import card
from osu_daemon.wire._messages import PureSpectra

_MOST_POINTS = 4000
_SMALL = {"min-width": "150px", "flex": "1 1 150px"}


class Maps:
    """`main` is the colour composite; `others` has each component's image, and the residual's."""

    def __init__(self, components: int) -> None:
        self.raster: Raster | None = None
        keys = ("x", "y", "dw", "dh", "composite", "residual", *map(str, range(components)))
        self._source = ColumnDataSource({key: [] for key in keys}, name="maps")
        self._marker = ColumnDataSource({"x": [], "y": []})
        place = {"x": "x", "y": "y", "dw": "dw", "dh": "dh", "source": self._source}
        self.plots = [self._figure("composite")]
        self.plots[0].image_rgba(image="composite", **place)
        self.main = card(_style.text(_style.heading("Map", "click a pixel")), self.plots[0])
        self._titles = [_style.text() for _ in range(components + 1)]
        self._mappers = []
        for k, key in enumerate([*map(str, range(components)), "residual"]):
            palette = _style.ramp(_style.rgb(k) if k < components else (31, 41, 51))
            mapper = LinearColorMapper(palette=palette, low=0, high=1, nan_color=(0, 0, 0, 0))
            plot = self._figure(f"map_{key}")
            image = plot.image(image=key, color_mapper=mapper, **place)
            plot.axis.visible = False
            plot.toolbar_location = None
            plot.add_tools(HoverTool(renderers=[image], tooltips=f"@{{{key}}}{{0.000}}"))
            self._mappers.append(mapper)
            self.plots.append(plot)
        for plot in self.plots:
            plot.scatter("x", "y", source=self._marker, size=11, color="black", fill_color=None)
        self.others = [
            card(title, plot, styles=_SMALL, sizing_mode="stretch_width", height=172)
            for title, plot in zip(self._titles, self.plots[1:], strict=True)
        ]

    def show(self, pure: PureSpectra, results: Results, raster: Raster, by_signal: bool) -> None:
        self.raster = raster
        values = _weighted(results, by_signal)
        colours = np.array([_style.rgb(k) for k in range(results.components)]).reshape(-1, 3)
        highs = np.array([max(_high(column), 0.1) for column in values.T], dtype=np.float32)
        # Squaring lets the leading component set the hue, where a plain mix would be grey.
        weights = (values / highs) ** 2
        weights *= (values.sum(axis=1).clip(0, 1) / (weights.sum(axis=1) + 1e-30))[:, None]
        # The last row is what an unmeasured pixel's -1 picks.
        tint = np.zeros((len(values) + 1, 4), np.uint8)
        tint[:-1, :3] = np.nan_to_num(weights @ colours).clip(0, 255).round()
        tint[:-1, 3] = 255 * np.isfinite(results.column("scale"))
        residual = results.column("residual")
        layers = {str(k): column for k, column in enumerate(values.T) if pure.active[k]}
        layers["residual"] = residual
        self._source.data = {
            **{str(k): [np.zeros((1, 1), np.float32)] for k in range(results.components)},
            "composite": [tint.view(np.uint32)[:, 0][raster.rows]],
            **{
                k: [np.append(v, np.nan).astype(np.float32)[raster.rows]] for k, v in layers.items()
            },
            **dict(zip(("x", "y", "dw", "dh"), np.c_[[*raster.corner, *raster.size]], strict=True)),
        }
        self.plots[0].xaxis.axis_label, self.plots[0].yaxis.axis_label = raster.labels
        for k, title in enumerate(self._titles[:-1]):
            self._mappers[k].high = high = math.ceil(10 * highs[k]) / 10
            named = f"{pure.names[k]}, 0 to {high:g}"
            title.text = _style.swatch(k, named)
            self.others[k].visible = pure.active[k]
        high = self._mappers[-1].high = _high(residual)
        self._titles[-1].text = f"residual, 0 to {high:.0%}"

    def row_at(self, x: float, y: float, results: Results) -> int:
        return self.raster.row_at(x, y) if self.raster else -1

    def mark(self, x: float | None, y: float | None) -> None:
        self._marker.data = {"x": [], "y": []} if x is None else {"x": [x], "y": [y]}

    def _figure(self, name: str) -> Any:
        ranges = {key: DataRange1d(range_padding=0.01) for key in ("x_range", "y_range")}
        plot = _style.new_figure(name, match_aspect=True, **ranges)
        plot.grid.visible = False
        for tool in plot.tools:
            if hasattr(tool, "match_aspect"):
                tool.match_aspect = True
            if hasattr(tool, "zoom_on_axis"):
                tool.zoom_on_axis = False
        return plot


class Series:
    """`main` has the concentrations against time; `others` has the residual."""

    def __init__(self, components: int) -> None:
        keys = ("time", "residual", *map(str, range(components)))
        self._source = ColumnDataSource({key: [] for key in keys}, name="series")
        main = _style.new_figure("series_plot")
        for k in range(components):
            main.line("time", str(k), source=self._source, color=_style.colour(k), line_width=1.5)
        residual = _style.new_figure("residual_plot", x_range=main.x_range)
        residual.line("time", "residual", source=self._source, color=_style.INK)
        main.x_range.range_padding, residual.y_range.start = 0, 0
        self.plots = [main, residual]
        self._marker = Span(dimension="height", line_dash="dashed", location=0, visible=False)
        main.add_layout(self._marker)
        self.main = card(_style.text(_style.heading("Concentrations", "click a time")), main)
        title = _style.text(_style.heading("Residual", "relative to each spectrum"))
        self.others = [card(title, residual, sizing_mode="stretch_width", height=172)]

    def show(self, pure: PureSpectra, results: Results, raster: None, by_signal: bool) -> None:
        times, unit = _times(results)
        values = _weighted(results, by_signal)
        columns = {"time": times, "residual": results.column("residual")}
        columns |= {
            str(k): values[:, k] if pure.active[k] else times * np.nan for k in range(len(values.T))
        }
        self._source.data = {
            key: _thinned(column, key == "time") for key, column in columns.items()
        }
        for plot in self.plots:
            plot.xaxis.axis_label = unit

    def row_at(self, x: float, y: float, results: Results) -> int:
        distances = np.abs(_times(results)[0] - x)
        return int(np.nanargmin(distances)) if np.isfinite(distances).any() else -1

    def mark(self, x: float | None, y: float | None) -> None:
        self._marker.update(visible=x is not None, location=x or 0)


def strip(cards: list[Any]) -> Any:
    return row(*cards, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"})


def _weighted(results: Results, by_signal: bool) -> np.ndarray:
    """Shares, or shares times the brightness relative to the brightest spectra."""
    values, scale = results.column("values"), results.column("scale")
    return values * (scale / _high(scale))[:, None].astype(np.float32) if by_signal else values


def _high(values: np.ndarray) -> float:
    some = values[:: len(values) // 20_000 + 1]
    some = some[np.isfinite(some)]
    return (float(np.quantile(some, 0.995)) if len(some) else 0.0) or 1.0


def _times(results: Results) -> tuple[np.ndarray, str]:
    times = results.column("time")
    known = times[np.isfinite(times)]
    span = np.ptp(known) if len(known) else 0.0
    if not span > 0 or (np.diff(known) < -0.01 * span).any():
        return results.column("seq"), "spectrum"
    seconds, unit = (3600, "h") if span > 6 * 3600 else (60, "min") if span > 600 else (1, "s")
    return (times - known.min()) / seconds, f"time ({unit})"


def _thinned(values: np.ndarray, evenly: bool) -> np.ndarray:
    """Each stretch's lowest and highest value, so that a brief event stays visible."""
    if len(values) <= _MOST_POINTS:
        return values.copy()
    starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
    if evenly:
        return np.repeat(np.fmin.reduceat(values, starts), 2)
    return np.column_stack([f.reduceat(values, starts) for f in (np.fmin, np.fmax)]).ravel()
