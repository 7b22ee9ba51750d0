"""Colours, fonts and small pieces of HTML. Users' text is escaped here."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
from bokeh.models import Div, WheelZoomTool
from bokeh.plotting import figure

# Okabe and Ito's colour-blind-safe set, then Paul Tol's muted one. Past these they repeat.
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"),
    *("#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#DDCC77", "#117733"),
)
INK, MUTED, LINE = "#1f2933", "#616e7c", "#e4e7eb"
FONT = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
CARD = {"background": "white", "border-radius": "8px", "border": f"1px solid {LINE}"}
TEMPLATE = """
{% block postamble %}
<link rel="icon" href="data:,">
<style>
  html, body { background: #f3f5f7; height: auto; }
  body { padding: 4px 8px; box-sizing: border-box; }
</style>
{% endblock %}
"""
_TONES = {
    "plain": ("white", INK),
    "good": ("#dff3ea", "#04543a"),
    "warn": ("#fdf0d5", "#7a4a00"),
    "bad": ("#b3261e", "white"),
}


def colour(component: int) -> str:
    return _COLOURS[component % len(_COLOURS)]


def rgb(component: int) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour(component)[1:])), dtype=np.float32)


def ramp(end: Iterable[float]) -> list[str]:
    """From nearly white to this colour."""
    shades = np.linspace([250, 250, 250], list(end), 128).round().astype(np.uint8)
    return [f"#{shade.tobytes().hex()}" for shade in shades]


def text(html: str = "", **options: Any) -> Div:
    options.setdefault("margin", (6, 10, 0, 10))
    styles = {"font-family": FONT, "color": INK, "font-size": "13px", **options.pop("styles", {})}
    return Div(text=html, disable_math=True, styles=styles, **options)


def heading(title: str, remark: str = "") -> str:
    return f'<b>{escape(title)}</b> &nbsp;<span style="color:{MUTED}">{escape(remark)}</span>'


def swatch(component: int, label: str) -> str:
    mark = f'<span style="color:{colour(component)}">&#9632;</span>'
    return f'<span style="white-space:nowrap;margin-right:10px">{mark} {escape(label)}</span> '


def chip(label: str, tone: str = "plain") -> str:
    background, ink = _TONES[tone]
    style = f"background:{background};color:{ink};border:1px solid {LINE};border-radius:12px"
    return f'<span style="{style};padding:2px 9px;display:inline-block">{escape(label)}</span> '


def unit_label(unit: str) -> str:
    names = {"cm-1": "Raman shift (cm⁻¹)", "nm": "wavelength (nm)", "": "spectral axis"}
    return names.get(unit, unit)


def new_figure(name: str, **options: Any) -> Any:
    plot: Any = figure(
        name=name,
        sizing_mode="stretch_both",
        tools="pan,box_zoom,reset,save",
        toolbar_location="right",
        min_border=4,
        outline_line_color=None,
        **options,
    )
    plot.add_tools(WheelZoomTool(modifiers={"ctrl": True}))
    plot.toolbar.update(logo=None, autohide=True, active_scroll=plot.tools[-1])
    plot.toolbar_inner = True
    plot.grid.grid_line_color = "#f0f2f4"
    for axis in plot.axis:
        axis.update(axis_line_color=LINE, major_tick_line_color=LINE, minor_tick_line_color=None)
        axis.update(axis_label_text_font_style="normal", axis_label_standoff=2)
        for part in ("axis_label", "major_label"):
            style = {"text_font": FONT, "text_font_size": "11px", "text_color": MUTED}
            axis.update(**{f"{part}_{key}": value for key, value in style.items()})
    return plot
