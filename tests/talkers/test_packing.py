import jax
import numpy as np
import pytest

from jaxbss.signal.transform import synthesise
from jaxbss.talkers.beamforming import Packing, stretches

HOP, FRAMES = 8, 43


@pytest.mark.parametrize("seed", range(6))
def test_packed_frames_give_the_tracks_of_whole_spectrograms(seed):
    rng = np.random.default_rng(seed)
    turns = (rng.random((3, FRAMES)) < seed / 5).repeat(seed % 3 + 1, 1)[:, :FRAMES]
    Y = rng.normal(size=(2 * HOP + 1, 3, 2, 2 * FRAMES)).astype(np.float32).view(np.complex64)
    plan, length = list(stretches(turns, 1, 1)), (FRAMES - 3) * HOP - 5
    packing = Packing.of(plan, 3)

    def tracks(Y):
        packed = packing.packed([Y[..., one.frames][:, one.talkers] for one in plan])
        return packing.tracks(packed, HOP, length)

    whole = synthesise((Y * turns[:, None]).transpose(1, 2, 0, 3), 4 * HOP, HOP, length)
    for found in (tracks(Y), jax.jit(tracks)(Y)):
        np.testing.assert_allclose(found, whole, atol=1e-6)


def test_silences_take_no_room():
    turns = np.eye(4, dtype=bool).repeat(100, 1)
    assert len(Packing.of(list(stretches(turns, 1, 1)), 4).columns) == 400 + 6 * 3
