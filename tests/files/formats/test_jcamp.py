import pytest
from numpy.testing import assert_array_equal

from osu_daemon import FileError
from tests.files import samples
from tests.files.samples import AXIS, SPECTRA


def block(title, spectrum, pair="{}, {}\n", kind="XYPOINTS"):
    pairs = "".join(pair.format(*point) for point in zip(AXIS, spectrum, strict=True))
    facts = f"##JCAMP-DX=5 $$ a remark\n##XUNITS=1/CM\n##FIRSTX={AXIS[0]}\n##NPOINTS=16\n"
    return f"##TITLE={title}\n{facts}##{kind}=(XY..XY)\n{pairs}##END=\n"


@pytest.mark.parametrize("pair", ["{}, {}\n", "{}\t{}\n", "{};{}\n", "{} {}; "])
@pytest.mark.parametrize("decimal", ".,")
def test_pairs_with_either_decimal_mark(parse, pair, decimal):
    content = block("a", SPECTRA[0], pair).replace("; ##", "\n##")
    head, mark, data = content.partition("(XY..XY)")
    found = parse(head.replace(".", decimal) + mark + data.replace(".", decimal))
    assert_array_equal([found.axis, *found.spectra], [AXIS, SPECTRA[0]])


def test_rows_of_values_with_decimal_commas(parse):
    found = parse(samples.jcamp().replace(b".", b",").replace(b"Y,,Y", b"Y..Y"))
    assert_array_equal([found.axis, *found.spectra], [AXIS, SPECTRA[0]])


def test_oceans_dark_and_reference_blocks_are_left_out(parse):
    kinds = ("PROCESSED", "DARK", "REFERENCE")
    blocks = (block(f"EXPORT: {kind} SPECTRUM", SPECTRA[i]) for i, kind in enumerate(kinds))
    found = parse("##TITLE=all\n##DATA TYPE=LINK\n" + "".join(blocks) + "##END=\n")
    assert_array_equal(found.spectra, SPECTRA[:1])
    assert len(found.left_out) == 2


def test_a_table_of_peaks_is_no_spectrum(parse):
    with pytest.raises(FileError, match="no XYDATA"):
        parse(block("peaks", SPECTRA[0], kind="PEAK TABLE"))
