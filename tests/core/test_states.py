import io
import json
import pickle
import zipfile
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss.io import archive
from jaxbss.io.formats import FileError
from tests.mixtures import assert_close, spectrogram

pytestmark = pytest.mark.usefixtures("unoptimised")
ALGO, X = jaxbss.m_ilrma(gamma=0.05, n_basis=3), spectrogram().astype(np.complex64)


@pytest.fixture(scope="module")
def state():
    return ALGO.init(X, jax.random.key(0))


@pytest.fixture
def path(tmp_path, state):
    jaxbss.save(tmp_path / "state.npz", ALGO, state)
    return tmp_path / "state.npz"


def rewrite(path, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", compression) as new:
        for name, data in (members | change).items():
            if data is not None:
                new.writestr(name, data)


def header(**changes):
    fields = {"format": 1, "recipe": "m-ilrma", "options": {"n_basis": 3}, "whole": True}
    return {"header.json": json.dumps(fields | changes)}


def npy(array, claimed=None):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue().replace(*claimed) if claimed else file.getvalue()


def test_numpy_reads_the_names_and_the_header(path, state):
    with np.load(path) as stored:
        np.testing.assert_array_equal(stored["state.source.basis"], state.source.basis)
        assert json.loads(stored["header.json"])["options"]["gamma"] == 0.05


@pytest.mark.parametrize("n_frames", [2, 3, 5, 9])
def test_frames_as_few_as_the_bins_or_fewer_are_told_from_other_axes(tmp_path, n_frames):
    shapes = jax.eval_shape(ALGO.init, X[..., :n_frames], jax.random.key(0))
    state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    jaxbss.save(tmp_path / "state", ALGO, state)
    assert jaxbss.load(tmp_path / "state")[1].source.activation.shape == (2, 3, n_frames)


def test_a_list_of_leaves_loads_with_its_recipe(path, state):
    np.savez(path, *jax.tree.leaves(state))
    jax.tree.map(np.testing.assert_array_equal, jaxbss.load(path, ALGO)[1], state)
    with pytest.raises(FileError, match=r"load\(path, algo\)"):
        jaxbss.load(path)
    with pytest.raises(FileError, match="not one of ilrma"):
        jaxbss.load(path, jaxbss.ilrma(n_basis=3))


def test_the_wrong_recipe_is_refused_both_ways(path, state):
    before, plain = (
        path.read_bytes(),
        state._replace(source=state.source._replace(unit_weight=None)),
    )
    batch = jax.tree.map(lambda leaf: leaf[None], state)
    for algo, wrong, message in [
        (jaxbss.ggd_ilrma(n_basis=3), plain, "not one of ggd-ilrma"),
        (jaxbss.m_ilrma(n_basis=4), state, "basis"),
        (ALGO, batch, "one by one"),
        (state, ALGO, "before the state"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxbss.save(path, algo, wrong)
    assert path.read_bytes() == before
    with pytest.raises(FileError, match="a state of m-ilrma"):
        jaxbss.load(path, jaxbss.t_ilrma(n_basis=3))
    assert jaxbss.load(path, jaxbss.m_ilrma(n_basis=3))[0] == ALGO


def test_a_failed_save_keeps_the_old_file_and_leaves_no_other(path, state, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    before = path.read_bytes()
    monkeypatch.setattr(archive.os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        jaxbss.save(path, jaxbss.m_ilrma(n_basis=3), state)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(path):
    trap = Trap(path.with_name("sprung"))
    rewrite(path, {"state.source.basis.npy": npy(np.array([trap]))})
    for data in (path.read_bytes(), pickle.dumps(trap)):
        path.write_bytes(data)
        with pytest.raises(FileError, match="no saved state"):
            jaxbss.load(path)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (header(format=3), "Upgrade jaxbss"),
        (header(format="1"), "header is not"),
        (header(recipe="os.system"), "must be one of"),
        (header(options={"n_basis": 10**9}), "at most 512"),
        (header(options={"gamma": 10**400}), "gamma"),
        (header(options={"colour": 1}), "no setting 'colour'"),
        ({"header.json": "[" * 10**5}, "damaged"),
        ({"header.json": " " * 2**21}, "too long"),
        ({"state.source.basis.npy": None}, "basis' is absent"),
        ({"more.npy": npy(np.ones(2))}, "should be absent"),
        ({"state.source.basis.npy": npy(np.ones((2, 3, 9), int))}, "int32"),
        ({"state.whitening.level.npy": npy(np.ones(1), (b"(1,), }  ", b"(999,), }"))}, "as long"),
        ({"state.whitening.matrix.npy": npy(np.ones((2, 2, 9), complex))}, "jax_enable_x64"),
    ],
)
def test_a_wrong_file_is_named_with_its_fault(path, change, message):
    rewrite(path, change)
    with pytest.raises(FileError, match=f"state.npz: .*{message}"):
        jaxbss.load(path)


def test_missing_and_compressed_files_are_refused(path):
    with pytest.raises(FileError, match="cannot be read"):
        jaxbss.load(path.with_name("other"))
    rewrite(path, {}, zipfile.ZIP_DEFLATED)
    with pytest.raises(FileError, match="compressed"):
        jaxbss.load(path)


def test_damaged_bytes_give_a_clear_error_or_the_same_state(path, state):
    rng, whole = np.random.default_rng(0), np.fromfile(path, np.uint8)
    for trial in range(300):
        data = whole[: rng.integers(len(whole))] if trial % 5 == 0 else whole.copy()
        data[rng.integers(len(data), size=2)] ^= rng.integers(256, size=2, dtype=np.uint8)
        path.write_bytes(data)
        with suppress(FileError):
            algo, loaded = jaxbss.load(path)
            assert algo == ALGO
            jax.tree.map(np.testing.assert_array_equal, loaded, state)


def test_any_value_of_an_option_gives_a_clear_error_or_a_state_that_fits(path, state):
    for key in ("gamma", "n_basis", "n_sources", "start", "update"):
        for value in (None, True, -1, 2, 0.5, float("nan"), "", "ip", [], {"a": 1}):
            rewrite(path, header(options={"n_basis": 3, key: value}))
            with suppress(FileError):
                assert_close(jaxbss.load(path)[1].source.basis, state.source.basis, 0)
