"""Our methods and their peers, behind one signature.

A method takes spectra, K, closure and some time indices, and yields its pure spectra at each.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pymcr.constraints import ConstraintNonneg, ConstraintNorm
from pymcr.mcr import McrAR
from sklearn.decomposition import MiniBatchNMF

from benchmarks.sisal import sisal
from osu_daemon import Unmixer
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._paper import PaperModel
from osu_daemon.unmixing._types import Effort, Floats
from osu_daemon.unmixing._vca import vca

Method = Callable[[Floats, int, bool, Sequence[int]], Iterator[Floats]]

WARMUP = 30
logging.getLogger("pymcr.mcr").disabled = True


def ours(
    spectra: Floats, k: int, closure: bool, indices: Sequence[int], **settings: Any
) -> Iterator[Floats]:
    """The live estimate, with no final anchor."""
    unmixer = Unmixer(k, closure=closure, **settings)
    for part in np.split(spectra, indices)[:-1]:
        for spectrum in part:
            unmixer.update(spectrum)
        yield unmixer.pure_spectra


def other_gain(
    spectra: Floats, k: int, closure: bool, indices: Sequence[int], forgetting: float, prior: float
) -> Iterator[Floats]:
    """The paper's method with the RLS gain. With no forgetting, it is dictionary learning's."""
    options = Options(
        components=k, method="paper", closure=closure, process_noise=1e-30, measurement_noise=1
    )
    model = PaperModel(spectra[:WARMUP], options)
    covariance = model._step.covariance
    covariance[:] = prior * np.eye(k)
    for part in np.split(spectra, [WARMUP, *indices])[1:-1]:
        for spectrum in filter(model.can_learn_from, part):
            covariance /= forgetting if covariance.max() < 1e6 else 1.0
            model.learn(spectrum, model.fit(spectrum), False, Effort.FULL)
        yield model.pure_spectra


def minibatch_nmf(
    spectra: Floats, k: int, closure: bool, indices: Sequence[int], batch: int, forgetting: float
) -> Iterator[Floats]:
    model = MiniBatchNMF(k, init="nndsvda", forget_factor=forgetting, random_state=0)
    for part in np.split(np.maximum(spectra, 0), indices)[:-1]:
        # On small batches it can diverge to NaN, which counts as its answer.
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            size = batch if hasattr(model, "components_") else len(part)
            for start in range(0, len(part), size):
                model.partial_fit(part[start : start + size])
        pure = np.nan_to_num(model.components_)
        if closure:  # its spectra have any scale, so give them the one that closure asks for
            amounts = np.linalg.lstsq(pure.T, spectra[:WARMUP].T, rcond=None)[0].T
            pure = pure / np.abs(np.linalg.lstsq(amounts, np.ones(WARMUP), rcond=None)[0])[:, None]
        yield pure


def mcr_als(spectra: Floats, k: int, closure: bool, regression: str) -> Floats:
    """All 60 iterations, from VCA."""
    never = dict.fromkeys(("tol_increase", "tol_n_increase", "tol_err_change", "tol_n_above_min"))
    constraints = [ConstraintNonneg(), *[ConstraintNorm()] * closure]
    fit = McrAR(regression, regression, c_constraints=constraints, max_iter=60, **never)
    fit.fit(spectra, ST=np.maximum(by_vca(spectra, k, closure), 0))
    return np.asarray(fit.ST_)


def by_vca(spectra: Floats, k: int, closure: bool, seed: int = 0) -> Floats:
    return vca(_closed(spectra, closure), k, np.random.default_rng(seed))


def by_sisal(spectra: Floats, k: int, closure: bool, hinge: float) -> Floats:
    return sisal(_closed(spectra, closure), k, hinge)


def _closed(spectra: Floats, closure: bool) -> Floats:
    """Without closure, the brighter spectra brought to one area."""
    areas = spectra.sum(axis=1)
    bright = areas > 0.3 * np.median(areas)
    return spectra if closure else spectra[bright] / areas[bright, None] * np.median(areas)


def offline(solve: Callable[..., Floats], **settings: Any) -> Method:
    """Solved afresh on everything so far, as in the paper."""
    return lambda spectra, k, closure, indices: (
        solve(spectra[:index], k, closure, **settings) for index in indices
    )


# Each peer's candidate settings. The best on a separate seed is the one reported.
CANDIDATES: dict[str, list[Method]] = {
    "anchored": [ours],
    "paper": [partial(ours, method="paper")],
    "MCR-ALS": [offline(mcr_als, regression=name) for name in ("NNLS", "OLS")],
    "SISAL": [offline(by_sisal, hinge=value) for value in (30, 120, 500, 1500, 5000)],
    "VCA": [offline(by_vca, seed=seed) for seed in range(3)],
    "MiniBatchNMF": [
        partial(minibatch_nmf, batch=batch, forgetting=forgetting)
        for batch in (3, 30)
        for forgetting in (0.1, 0.7)
    ],
    "RLS gain": [
        partial(other_gain, forgetting=forgetting, prior=prior)
        for forgetting in (0.95, 0.99, 0.998)
        for prior in (0.1, 1)
    ],
    "DL gain": [partial(other_gain, forgetting=1, prior=prior) for prior in (0.1, 1, 100)],
}
