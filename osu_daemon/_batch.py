"""A whole recording through the pipeline."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from osu_daemon._pipeline import Pipeline, compile_kernels
from osu_daemon.unmixing._checks import checked
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats, UnmixingError


@dataclass(frozen=True)
class Batch:
    arrays: dict[str, Any]
    skipped: dict[int, str]

    @property
    def median_residual(self) -> float:
        return float(np.nanmedian(self.arrays["residual"]))


def unmix_all(spectra: Floats, options: Options, advance: Callable[[], None]) -> Batch:
    """Stream `spectra` [N, L], then solve each under the final pure spectra.

    A spectrum that the daemon would reject is skipped, and its row of results is NaN.
    """
    pipeline = Pipeline(options)
    skipped = {}
    compile_kernels(options)
    with threadpool_limits(1):
        for row, spectrum in enumerate(spectra):
            try:
                values = checked(spectrum, options.components, None)
            except UnmixingError as error:
                skipped[row] = str(error)
            else:
                pipeline.measure(values)
                pipeline.learn()
            advance()
        if len(skipped) == len(spectra):
            raise UnmixingError(f"no spectrum can be used; in the first, {skipped[0]}")
        pipeline.finish()
        concentrations = np.full((len(spectra), options.components), np.nan)
        scale, residual = np.full((2, len(spectra)), np.nan)
        for row, spectrum in enumerate(spectra):
            if row not in skipped:
                result = pipeline.solve(spectrum)
                concentrations[row] = result.concentrations
                scale[row], residual[row] = result.scale, result.residual
    arrays = {
        "pure_spectra": pipeline.pure_spectra,
        "concentrations": concentrations,
        "scale": scale,
        "residual": residual,
    }
    return Batch(arrays, skipped)
