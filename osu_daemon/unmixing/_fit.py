"""One spectrum as amounts of the pure spectra, on top of a background."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from osu_daemon.unmixing._concentrations import fit_amounts
from osu_daemon.unmixing._linear import norms, outside
from osu_daemon.unmixing._types import Fit, Floats

_NO_COVARIANCE = np.zeros((0, 0))
# A shape that adds less than this share of itself to those before it adds only rounding errors.
_NEW_SHAPE = 1e-6
# Noise alone lets k pure spectra explain more than this many noise variances, plus so many for
# each, about once in a thousand spectra.
_BLANK, _BLANK_EACH = 9.0, 1.5


@dataclass(frozen=True)
class Frame:
    """What the pure spectra are fitted within.

    Attributes:
        gain: Each channel's weight [L]. A channel at 0 is left out.
        shapes: Rows [m, L] of which a spectrum may hold any multiple, also a negative one.
        basis: `shapes * gain`, which is orthonormal.
        backgrounds: How many of the first shapes are background.
    """

    gain: Floats
    shapes: Floats
    basis: Floats
    backgrounds: int = 0

    @classmethod
    def plain(cls, channels: int) -> Self:
        return cls(np.ones(channels), *np.zeros((2, 0, channels)))

    @classmethod
    def of(cls, gain: Floats, background: Floats, variations: Floats) -> Self:
        shapes, backgrounds = background[:0], 0
        for number, shape in enumerate(np.vstack((background, variations))):
            size = norms(shape * gain)
            for _ in range(2):  # Gram-Schmidt, twice over for its rounding
                shape = shape - shapes @ (shape * gain**2) @ shapes
            if norms(shape * gain) > _NEW_SHAPE * size:
                shapes = np.vstack((shapes, shape / norms(shape * gain)))
                backgrounds += number < len(background)
        return cls(gain, shapes, shapes * gain, backgrounds)

    def on(self, channels: NDArray[np.bool_]) -> Self:
        """The same, with only these channels."""
        return self.of(self.gain * channels, *np.split(self.shapes, [self.backgrounds]))

    def under(self, background: Floats) -> Self:
        """The same, with further shapes of background."""
        own, variations = np.split(self.shapes, [self.backgrounds])
        return self.of(self.gain, np.vstack((own, background)), variations)

    def seen(self, spectra: Floats) -> Floats:
        """Spectra as the fit sees them: weighted, and less what the shapes could explain."""
        return outside(spectra * self.gain, self.basis)

    def background(self, fit: Fit) -> Floats:
        return fit.multiples[: self.backgrounds] @ self.shapes[: self.backgrounds]


def least_signal(components: int) -> float:
    """In noise variances. A spectrum of which the pure spectra explain less is blank."""
    return _BLANK + _BLANK_EACH * components


def fit_shares(
    spectra: Floats,
    spectrum: Floats,
    frame: Frame,
    area: float,
    slots: NDArray[np.int64],
    components: int,
    covariance: Floats | None,
) -> Fit:
    """Fit `spectra` [k, L] to a spectrum, and state the answer as shares of pure spectra.

    Args:
        area: The published pure spectra's common area, or 0 for closure.
        slots: Each spectrum's place among the `components`.
        covariance: That of the amounts for a residual of energy 1, if the method has one. Such a
            method also knows when a spectrum holds nothing but noise.
    """
    # Arrays that a kernel returns cost more than the fit itself.
    amounts, multiples = np.empty(len(slots)), np.empty(len(frame.shapes))
    shares, errors = np.zeros(components), np.zeros(components)
    figures = fit_amounts(
        spectra,
        spectrum,
        frame.gain,
        frame.shapes,
        frame.basis,
        frame.backgrounds,
        area,
        0.0 if covariance is None else least_signal(len(slots)),
        slots,
        _NO_COVARIANCE if covariance is None else covariance,
        amounts,
        multiples,
        shares,
        errors,
    )
    return Fit(amounts, multiples, shares, None if covariance is None else errors, *figures)
