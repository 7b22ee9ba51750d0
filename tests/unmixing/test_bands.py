import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from osu_daemon.unmixing._bands import count_bands
from osu_daemon.unmixing.anchored.by_bands._variants import _explained_locally


@pytest.mark.parametrize("seed", range(20))
def test_it_counts_as_scipy_does(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=200).cumsum().round(seed % 3)
    least = rng.uniform(0.5, 3, 200) if seed % 2 else 1.5
    values -= np.quantile(values, 0.2)
    if seed % 2:
        values += 1e-9 * rng.random(200)  # a flat top has no one channel to take `least` from
    assert count_bands(values, least) == len(find_peaks(values, height=least, prominence=least)[0])


@pytest.mark.parametrize("stretch", [3, 12, 25, 100])
def test_the_share_explained_locally_is_that_of_least_squares_in_each_stretch(stretch):
    rng = np.random.default_rng(stretch)
    host = rng.normal(size=(3, 100))
    detail = np.linspace(-1, 2, 100) * host[0] + host[2] + rng.normal(size=100)
    windows = uniform_filter1d(uniform_filter1d(np.eye(100), stretch), stretch).T
    explained = whole = 0.0
    for weights in windows[:: max(stretch // 4, 1)]:
        gram = host * weights @ host.T + 0.01 * np.mean(host[0] ** 2) * np.eye(3)
        target = host * weights @ detail
        explained += target @ np.linalg.solve(gram, target)
        whole += weights @ detail**2
    assert _explained_locally(detail, host, stretch) == pytest.approx(explained / whole)
