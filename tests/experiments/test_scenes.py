from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from experiments.paper.data import Data
from experiments.paper.scenes import EXPERIMENTS, scenes
from experiments.rooms import SimulatedRoom, pair
from experiments.speech import Speaker

SPEAKERS = [Speaker(name, name[0], (Path(name),)) for name in ("f1", "f2", "f3", "m1", "m2")]
SPEECH_ONLY = Data(SPEAKERS, [], [])


def test_cells_follow_the_paper():
    counts = [len(list(scenes(name, SPEECH_ONLY, 10, seed=0))) for name in EXPERIMENTS]
    assert counts == [2 * 3 * 10, 2 * 9 * 3 * 10, 8 * 10, 4 * 10, 50 // 2, 2 * 10]


def test_talkers_fit_the_pairing_and_stay_when_more_are_asked_for():
    few, many = (set(scenes("anechoic", SPEECH_ONLY, count, seed=0)) for count in (2, 3))
    assert few < many
    assert few != set(scenes("anechoic", SPEECH_ONLY, 2, seed=1))
    for scene in many:
        assert "+".join(clip.files[0].name[0] for clip in scene.clips) == scene.cell.material


def test_sisec_uses_the_folders_images_and_simulates_the_rest(tmp_path):
    for source in (1, 2, 3):
        (tmp_path / f"dev1_male3_liverec_130ms_1m_sim_{source}.wav").touch()
        (tmp_path / f"dev1_wdrums_src_{source}.wav").touch()
    data = Data.read(None, tmp_path, None)
    found = Counter((*scene.cell[1:], scene.origin) for scene in scenes("sisec", data, 5, seed=0))
    assert found["2011 1m", 130, "speech", "sisec images"] == 3
    assert found["2011 5cm", 250, "music", "simulated"] == 3
    assert found["2018 2.15cm", 300, "speech", "simulated"] == 5


def test_measured_pairs_are_symmetric_and_a_missing_microphone_is_named(tmp_path):
    for name in (f"ir_1_{side}_{mic}.wav" for side in "LR" for mic in range(1, 9)):
        (tmp_path / name).touch()
    data = Data.read(None, None, tmp_path)
    pairs = [[f.stem for f in scene.room.files[1]] for scene in scenes("measured", data, 1, 0)]
    assert pairs == [[f"ir_1_R_{mic}", f"ir_1_R_{9 - mic}"] for mic in (4, 3, 2, 1)]
    before = data.digest("measured")
    (tmp_path / "ir_1_R_5.wav").write_text("changed")
    assert data.digest("measured") != before
    (tmp_path / "ir_1_R_5.wav").unlink()
    with pytest.raises(ValueError, match="lacks ir_1_r_5"):
        Data.read(None, None, tmp_path)


def test_a_simulated_source_arrives_from_its_direction():
    arrivals = abs(SimulatedRoom(0, pair(0.343), (-90, 0, 30)).responses()).argmax(axis=-1)
    assert np.diff(arrivals)[:, 0].tolist() == [16, 0, -8]
