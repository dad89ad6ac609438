import numpy as np
import pytest

import jaxbss
from experiments.network.batches import Settings
from experiments.network.training import first_weights, train
from jaxbss.source.network.weights import load_weights


class Stop(Exception):
    pass


def test_training_carries_on_where_it_stopped(tmp_path):
    speech = list(np.int16(20_000 * jaxbss.demo_recording().dry))
    noise = [np.int16(np.random.default_rng(0).normal(0, 3000, 80_000))]
    settings, lines = Settings(steps=2, batch=1, pool=3, drawn=1), []

    def stop(line):
        raise Stop

    with pytest.raises(Stop):
        train(speech, noise, tmp_path, settings, stop, save_every=1)
    halfway = load_weights(tmp_path / "weights.npz")["down"]
    train(speech, noise, tmp_path, settings, lines.append, save_every=1)
    assert [line.split(",")[0] for line in lines] == ["step 2"]
    stages = [first_weights(0)["down"], halfway, load_weights(tmp_path / "weights.npz")["down"]]
    assert all(0 < abs(change).max() < 0.01 for change in np.diff(np.float16(stages), axis=0))
    with pytest.raises(ValueError, match="was made with"):
        train(speech, noise, tmp_path, settings._replace(seed=1))
