"""What an anchor's solve is given, and what it gives back."""

from dataclasses import dataclass

from osu_daemon.unmixing._types import Floats


@dataclass(frozen=True)
class Evidence:
    """What is kept of the spectra so far. Each was divided by its own noise level.

    Attributes:
        sketch: The main directions of all spectra, each times its singular value [R, L].
        sample: Some of the spectra [n, L].
        levels: The noise levels that those were divided by [n].
        weights: How many spectra each stands for [n].
        smooth: Orthonormal rows that span the smooth curves over these channels [m, L].
    """

    sketch: Floats
    sample: Floats
    levels: Floats
    weights: Floats
    smooth: Floats


@dataclass(frozen=True)
class Answer:
    """Spectra are modelled as amounts of `spectra`, plus any multiples of the other rows.

    Attributes:
        spectra: The compounds [k, L], non-negative, and the known ones first.
        background: Shapes that belong to no compound [b, L].
        variations: How the compounds' bands vary, and whatever else is not reported [v, L].
        gain: The weight that each channel gets in a fit [L].
        directions: Rows whose span holds all that stands above the noise [R, L].
        rotation: How far each compound could be turned towards the others, in degrees [k].
        surplus: Whether a further compound was seen, for which there was no component.
    """

    spectra: Floats
    background: Floats
    variations: Floats
    gain: Floats
    directions: Floats
    rotation: Floats
    surplus: bool
