"""Measured mixtures with a known answer, beside pyMCR and SISAL at their best.

A set is an .npz file with `spectra` [N, L], and `reference` [K, L], or the true `amounts` or
`concentrations` [N, K], or both. Spectra with the same `sample_index` are of one sample.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pybaselines import Baseline
from scipy.optimize import linear_sum_assignment

from benchmarks import tables
from benchmarks.methods import by_sisal, mcr_als
from osu_daemon import Unmixer
from osu_daemon.unmixing import metrics
from osu_daemon.unmixing._concentrations import solve_many
from osu_daemon.unmixing._linear import norms, orthonormal_rows, outside
from osu_daemon.unmixing._smooth import smooth_shapes
from osu_daemon.unmixing._types import Floats

_PEERS = {
    "pyMCR": [partial(mcr_als, regression=name) for name in ("NNLS", "OLS")],
    "SISAL": [partial(by_sisal, hinge=value) for value in (30, 120, 500, 1500)],
}
# The peers are given the true number of compounds, and this many more for the background.
_SPARE_COMPONENTS = (0, 3)


@dataclass(frozen=True)
class MeasuredSet:
    """A reference named "water" is the solvent: every other one holds it, so it is not judged."""

    spectra: Floats
    reference: Floats | None
    solvent: Floats
    amounts: Floats | None
    samples: np.ndarray
    compounds: int

    def angles(self, found: Floats) -> tuple[Floats, np.ndarray]:
        """Each true spectrum's angle to its partner, without their smooth parts; 90 with none."""
        if self.reference is None:
            return np.array([np.nan]), np.array([-1])
        smooth = smooth_shapes(np.arange(float(found.shape[1])), 10)
        ignored = orthonormal_rows(np.vstack((smooth, self.solvent / norms(self.solvent)[:, None])))
        table = metrics.sad(outside(self.reference, ignored)[:, None], outside(found, ignored))
        rows, columns = linear_sum_assignment(table)
        angles, partners = np.full(len(table), 90.0), np.full(len(table), -1)
        angles[rows], partners[rows] = table[rows, columns], columns
        return angles, partners

    def correlation(self, found: Floats) -> float:
        """Of each sample's mean amounts, or its shares if those do better, with the truth."""
        if self.amounts is None:
            return np.nan
        members = self.samples == np.unique(self.samples)[:, None]
        true, found = (members @ rows / members.sum(1)[:, None] for rows in (self.amounts, found))
        figures = []
        for estimate in (found, found / (found.sum(axis=1, keepdims=True) + 1e-300)):
            one, other = ((rows - rows.mean(axis=0)).T for rows in (true, estimate))
            table = one @ other.T / np.outer(norms(one), norms(other))
            figures.append(table[linear_sum_assignment(-table)].sum() / len(table))
        return float(max(figures))


def measured_sets(folder: Path) -> Iterator[tuple[str, MeasuredSet]]:
    for path in sorted(folder.rglob("*.npz"), key=lambda path: path.stem):
        with np.load(path) as file:
            if "spectra" not in file:
                continue
            arrays = {name: file[name] for name in file}
        spectra, reference = arrays["spectra"].astype(float), arrays.get("reference")
        amounts = arrays.get("amounts", arrays.get("concentrations"))
        if (reference is None and amounts is None) or not np.isfinite(spectra).all():
            continue
        count = len(np.asarray(amounts).T if reference is None else reference)
        water = np.asarray(arrays.get("reference_names", [""] * count)) == "water"
        if amounts is not None:
            amounts = amounts[:, np.isfinite(amounts).all(axis=0) & ~water]
        solvent = spectra[:0] if reference is None else reference[water].astype(float)
        reference = None if reference is None else reference[~water].astype(float)
        samples = arrays.get("sample_index", np.arange(len(spectra)))
        if len(spectra) > count:
            yield path.stem, MeasuredSet(spectra, reference, solvent, amounts, samples, count)


def run(folder: Path) -> None:
    rows, doubts = [], []
    for name, one in measured_sets(folder):
        unmixer = Unmixer()
        unmixer.update_many(one.spectra)
        unmixer.finish()
        active, results = np.array(unmixer.active), map(unmixer.solve, one.spectra)
        amounts = np.array([result.scale * result.concentrations[active] for result in results])
        angles, partners = one.angles(unmixer.pure_spectra[active])
        doubt = np.asarray(unmixer.doubt)[active]
        doubts += [(a, doubt[k]) for a, k in zip(angles, partners, strict=True) if k >= 0]
        ours = _cell(angles.mean(), one.correlation(amounts))
        peers = [_cell(*_best(one, peer)) for peer in _PEERS]
        rows.append([name, len(one.spectra), one.compounds, active.sum(), ours, *peers])
    header = ["", "spectra", "compounds", "found", "anchored, no settings", *_PEERS]
    tables.show("Measured mixtures: degrees / correlation of amounts", header, rows)
    if doubts:
        angle, doubt = np.transpose(doubts)
        row = [len(angle), f"{np.mean(angle < 2 * doubt):.0%}", np.median(doubt / angle)]
        tables.show("Their doubt", ["compounds", "within twice it", "over the angle"], [row])


def _best(one: MeasuredSet, peer: str) -> tuple[float, float]:
    """The least angle and the highest correlation of any candidate, judged against the truth."""
    fitter = Baseline(np.arange(one.spectra.shape[1]))
    stiffness = 1e5 * (one.spectra.shape[1] / 1024) ** 4
    lowered = one.spectra - [fitter.asls(row, lam=stiffness, p=0.01)[0] for row in one.spectra]
    angles, correlations = [], []
    for spectra in (one.spectra, lowered):
        for solve in _PEERS[peer]:
            for spare in _SPARE_COMPONENTS:
                with suppress(np.linalg.LinAlgError, RuntimeError, ValueError):
                    pure = np.nan_to_num(solve(spectra, one.compounds + spare, False))
                    targets = spectra @ pure.T
                    amounts = solve_many(pure @ pure.T, targets, False, np.ones_like(targets))
                    angles.append(one.angles(pure)[0].mean())
                    correlations.append(one.correlation(amounts * np.abs(pure).sum(axis=1)))
    return float(np.min(angles)), float(np.max(correlations))


def _cell(angle: float, correlation: float) -> str:
    figures = ((angle, ".1f"), (correlation, ".3f"))
    return " / ".join("-" if np.isnan(value) else format(value, form) for value, form in figures)
