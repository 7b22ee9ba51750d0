import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from osu_daemon import FileError, read
from tests.files import samples
from tests.files.samples import AXIS, SPECTRA

GRID = np.array([(x, y) for y in range(2) for x in range(3)])
HEADER = """//Exported ASCII-File
[Header]
SizeX = 3
SizeY = 2
SizeGraph = 16
ScanWidth = 6
ScanHeight = 4
XAxisUnit = rel. 1/cm
"""


def test_a_project_gives_its_largest_graph_and_names_the_others(parse):
    found = parse(samples.witec_project())
    assert_allclose(found.positions, [7, 8] + GRID / 2)
    assert found.warnings[0].endswith("'Map'; pick another with --variable from: 'Spot'")
    assert_array_equal(parse(samples.witec_project(), variable="Spot").spectra, SPECTRA[5:])
    with pytest.raises(FileError, match="no graph 'Line'"):
        parse(samples.witec_project(), variable="Line")


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("part", ["Header", "X-Axis", "Y-Axis"])
def test_any_file_of_a_graph_export_gives_the_whole(tmp_path, part, decimal):
    (tmp_path / "a (Header).txt").write_text(HEADER)
    for name, values in (("X", AXIS), ("Y", SPECTRA.ravel())):
        column = "".join(f" {value:.8E}\n" for value in values).replace(".", decimal)
        (tmp_path / f"a ({name}-Axis).txt").write_text(column)
    found = read(tmp_path / f"a ({part}).txt")
    assert_array_equal([found.axis, *found.spectra], [AXIS, *SPECTRA])
    assert_array_equal(found.positions, 2 * GRID)
    assert found.axis_unit == "cm-1"
    assert_array_equal(read(tmp_path).spectra, SPECTRA)


def test_values_without_their_axis_are_not_one_long_spectrum(tmp_path):
    np.savetxt(tmp_path / "a-y.dat", SPECTRA.ravel())
    with pytest.raises(FileError, match=r"needs a-x\.dat"):
        read(tmp_path / "a-y.dat")
    np.savetxt(tmp_path / "a-x.dat", AXIS[:-1])
    with pytest.raises(FileError, match="not whole spectra"):
        read(tmp_path / "a-y.dat")


def test_two_polarisations_are_not_a_graph_export(tmp_path):
    for name, spectrum in zip("xy", SPECTRA, strict=False):
        np.savetxt(tmp_path / f"a-{name}.dat", np.c_[AXIS, spectrum], delimiter=",")
    assert_array_equal(read(tmp_path).spectra, SPECTRA[:2])
