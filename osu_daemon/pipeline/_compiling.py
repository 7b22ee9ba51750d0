"""Having the kernels compiled, or loaded, before the first spectrum needs them."""

from functools import cache
from typing import Literal

import numpy as np

from osu_daemon.pipeline._pipeline import Pipeline
from osu_daemon.unmixing._options import Options


def compile_kernels(options: Options, every: bool = False) -> None:
    """Run a small made-up stream, so that no real spectrum waits for the compiler.

    With `every`, it uses those of other settings too, since a run may be solved again.
    """
    _rehearse("auto", options.baseline)
    if every or options.closure or not options.finds_background:
        _rehearse("off", options.baseline)


@cache
def _rehearse(background: Literal["auto", "off"], baseline: bool) -> None:
    rng = np.random.default_rng(0)
    bands = np.exp(-(((np.arange(64) - np.array([[20], [44]])) / 2) ** 2))
    spectra = 100 * rng.dirichlet([1, 1], 36) @ bands + rng.random((36, 64))
    spectra[33, 32] = 1000
    pipeline = Pipeline(Options(components=2, background=background, baseline=baseline), 64)
    for spectrum in spectra:
        pipeline.measure(spectrum)
        pipeline.learn()
    pipeline.finish()
