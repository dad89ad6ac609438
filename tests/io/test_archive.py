import struct
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import pytest

import jaxbss
from jaxbss.io.archive import atomic_write, read_network, write_archive
from jaxbss.talkers.network.weights import SHIPPED, load_weights
from jaxbss.talkers.voice.embedding import load_voice_weights

READERS = {
    "find_talkers": lambda path: jaxbss.find_talkers(noise(), 8000, weights=path),
    "SpeechModel": lambda path: jaxbss.SpeechModel(16_000, weights=path),
    "voice model": load_voice_weights,
    "load": jaxbss.load,
}


def noise():
    return np.random.default_rng(0).normal(size=(2, 8000))


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """80 MB of zeros in a small file."""
    path = tmp_path_factory.mktemp("archives") / "large.npz"
    np.savez_compressed(path, x=np.zeros(80 * 2**20, np.uint8), header='{"format": 2}')
    return path


def peak_of_refusal(read, path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{path.name}.*({cause})"):
            read(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("reader", READERS)
def test_a_large_archive_is_refused_before_it_is_unpacked(reader, large):
    assert peak_of_refusal(READERS[reader], large, "unpacks to 80 MB|is compressed") < 2**24


def test_an_index_that_understates_a_size_does_not_help(large, tmp_path):
    size = zipfile.ZipFile(large).getinfo("x.npy").file_size
    data = large.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 1000))
    (path := tmp_path / "other.npz").write_bytes(data)
    assert peak_of_refusal(load_weights, path, "Bad CRC") < 2**24


@pytest.mark.parametrize("reader", READERS)
def test_damage_is_named(reader, tmp_path):
    whole = SHIPPED.read_bytes()
    for data, cause in [
        (b"", "not a zip file"),
        (whole[:-1000], "not a zip file"),
        (whole[:5000] + bytes(100) + whole[5100:], "Bad CRC|wrong type"),
    ]:
        (path := tmp_path / "weights.npz").write_bytes(data)
        with pytest.raises(ValueError, match=f"weights.npz.* is damaged .*({cause})"):
            READERS[reader](path)


def test_weights_may_be_compressed_and_in_double_precision(tmp_path):
    weights = load_weights()
    wide = {name: np.float64(one) for name, one in weights.items()}
    np.savez_compressed(path := tmp_path / "weights.npz", header='{"format": 2}', **wide)
    assert all(np.array_equal(one, weights[name]) for name, one in load_weights(path).items())
    np.savez(path, header='{"format": 2}', **wide | {"up": 1e300 + wide["up"]})
    with pytest.raises(ValueError, match="not finite"):
        load_weights(path)


def test_damaged_compressed_bytes_give_a_value_error_or_the_same_arrays(tmp_path):
    np.savez_compressed(
        path := tmp_path / "small.npz", header='{"format": 1}', x=(x := np.arange(99.0))
    )
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x5B]) + whole[at + 1 :])
        with suppress(ValueError):
            version, arrays = read_network(path, "network", "network")
            assert version == 1 and np.array_equal(arrays.get("x", x), x)


def test_weights_load_from_the_archive_that_states_have(tmp_path):
    weights, header = load_weights(), {"format": 2, "settings": {"data": ["a file"] * 2**17}}
    write_archive(path := tmp_path / "weights.npz", header, weights)
    np.testing.assert_equal(load_weights(path), weights)


def test_an_atomic_write_that_fails_leaves_the_earlier_file_alone(tmp_path):
    with atomic_write(path := tmp_path / "file") as temporary:
        temporary.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("later")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
