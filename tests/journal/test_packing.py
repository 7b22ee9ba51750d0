import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from osu_daemon.journal._packing import pack, unpack

DTYPES = st.sampled_from(["<f8", "<f4", "<i8", "|b1", "<u2", "<c16"])


@given(arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0)))
def test_every_bit_of_an_array_comes_back(array):
    found = unpack(pack(array))
    assert (found.dtype, found.shape, found.tobytes()) == (
        array.dtype,
        array.shape,
        array.tobytes(),
    )


@pytest.mark.parametrize("odd", [0.1, -0.0, np.nan, -1.0, 65_536.0, 1e300])
def test_one_odd_value_among_whole_counts_is_kept(odd):
    counts = np.arange(1000.0)
    counts[900] = odd
    assert unpack(pack(counts)).tobytes() == counts.tobytes()


def test_text_stays_as_it_is():
    value = {"names": np.array([["é", ""], ["a b", "é"]]), "file": "caf\udce9", "n": np.int64(3)}
    found = unpack(pack(value))
    assert found.pop("names").tolist() == value.pop("names").tolist()
    assert found == value


def test_unused_components_take_no_room():
    shares = np.zeros((5000, 16))
    shares[:, :3] = np.random.default_rng(0).random((5000, 3))
    assert len(pack(shares)) < shares[:, :3].nbytes


def test_any_flipped_bit_is_noticed():
    data = pack({"values": np.arange(5.0)})
    for place in range(len(data)):
        with pytest.raises(ValueError, match="checksum"):
            unpack(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
