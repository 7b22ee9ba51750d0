"""Simulated samples that carry their truth. The same seed gives the same scene."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from osu_daemon.files._recording import Recording
from osu_daemon.files._write import description
from osu_daemon.unmixing._types import Floats
from osu_sim import _compounds, _troubles

_SNR_DB = 20
# The paper's noise variance, so that its σv² = 1 means the same here.
_NOISE_VARIANCE = 25.0
_READ_NOISE = 5.0
_COUNTS = 2e5


@dataclass(frozen=True, eq=False)
class Scene:
    """Before noise and troubles, spectra are `scale * concentrations @ reference`."""

    recording: Recording
    reference: Floats
    names: tuple[str, ...]
    concentrations: Floats
    scale: Floats
    closure: bool
    shape: tuple[int, int] | None = None
    spikes: Any = None
    fluorescence: Floats | None = None
    spoiled: tuple[int, ...] = ()
    bad_channels: tuple[int, ...] = ()

    def with_spectra(self, spectra: Floats) -> "Scene":
        return replace(self, recording=replace(self.recording, spectra=spectra))

    def arrays(self) -> dict[str, Any]:
        truth = (
            "reference",
            "concentrations",
            "scale",
            "closure",
            "shape",
            "spikes",
            "fluorescence",
        )
        return {
            "spectra": self.recording.spectra,
            "reference_names": self.names,
            "spoiled": self.spoiled or None,
            "bad_channels": self.bad_channels or None,
            **description(self.recording),
            **{name: getattr(self, name) for name in truth},
        }


def _sd1(count: int, rng: np.random.Generator) -> Scene:
    """Uniform mixtures of five spectra, among them one pure spectrum of each."""
    concentrations = rng.dirichlet(np.ones(5), count)
    concentrations[rng.choice(count, 5, replace=False)] = np.eye(5)
    return _synthetic(concentrations)


def _sd2(count: int, rng: np.random.Generator) -> Scene:
    """As sd1, but with no mixture purer than 75%."""
    concentrations = rng.dirichlet(np.ones(5), count)
    while (too_pure := concentrations.max(axis=1) > 0.75).any():
        concentrations[too_pure] = rng.dirichlet(np.ones(5), too_pure.sum())
    return _synthetic(concentrations)


def _synthetic(concentrations: Floats) -> Scene:
    axis = np.linspace(400, 1596, 300)
    reference = _compounds.draw(_compounds.SYNTHETIC, axis, lorentzian=0.0)
    power = np.mean((concentrations @ reference) ** 2)
    reference *= math.sqrt(_NOISE_VARIANCE * 10 ** (_SNR_DB / 10) / power)
    return _mixed(axis, reference, tuple(_compounds.SYNTHETIC), concentrations)


def _powder(count: int, rng: np.random.Generator) -> Scene:
    """Grains of three salts, scanned line by line in steps of 2 µm, with uneven brightness."""
    columns = math.isqrt(count)
    shape = (count // columns, columns)
    axis = np.linspace(250, 1500, 512)

    def field(smoothness: float) -> Floats:
        values = gaussian_filter(rng.standard_normal(shape), smoothness, mode="wrap").ravel()
        return np.asarray((values - values.mean()) / values.std())

    amounts = np.exp(2.5 * np.column_stack([field(2.5) for _ in _compounds.SALTS]))
    brightness = np.exp(0.3 * field(8.0) + 0.2 * field(0.5))
    scene = _mixed(
        axis,
        _equal_area(_compounds.draw(_compounds.SALTS, axis, lorentzian=0.6)),
        tuple(_compounds.SALTS),
        amounts / amounts.sum(axis=1, keepdims=True),
        brightness,
    )
    y, x = 2.0 * np.indices(shape)
    positions = np.column_stack((x.ravel(), y.ravel()))
    return replace(scene, recording=replace(scene.recording, positions=positions), shape=shape)


def _reaction(count: int, rng: np.random.Generator) -> Scene:
    """Two first-order steps, A to B to C, with one spectrum a second."""
    progress = np.linspace(0, 1, count)
    first, second = 9.0 * rng.uniform(0.9, 1.1), 4.0 * rng.uniform(0.9, 1.1)
    reactant = np.exp(-first * progress)
    intermediate = first / (first - second) * (np.exp(-second * progress) - reactant)
    product = np.maximum(1 - reactant - intermediate, 0)
    axis = np.linspace(300, 1800, 600)
    scene = _mixed(
        axis,
        _equal_area(_compounds.draw(_compounds.REACTION, axis, lorentzian=0.6)),
        tuple(_compounds.REACTION),
        np.column_stack((reactant, intermediate, product)),
    )
    return replace(scene, recording=replace(scene.recording, times=np.arange(float(count))))


def _equal_area(spectra: Floats) -> Floats:
    return np.asarray(_COUNTS * spectra / spectra.sum(axis=1, keepdims=True))


def _mixed(
    axis: Floats,
    reference: Floats,
    names: tuple[str, ...],
    concentrations: Floats,
    brightness: Floats | None = None,
) -> Scene:
    scale = np.ones(len(concentrations)) if brightness is None else brightness
    clean = Recording((scale[:, None] * concentrations) @ reference, axis, "cm-1")
    return Scene(clean, reference, names, concentrations, scale, closure=brightness is None)


def _white_noise(clean: Floats, rng: np.random.Generator) -> Floats:
    return clean + math.sqrt(_NOISE_VARIANCE) * rng.standard_normal(clean.shape)


def _detector_noise(clean: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(rng.poisson(clean) + _READ_NOISE * rng.standard_normal(clean.shape))


_Maker = Callable[[int, np.random.Generator], Scene]
_Noise = Callable[[Floats, np.random.Generator], Floats]
_SCENES: dict[str, tuple[_Maker, _Noise, int]] = {
    "sd1": (_sd1, _white_noise, 4000),
    "sd2": (_sd2, _white_noise, 4000),
    "powder": (_powder, _detector_noise, 3600),
    "reaction": (_reaction, _detector_noise, 1500),
}


def generate(
    name: str,
    seed: int = 0,
    count: int | None = None,
    spikes: float = 0,
    fluorescence: float = 0,
    troubles: Collection[str] = (),
) -> Scene:
    """Make a scene.

    Args:
        name: sd1, sd2, powder or reaction.
        seed: Draws the concentrations and the noise. The pure spectra are always the same.
        count: The number of spectra. A map is rounded down to whole lines.
        spikes: The share of spectra that a cosmic ray hits.
        fluorescence: The background's mean area, in multiples of the Raman signal's.
        troubles: Some of `_troubles.TROUBLES`.
    """
    make, add_noise, usual_count = _SCENES[name]
    sample, background, noise, rays, mishaps = np.random.default_rng(seed).spawn(5)

    def troubled(scene: Scene, kinds: Mapping[str, _troubles.Trouble]) -> Scene:
        for trouble in (kinds[kind] for kind in kinds if kind in troubles):
            scene = trouble(scene, mishaps)
        return scene

    scene = troubled(make(count or usual_count, sample), _troubles.OF_THE_SAMPLE)
    spectra = scene.recording.spectra
    if fluorescence:
        glow = fluorescence * spectra.mean() * _background(spectra.shape, background)
        scene = replace(scene, fluorescence=glow).with_spectra(spectra + glow)
    scene = troubled(scene, _troubles.OF_ALL_LIGHT)
    spectra = add_noise(scene.recording.spectra, noise)
    if spikes:
        scene = replace(scene, spikes=_strike(spectra, round(spikes * len(spectra)), rays))
    return troubled(scene.with_spectra(spectra), _troubles.OF_THE_DETECTOR)


def _background(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Broad humps of mean 1, whose height and place vary from spectrum to spectrum."""
    centres = 0.65 + 0.05 * rng.standard_normal((shape[0], 1))
    humps = np.exp(-(((np.linspace(0, 1, shape[1]) - centres) / 0.55) ** 2))
    humps *= rng.lognormal(0, 0.3, (shape[0], 1))
    return np.asarray(humps / humps.mean())


def _strike(spectra: Floats, count: int, rng: np.random.Generator) -> Any:
    """Add spikes one to three channels wide, in place. Returns where: booleans [N, L]."""
    struck = np.zeros(spectra.shape, dtype=bool)
    for row in rng.choice(len(spectra), count, replace=False):
        width = rng.integers(1, 4)
        start = rng.integers(spectra.shape[1] - width + 1)
        heights = rng.uniform(2, 20) * spectra[row].max() * rng.uniform(0.4, 1, width)
        spectra[row, start : start + width] += heights
        struck[row, start : start + width] = True
    return struck
