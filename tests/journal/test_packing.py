import zlib

import msgpack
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


def test_an_array_is_stored_as_the_manual_says():
    counts = np.random.default_rng(0).poisson(900, (80, 100)) + np.arange(100) * 7.0
    data = pack(counts)
    assert zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
    dtype, stored, shape, plain, low, deflated = msgpack.unpackb(msgpack.unpackb(data[:-4]).data)
    assert (dtype, stored, shape, plain) == ("<f8", "<u2", [80, 100], [True, False])
    planes = np.frombuffer(low + zlib.decompress(deflated), np.uint8).reshape(2, 100, 80)
    assert np.array_equal((planes[0] + 256.0 * planes[1]).T, counts)


def test_a_plane_that_cannot_be_inflated_is_damage():
    array = msgpack.packb(["|u1", "|u1", [4], [False], b"", b"not deflated"])
    data = msgpack.packb(msgpack.ExtType(1, array))
    with pytest.raises(ValueError, match="Error"):
        unpack(data + zlib.crc32(data).to_bytes(4, "little"))
