"""Starting the viewer, and reading its plots."""

from contextlib import contextmanager

import numpy as np

from osu_sim._process import OsuProcess

MARKUP = "<img src=x onerror='window.broken=1'>$$x$$ \"q\""


@contextmanager
def viewer(process, *arguments):
    where = ("--endpoint", process.endpoints["output"], "--control", process.endpoints["control"])
    with OsuProcess("view", "--port", "0", "--no-browser", *where, *arguments) as view:
        yield view.endpoints["url"]
    assert not [entry for entry in view.log if "Traceback" in entry["event"]]


def plotted(page, source, column, expected, tolerance=1e-5):
    """Wait until a plotted column has these values."""
    page.wait_for_function(
        """([source, column, expected, tolerance]) => {
            const data = named(source)?.data[column] ?? []
            const values = [...data].flatMap(item => item.length ? [...item] : [item])
            return values.length == expected.length
                && values.every((value, i) => Math.abs(value - expected[i]) <= tolerance)
        }""",
        arg=[source, column, np.ravel(expected).tolist(), tolerance],
        polling=200,
    )


def on_screen(page, plot, x, y):
    return page.evaluate(
        """([plot, x, y]) => {
            const view = Bokeh.index.find_one(named(plot)), box = view.el.getBoundingClientRect()
            return [box.x + view.frame.x_scale.compute(x), box.y + view.frame.y_scale.compute(y)]
        }""",
        [plot, x, y],
    )
