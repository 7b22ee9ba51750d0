"""The plots of spectra: the pure ones, one with its fit, and the singular values."""

from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, PlainText

from osu_daemon.viewer import _style
from osu_daemon.viewer._lattice import Floats
from osu_daemon.wire._messages import PureSpectra


def card(*children: Any, **options: Any) -> Any:
    options.setdefault("sizing_mode", "stretch_both")
    return column(*children, styles=_style.CARD | options.pop("styles", {}), margin=3, **options)


def _label_axis(plot: Any, unit: str) -> None:
    # As a plain string, a unit such as $$x$$ would be typeset as mathematics.
    label = _style.unit_label(unit)
    if getattr(plot.xaxis[0].axis_label, "text", None) != label:
        plot.xaxis[0].axis_label = PlainText(text=label)


class PurePlot:
    def __init__(self) -> None:
        empty: dict[str, Any] = {key: [] for key in ("x", "y", "band_x", "band_y", "colour")}
        self._source = ColumnDataSource(empty, name="pure_spectra")
        self.plot = plot = _style.new_figure("pure_plot")
        plot.x_range.range_padding = 0
        plot.patches(
            "band_x", "band_y", source=self._source, color="colour", alpha=0.25, line_width=0
        )
        plot.multi_line("x", "y", source=self._source, color="colour", line_width=1.5)
        self._title = _style.text(_style.heading("Pure spectra", "waiting for the warm-up"))
        self.layout = card(self._title, plot)

    def show(self, pure: PureSpectra | None) -> None:
        if pure is None:
            self._source.data = {key: [] for key in self._source.data}
            self._title.text = _style.heading("Pure spectra", "waiting for the warm-up")
            return
        shown = [k for k, active in enumerate(pure.active) if active]
        spread = np.zeros_like(pure.spectra) if pure.std is None else 2 * pure.std
        upper, lower = pure.spectra + spread, np.maximum(pure.spectra - spread, 0)
        self._source.data = {
            "x": [pure.axis for _ in shown],
            "y": [pure.spectra[k] for k in shown],
            "band_x": [np.r_[pure.axis, pure.axis[::-1]] for _ in shown],
            "band_y": [np.r_[upper[k], lower[k, ::-1]] for k in shown],
            "colour": [_style.colour(k) for k in shown],
        }
        _label_axis(self.plot, pure.axis_unit)
        remark = "" if pure.std is None else "± 2σ"
        legend = "".join(_style.swatch(k, _label(pure, k)) for k in shown)
        self._title.text = f"{_style.heading('Pure spectra', remark)} &nbsp; {legend}"


def _label(pure: PureSpectra, component: int) -> str:
    name, similarities = pure.names[component], pure.similarities
    matched = similarities and similarities[component] and name != f"component {component + 1}"
    return f"{name} ({similarities[component]:.2f})" if matched else name


class FitPlot:
    def __init__(self, x_range: Any) -> None:
        empty: dict[str, Any] = {key: [] for key in ("x", "measured", "fit", "residual")}
        self._source = ColumnDataSource(empty, name="fit")
        self._plot = plot = _style.new_figure("fit_plot", x_range=x_range)
        for key, colour in (("residual", "#b3261e"), ("measured", "#9aa5b1"), ("fit", _style.INK)):
            width = 2.5 if key == "measured" else 1
            plot.line(
                "x", key, source=self._source, color=colour, line_width=width, legend_label=key
            )
        plot.legend.update(orientation="horizontal", padding=1, margin=0, border_line_color=None)
        plot.legend.update(label_text_font=_style.FONT, label_text_font_size="11px")
        self._title = _style.text(_style.heading("Latest spectrum"))
        self.layout = card(self._title, plot)

    def show(
        self, title: str, remark: str, pure: PureSpectra, measured: Floats, fit: Floats
    ) -> None:
        if len(measured) == len(pure.axis):
            data = {"x": pure.axis, "measured": measured, "fit": fit, "residual": measured - fit}
            self._source.data = dict(data)
            _label_axis(self._plot, pure.axis_unit)
            self._title.text = _style.heading(title, remark)

    def clear(self) -> None:
        self._source.data = {key: [] for key in self._source.data}
        self._title.text = _style.heading("Latest spectrum")


class RankPlot:
    def __init__(self) -> None:
        empty: dict[str, Any] = {key: [] for key in ("rank", "value", "floor", "fill")}
        self._source = ColumnDataSource(empty, name="singular_values")
        plot = _style.new_figure("rank_plot", y_axis_type="log")
        plot.line("rank", "floor", source=self._source, color=_style.MUTED, line_dash="dashed")
        plot.scatter(
            "rank", "value", source=self._source, size=8, color=_style.INK, fill_color="fill"
        )
        plot.xaxis[0].ticker.min_interval = 1
        plot.xaxis.axis_label = "filled: in use; dashed: noise floor"
        plot.y_range.range_padding = 0.25
        self._title = _style.text(_style.heading("Singular values"))
        self.layout = card(self._title, plot, sizing_mode="stretch_height", width=290)

    def show(self, pure: PureSpectra | None) -> None:
        values = np.array(pure.singular_values if pure else [])
        used = sum(pure.active) - pure.known if pure else 0
        self._source.data = {
            "rank": np.arange(len(values)) + 1 + (pure.known if pure else 0),
            "value": values,
            "floor": np.full(len(values), pure and pure.noise_floor, dtype=float),
            "fill": [_style.INK if rank < used else "white" for rank in range(len(values))],
        }
        remark = (
            "none for this method"
            if pure and pure.noise_floor is None
            else "compounds and all else"
        )
        self._title.text = _style.heading("Singular values", remark)
