import numpy as np
import pytest

from osu_daemon import Unmixer
from osu_daemon.unmixing import metrics
from osu_sim._ordering import p1, p2, peel
from osu_sim._scenes import generate
from tests.support import mixtures


def test_p1_is_as_recorded_or_a_seeded_shuffle():
    assert p1(50, False, 3).tolist() == sorted(p1(50, True, 3)) == list(range(50))
    assert p1(50, True, 3).tolist() == p1(50, True, 3).tolist() != p1(50, True, 4).tolist()


def test_the_outer_hull_of_a_triangle_is_its_corners_whatever_their_brightness():
    spectra, pure = mixtures(300, noise=0)
    spectra[[7, 70, 170]] = 0.1 * pure
    assert peel(spectra, 1).tolist() == [7, 70, 170]
    assert len(set(peel(spectra, 40))) >= 40


def test_each_round_of_p2_visits_every_cluster():
    rng = np.random.default_rng(0)
    _, pure = mixtures(components=4)
    groups = rng.integers(4, size=200)
    order = p2(pure[groups] + rng.standard_normal((200, 64)), 40, 4, seed=0)
    rounds = groups[order[:20]].reshape(5, 4)
    assert (np.sort(rounds) == np.arange(4)).all()
    assert len({tuple(visit) for visit in rounds}) > 1
    assert len(set(order)) == 40


@pytest.mark.parametrize(
    "spectra", [mixtures(20)[0], mixtures(20, 2, noise=0)[0], np.ones((20, 64))], ids=range(3)
)
def test_p2_copes_with_few_degenerate_or_bad_spectra(spectra):
    spectra = np.vstack((spectra, np.zeros(64), np.full(64, np.nan)))
    assert sorted(p2(spectra, 340, 50, seed=0)) == list(range(20))


def spectra_until(scene, order, degrees):
    unmixer = Unmixer(5, method="paper", closure=True)
    for count, row in enumerate(order, 1):
        unmixer.update(scene.recording.spectra[row])
        if unmixer.ready and metrics.asad(scene.reference, unmixer.pure_spectra) < degrees:
            return count
    return np.inf


@pytest.mark.parametrize("name", ["sd1", "sd2"])
def test_p2_converges_in_fewer_spectra_than_p1(name):
    needed = []
    for seed in range(5):
        scene = generate(name, seed)
        orders = p1(4000, True, seed), p2(scene.recording.spectra, 340, 50, seed)
        needed.append([spectra_until(scene, order, 8) for order in orders])
    with_p1, with_p2 = np.median(needed, axis=0)
    assert with_p2 < with_p1
