"""A result as one self-contained HTML file."""

import json
from collections import Counter
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.resources import INLINE

from osu_daemon.viewer import _style
from osu_daemon.viewer._board import Board
from osu_daemon.viewer._raster import Mapper
from osu_daemon.viewer._results import Results
from osu_daemon.viewer._spectra_plots import card
from osu_daemon.wire._messages import PureSpectra


def report_html(title: str, arrays: Mapping[str, Any]) -> str:
    """`arrays` are those of `osu unmix` or `osu export`."""
    # A .mat file does not keep dimensions of length 1, as with one component.
    count = np.size(arrays["active"])
    shapes: dict[str, tuple[int, ...]] = {"concentrations": (np.size(arrays["scale"]), count)}
    shapes |= dict.fromkeys(("pure_spectra", "std"), (count, np.size(arrays["axis"])))
    shapes |= dict.fromkeys(("names", "active", "similarities", "singular_values"), (-1,))
    arrays = {k: np.reshape(v, shapes[k]) if k in shapes else v for k, v in arrays.items()}
    settings = json.loads(str(arrays["settings"]))
    pure, results = _pure(arrays), _results(arrays)
    name = f"<b style='font-size:16px'>{escape(title)}</b>"
    header = _style.text(f"{name} &nbsp; {escape(str(arrays['software']))}", margin=(4, 4))
    figures = _style.text(_table("Fit", _fit_figures(arrays)), name="figures")
    board = Board(header, card(figures, sizing_mode="stretch_height", width=290))
    board.show_model(pure)
    board.show_sample(pure, results, Mapper().raster(results.column("position")), False)
    row = int(arrays["typical_index"])
    fit = arrays["scale"][row] * arrays["concentrations"][row] @ pure.spectra
    fit = arrays.get("typical_fit", fit)
    remark = f"number {row}, whose residual is the median"
    board.fit.show("A typical spectrum", remark, pure, arrays["typical_spectrum"], fit)
    used = {key: value for key, value in settings.items() if value not in (None, [])}
    page = column(
        board.layout,
        card(_style.text(_table("Settings", used), margin=10), sizing_mode="stretch_width"),
        sizing_mode="stretch_width",
    )
    return str(file_html(page, INLINE, title, template=_style.TEMPLATE))


def _pure(arrays: Mapping[str, Any]) -> PureSpectra:
    floor = arrays.get("noise_floor")
    return PureSpectra(
        run="",
        seq=0,
        spectra=arrays["pure_spectra"],
        axis=arrays["axis"],
        axis_unit=str(arrays["axis_unit"]),
        names=[str(name) for name in arrays["names"]],
        similarities=[
            None if np.isnan(value) else float(value) for value in arrays["similarities"]
        ],
        known=int(arrays["known"]),
        active=[bool(active) for active in arrays["active"]],
        std=arrays.get("std"),
        singular_values=np.asarray(arrays.get("singular_values", []), dtype=float).tolist(),
        noise_floor=None if floor is None else float(floor),
    )


def _results(arrays: Mapping[str, Any]) -> Results:
    values = arrays["concentrations"]
    indices, position = np.arange(len(values)), np.full((len(values), 3), np.nan)
    if "positions" in arrays:
        position[:, : arrays["positions"].shape[1]] = arrays["positions"]
    results = Results(values.shape[1])
    results.put(
        indices,
        seq=arrays.get("seq", indices),
        time=arrays.get("times", indices * np.nan),
        position=position,
        values=values,
        scale=arrays["scale"],
        residual=arrays["residual"],
    )
    return results


def _fit_figures(arrays: Mapping[str, Any]) -> dict[str, str]:
    flags = Counter(flag for words in arrays["flags"] for flag in str(words).split())
    median, high = np.nanpercentile(arrays["residual"], [50, 95])
    return {
        "spectra": f"{len(arrays['residual']):,}",
        "components in use": f"{np.sum(arrays['active'])} of {len(arrays['active'])}",
        "median residual": f"{median:.2%}",
        "95th percentile": f"{high:.2%}",
        **{f"flagged {flag}": f"{flags[flag]:,}" for flag in ("spike", "saturated", "rejected")},
    }


def _table(title: str, rows: Mapping[str, object]) -> str:
    label = f'<td style="color:{_style.MUTED};padding-right:16px">'
    cells = "".join(
        f"<tr>{label}{escape(k)}</td><td>{escape(str(v))}</td></tr>" for k, v in rows.items()
    )
    return f"{_style.heading(title)}<table>{cells}</table>"
