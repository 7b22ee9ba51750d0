"""A whole recording through the pipeline."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from osu_daemon.files._recording import Recording
from osu_daemon.pipeline._library import MATCHES
from osu_daemon.pipeline._pipeline import Pipeline, compile_kernels
from osu_daemon.pipeline._references import References
from osu_daemon.unmixing._checks import blank_channels, checked
from osu_daemon.unmixing._linear import orthonormal_rows
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats, UnmixingError

# The final model has the last word on these.
_REVISED_FLAGS = ("spike", "outlier", "no_signal")


@dataclass(frozen=True)
class Batch:
    pipeline: Pipeline
    arrays: dict[str, Any]
    skipped: dict[int, str]


def unmix_all(
    recording: Recording, options: Options, references: References, advance: Callable[[], None]
) -> Batch:
    """Stream a recording, then solve each spectrum under the final pure spectra.

    A spectrum that the daemon would reject is skipped, and its row of results is NaN.
    """
    spectra = recording.spectra
    axis = None if recording.axis_unit == "channel" else recording.axis
    pipeline = Pipeline(options, spectra.shape[1], axis, references)
    skipped, live_flags, blanks = {}, [], blank_channels(None)
    compile_kernels(options)  # which loads scipy's own BLAS, so that it is held to one thread too
    with threadpool_limits(1):
        for row, spectrum in enumerate(spectra):
            try:
                values = checked(spectrum, options.least, None, blanks)
            except UnmixingError as error:
                skipped[row] = str(error)
            else:
                blanks = blank_channels(values) if blanks is True else blanks
                live_flags += [result.flags for result in pipeline.measure(values)]
                pipeline.learn()
            advance()
        if len(skipped) == len(spectra):
            raise UnmixingError(f"no spectrum can be used; in the first, {skipped[0]}")
        live_flags += [result.flags for result in pipeline.finish()]
        flags = dict(zip(sorted(set(range(len(spectra))) - set(skipped)), live_flags, strict=True))
        arrays = final_results(
            pipeline,
            lambda row: (spectra[row], flags[row]) if row in flags else (None, ["rejected"]),
            len(spectra),
        )
    arrays |= {"axis": recording.axis[pipeline.kept]}
    return Batch(pipeline, arrays, skipped)


def final_results(
    pipeline: Pipeline, row_at: Callable[[int], tuple[Floats | None, Iterable[str]]], count: int
) -> dict[str, Any]:
    """The model, and the results under it of `count` raw spectra with their live flags."""
    model = pipeline.model
    concentrations, errors = np.full((2, count, pipeline.options.limit), np.nan)
    scale, residual, background = np.full((3, count), np.nan)
    flags = []
    for row in range(count):
        spectrum, live = row_at(row)
        if spectrum is not None:
            result = pipeline.solve(spectrum)
            concentrations[row], errors[row] = result.concentrations, result.errors
            scale[row], residual[row] = result.scale, result.residual
            background[row] = result.background
            live = [*(flag for flag in live if flag not in _REVISED_FLAGS), *result.flags]
        flags.append(" ".join(dict.fromkeys(live)))
    names, similarities, matches = pipeline.names()
    padded = [[*best, *[("", np.nan)] * (MATCHES - len(best))] for best in matches]
    frame = model.frame
    typical = int(np.argsort(residual)[np.isfinite(residual).sum() // 2])
    spectrum = row_at(typical)[0]
    example = None if spectrum is None else pipeline.explain(spectrum)
    return {
        "pure_spectra": model.pure_spectra,
        "std": model.std,
        "names": np.array(names),
        "similarities": np.array(similarities, dtype=float),
        "matches": np.array([[name for name, _ in best] for best in padded]),
        "match_similarities": np.array([[value for _, value in best] for best in padded]),
        "doubt": model.doubt,
        "background_shape": model.background,
        "background_basis": orthonormal_rows(frame.shapes[: frame.backgrounds]),
        "bad_channels": np.array(pipeline.bad_channels, dtype=np.int64),
        "too_few_components": pipeline.too_few_components,
        "known": len(pipeline.known_names),
        "typical_index": typical,
        "typical_spectrum": example and example.values,
        "typical_fit": example and example.fit,
        "active": model.pure_spectra.any(axis=1),
        "concentrations": concentrations,
        "errors": None if model.std is None else errors,
        "scale": scale,
        "background": background,
        "residual": residual,
        "flags": np.array(flags),
        "singular_values": model.survey and model.survey.strengths,
        "noise_floor": model.survey and model.survey.noise_edge,
        "settings": pipeline.options.unmixing_json(),
    }
