import csv
import gzip
import lzma
import re
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from osu_daemon import FileError, read
from osu_daemon.files.tables import _table
from tests.files import samples
from tests.files.samples import AXIS, BINARIES, PLACES, SPECTRA, TEXTS, TIMES

PACKERS = [bytes, gzip.compress, lzma.compress]


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "no-telling-name"

    def parse(data, **options):
        path.write_bytes(data)
        return read(path, **options)

    return parse


def test_every_measured_file_gives_its_stated_answer(real_data):
    with (real_data / "files/expected.csv").open() as table:
        for row in csv.DictReader(table):
            path = real_data / "files" / row["file"]
            if not row["spectra"]:
                with pytest.raises(FileError, match="export"):
                    read(path)
                continue
            found = read(path)
            assert found.spectra.shape == (int(row["spectra"]), int(row["channels"])), path
            expected = float(row["first_axis"]), float(row["first_intensity"])
            assert (found.axis[0], found.spectra[0, 0]) == pytest.approx(expected, rel=1e-5), path


@settings(max_examples=700)
@given(
    style=st.sampled_from(list(TEXTS)),
    separator=st.sampled_from("\t;,"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Tablet 7, second try\n"]),
    footer=st.sampled_from(["", "Exported by the lab\n"]),
    pack=st.sampled_from(PACKERS),
)
def test_every_vendor_text_reads_the_same_in_every_spelling(
    parse, style, separator, decimal, encoding, ending, case, title, footer, pack
):
    assume(separator != decimal)
    text, count, unit, positions, times = TEXTS[style]
    text = re.sub(r"(?<=\d)\.(?=\d)", decimal, text).replace("\t", separator)
    found = parse(
        pack(case(title + text + footer).replace("\n", ending).encode(encoding, "replace"))
    )
    assert_array_equal(found.spectra, SPECTRA[:count])
    assert_array_equal(found.axis, AXIS)
    assert_array_equal(found.positions, positions)
    assert_array_equal(found.times, times)
    assert (found.axis_unit, found.warnings) == (unit, ())


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("style", BINARIES)
def test_every_other_format_reads(parse, style, pack):
    data, count = BINARIES[style]
    found = parse(pack(data))
    assert_allclose(found.spectra, SPECTRA[:count])
    assert_allclose(found.axis, AXIS)


def test_positions_and_times_come_along(parse):
    assert_array_equal(parse(samples.wdf()).positions, PLACES)
    assert_allclose(parse(samples.wdf()).times, TIMES, atol=1e-5)
    assert_array_equal(parse(samples.labspec_xml()).positions, PLACES)


@pytest.mark.parametrize(
    ("data", "count"),
    [
        (samples.wdf(collected=4), 4),
        (samples.spc()[: 512 + 64 + 3 * 96 + 50], 3),
        (samples.labspec_xml()[:-60], 5),
        (TEXTS["renishaw map"][0][:-100].encode(), 5),
        (TEXTS["labspec map"][0][:-30].encode(), 5),
        (gzip.compress(TEXTS["labspec map"][0].encode(), 0)[:-11], 5),
    ],
    ids=["wdf", "spc", "xml", "long form", "rows", "gzip"],
)
def test_an_aborted_file_gives_its_whole_spectra_and_a_warning(parse, data, count):
    found = parse(data)
    assert_array_equal(found.spectra, SPECTRA[:count])
    assert found.warnings


@pytest.mark.parametrize("style", [*TEXTS, *BINARIES])
def test_a_file_cut_anywhere_raises_only_our_error(parse, style):
    whole = TEXTS[style][0].encode() if style in TEXTS else BINARIES[style][0]
    for data in (whole, gzip.compress(whole)):
        for cut in np.random.default_rng(0).integers(len(data), size=60):
            with suppress(FileError):
                found = parse(data[:cut])
                assert found.spectra.shape[1:] == found.axis.shape


@pytest.mark.parametrize(("style", "offset"), [("wdf", 60), ("spc", 4)])
def test_a_size_that_a_header_merely_claims_is_refused(parse, style, offset):
    data = bytearray(BINARIES[style][0])
    struct.pack_into("<I", data, offset, 2**32 - 1)
    with pytest.raises(FileError, match="damaged"):
        parse(data)


def test_an_empty_hdf5_dataset_of_huge_shape_is_refused(tmp_path):
    with samples.h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("spectra", (30_000, 30_000), "f4", chunks=True)
    with pytest.raises(FileError, match="next to no data"):
        read(tmp_path / "a.h5")


def test_a_long_form_is_read_across_chunks_with_progress(parse, monkeypatch):
    monkeypatch.setattr(_table, "_CHUNK_CHARACTERS", 250)
    shares = []
    found = parse(TEXTS["renishaw map"][0].encode(), progress=shares.append)
    assert_array_equal(found.spectra, SPECTRA)
    assert shares[-1] == 1


def test_a_choice_of_variables_names_the_flag(parse):
    data = samples.matlab(before=SPECTRA, after=2 * SPECTRA)
    with pytest.raises(FileError, match=r"--variable from: before \(6, 16\), after"):
        parse(data)
    assert_array_equal(parse(data, variable="after").spectra, 2 * SPECTRA)
    assert_array_equal(parse(data, variable="before", layout="columns").spectra, SPECTRA.T)


@pytest.mark.parametrize(
    "data", [b"LabSpec6\0\0\0\1" * 9, TEXTS["labspec series"][0].replace("=Spectr", "=X").encode()]
)
def test_labspecs_binary_and_its_images_are_refused_with_advice(parse, data):
    with pytest.raises(FileError, match="export"):
        parse(data)


def test_a_laser_line_turns_nanometres_into_raman_shift(parse):
    data = samples.lines(["wavelength (nm)", "counts"], *np.c_[800:816, SPECTRA[0]]).encode()
    found = parse(data, laser=785)
    assert (found.axis[0], found.axis_unit) == (pytest.approx(238.854, abs=1e-3), "cm-1")
    assert_array_equal(parse(TEXTS["witec"][0].encode(), laser=785).axis, AXIS)
    with pytest.raises(FileError, match="--laser does not apply"):
        parse(data, laser=244)


def test_a_folder_is_read_in_natural_order_without_its_foreign_files(tmp_path):
    for number, spectrum in zip([1, 2, 9, 10, 11, 100], SPECTRA, strict=True):
        np.savetxt(tmp_path / f"Scan{number}.txt", np.c_[AXIS, spectrum])
    (tmp_path / "a-log.csv").write_text("time,temperature\n" + "1,20\n" * 30)
    (tmp_path / "photo.png").write_bytes(b"\x89PNG\0\0\0\r")
    found = read(tmp_path)
    assert_array_equal(found.spectra, SPECTRA)
    assert (found.names[3], found.warnings[0][:15]) == ("Scan10", "skipped 2 other")


def test_broken_rows_at_the_top_do_not_pass_for_a_header(parse):
    with pytest.raises(FileError, match="line 2, column 1"):
        parse(TEXTS["renishaw map"][0].replace("-1.5", "(1.5)").encode())
    assert "line 1" in parse(("about " + samples.SINGLE).encode()).warnings[0]
