"""The commands with no K."""

import numpy as np
import pytest

from osu_daemon import Concentrations, Publisher, PureSpectra
from tests.support import daemon, mixtures, only, run, until_finished


@pytest.mark.parametrize(("flags", "columns"), [((), 3), (("-k", 5), 5)])
def test_a_file_holds_what_was_found_unless_k_was_given(tmp_path, flags, columns):
    np.savez(tmp_path / "map.npz", spectra=mixtures(channels=256)[0])
    run("osu", "unmix", tmp_path / "map.npz", "--out", tmp_path / "r.npz", *flags)
    result = np.load(tmp_path / "r.npz")
    assert result["concentrations"].shape == (100, columns)
    assert (len(result["pure_spectra"]), len(result["doubt"])) == (columns, columns)
    assert result["active"].sum() == 3


def test_the_daemon_finds_the_compounds_and_reports_a_channel_that_is_always_nan():
    spectra = mixtures(channels=256)[0]
    spectra[:, 30] = np.nan
    with daemon() as (process, subscriber):
        with Publisher(process.endpoints["input"]) as publisher:
            for spectrum in spectra:
                publisher.send(spectrum)
        messages = until_finished(subscriber)
    model = only(PureSpectra, messages)[-1]
    assert (len(model.active), sum(model.active), model.bad_channels) == (16, 3, [30])
    assert len(only(Concentrations, messages)) == 100
    assert (messages[-1].components_given, messages[-1].bad_channels) == (False, 1)
