"""What the pipeline needs from a stored run, beside its checkpoint."""

from collections.abc import Mapping
from typing import Any

from osu_daemon.cleaning._despike import Despiker
from osu_daemon.pipeline._preparation import Preparation
from osu_daemon.pipeline._references import Reference, References
from osu_daemon.unmixing._linear import orthonormal_rows
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats

# What `stored_fit` needs of a result: these arrays whole, and one spectrum's row of those.
WHOLE_KEYS = ("pure_spectra",)
ROW_KEYS = ("concentrations", "scale", "residual", "flags")


def references_to_plain(references: References) -> dict[str, Any]:
    """Unlike a checkpoint, this is part of the journal's format: keys may only be added."""

    def plain(entry: Reference) -> dict[str, Any]:
        return {"name": entry.name, "values": entry.values, "axis": entry.axis}

    return {
        "known": [plain(entry) for entry in references.known],
        "library": [plain(entry) for entry in references.library],
        "dark": references.dark and plain(references.dark),
    }


def references_from_plain(plain: Mapping[str, Any]) -> References:
    def entry(fields: Mapping[str, Any]) -> Reference:
        return Reference(fields["name"], fields["values"], fields["axis"])

    known, library = ([entry(one) for one in plain[kind]] for kind in ("known", "library"))
    return References(known, library, plain["dark"] and entry(plain["dark"]))


def stored_fit(
    options: Options,
    references: References,
    axis: Floats | None,
    spectrum: Floats,
    result: Mapping[str, Any],
) -> tuple[Floats, Floats]:
    """A raw spectrum cleaned, and its fit, from a stored result and without a model.

    `result` may be an earlier release's, and lack the keys that were added since.
    """
    signal = Preparation(options, references, axis, len(spectrum))(spectrum)
    if "spike" in result["flags"].split():
        despiker = Despiker(len(signal.values))
        despiker.directions = orthonormal_rows(result["pure_spectra"])
        despiker(signal, remember=False)
    return signal.values, result["scale"] * result["concentrations"] @ result["pure_spectra"]
