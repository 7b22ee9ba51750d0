"""The peers must be sound, or beating them means nothing."""

import numpy as np
import pytest
from scipy.io import loadmat

from benchmarks.methods import CANDIDATES, by_sisal
from osu_daemon.unmixing import metrics
from osu_sim._scenes import generate


@pytest.mark.parametrize(("name", "degrees"), [("SISAL", 2), ("MCR-ALS", 4), ("RLS gain", 12)])
def test_a_peer_improves_on_vca_where_no_pixel_is_pure(name, degrees):
    scene = generate("sd2", count=400)

    def best(methods):
        estimates = (list(run(scene.recording.spectra, 5, True, [30, 400]))[-1] for run in methods)
        return min(metrics.asad(scene.reference, pure) for pure in estimates)

    assert best(CANDIDATES[name]) < degrees < best(CANDIDATES["VCA"])


def test_sisal_reaches_its_known_figure_on_the_papers_data(real_data):
    pure = loadmat(real_data / "paper/pureSpectra_matrix.mat")["w"]
    clean = loadmat(real_data / "paper/concentration_matrix_SD2_P1.mat")["H"] @ pure
    noise = np.sqrt(np.mean(clean**2) / 100) * np.random.default_rng(0).standard_normal(clean.shape)
    assert metrics.asad(pure, by_sisal(np.maximum(clean + noise, 0), 5, True, 1500)) < 2.25
