from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.diarization import __main__ as fitting
from experiments.diarization import errors, labelling, scenes
from experiments.diarization.classifiers import MEMBERS, Cases, committee, fitted
from experiments.synthesis import acoustics
from experiments.synthesis.material import Material
from experiments.voice import corpus, readout, training
from jaxbss.talkers.diarization.record import RANGES
from jaxbss.talkers.voice.embedding import load_voice_weights
from tests.people import RATE, conversation, heard

pytestmark = pytest.mark.xdist_group("talkers")
VOICES = [
    np.int16(20_000 * resample_poly(x, up, 6))
    for x in jaxbss.demo_recording().dry
    for up in (5, 6, 7)
]
NOISES = [np.int16(np.random.default_rng(0).normal(0, 3000, 80_000))]


def test_a_room_delays_and_dies_away_as_it_should():
    room = acoustics.Room(
        np.random.default_rng(1), np.array([[0, 0, 0], [0.343, 0, 0]]), np.zeros((2, 3))
    )
    h = np.fft.irfft(room.response(np.array([1.372, 0, 0]), np.zeros(3)))
    assert [*abs(h).argmax(1) - acoustics.LEAD] == [64, 48]
    left = 10 * np.log10(np.cumsum(h[0, ::-1] ** 2)[::-1] / (h[0] ** 2).sum())
    assert 3 * ((left > -35).sum() - (left > -15).sum()) / RATE == pytest.approx(room.t60, rel=0.35)


@pytest.mark.parametrize("kind", scenes.KINDS)
def test_every_kind_of_scene_is_finite_and_labelled(kind, monkeypatch):
    monkeypatch.setattr(scenes, "_size", lambda *_: ({"nobody": 0, "alone": 1}.get(kind, 2), 6))
    scene = scenes.scene(Material([VOICES], NOISES), 0, 0, kind)
    assert np.isfinite(scene.mixture).all() and (len(scene.mixture) == 1 or kind != "mono")
    for image, speaking in zip(scene.images, scene.speaking, strict=True):
        power = (image**2).sum(0).reshape(len(speaking), -1).sum(1)
        assert power[speaking].sum() > 0.9 * power.sum()
    assert labelling.labelled(scene).owners.max() <= len(scene.images)


@pytest.mark.parametrize(
    "make", [scenes.clip, scenes.clip_in_public, scenes.extreme, scenes.utterance, scenes.exchange]
)
def test_the_other_series_are_finite_and_the_same_each_time(make):
    first, again = (make(Material([VOICES], NOISES), 0, 1) for _ in range(2))
    assert np.isfinite(first.mixture).all() and np.array_equal(first.mixture, again.mixture)
    assert first.images.shape == (len(first.speaking), *first.mixture.shape)


def test_a_classifier_learns_what_its_towers_can_see_and_no_more():
    cues = np.float32(np.random.default_rng(0).normal(size=(2000, 2)))
    cases = Cases(cues, np.float32(cues.prod(1) > 0), np.ones(2000, np.float32))
    joint, apart = fitted(cases, 300), fitted(cases, 300, [slice(1), slice(1, 2)])
    assert (
        ((joint(cues) > 0) == cases.labels).mean()
        > 0.9
        > 0.65
        > ((apart(cues) > 0) == cases.labels).mean()
    )


def test_a_committee_gives_the_mean_of_its_members_odds():
    cues = np.float32(np.random.default_rng(0).normal(size=(2000, 2)))
    cases = Cases(cues, np.float32(cues.prod(1) > 0), np.ones(2000, np.float32))
    odds = np.array([fitted(cases, 300, seed=seed)(cues) for seed in range(MEMBERS)])
    assert odds.std(0).mean() > 0.01
    assert np.allclose(committee(cases, 300)(cues), odds.mean(0), atol=1e-4)


def test_the_record_is_fitted_from_scenes_and_its_steps_are_kept(tmp_path):
    def scene(k):
        made.append(k)
        turns = [(0, 0, 3), (k % 2, 3.2, 6)]
        images = conversation(turns, 6, degrees=(-60 + 20 * (k % 3), 50))
        return labelling.labelled(
            scenes.Scene("table", images, heard(images, 25), images[:, 0] > 9)
        )

    made, named = [], {f"scene-{k}": partial(scene, k) for k in range(6)}
    record, scores = fitting.fit(named, tmp_path, 300)
    assert (scores.surplus == 0).mean() > 0.8 and scores.confusion.mean() < 0.1
    assert all(low <= getattr(record, name) <= high for name, (low, high) in RANGES.items())
    fitting.fit_places(named, tmp_path, 3)
    assert made == 2 * [*range(6)]


def test_held_out_talkers_are_not_learnt(monkeypatch):
    lengths = [5, 31, 33, 35, 40, 45, 50]
    talkers = [np.resize(NOISES[0], seconds * RATE) for seconds in lengths]
    monkeypatch.setattr(corpus, "read_folder", lambda folder: talkers)
    (learnt,), (held_out,) = corpus.read_corpus([None])
    assert [len(x) // RATE for x in held_out + learnt] == [31, 33, 5, 35, 40, 45, 50]


def test_the_voice_models_training_carries_on_where_it_stopped(tmp_path):
    def stop(line):
        raise KeyboardInterrupt

    settings, lines = training.Settings(steps=3, batch=4, pool=6), []
    with pytest.raises(KeyboardInterrupt):
        training.train([VOICES], NOISES, tmp_path, settings, stop, save_every=1)
    early = training.first_weights(len(VOICES) * len(training.SPEEDS), settings.seed)["down"]
    assert not (tmp_path / "weights.npz").exists()
    training.train([VOICES], NOISES, tmp_path, settings, lines.append, save_every=1)
    assert [line.split(",")[0] for line in lines] == ["step 2", "step 3"]
    assert 0 < abs(load_voice_weights(tmp_path / "weights.npz")["down"] - early).max() < 0.01


def test_the_readout_finds_the_axis_that_tells_people_apart_among_louder_ones():
    rng, people = np.random.default_rng(0), np.arange(2000) % 50
    rows = rng.normal(size=(2000, 3)) * [30, 1, 10]
    rows[:, 1] += 3 * rng.normal(size=50)[people]
    projected = rows @ readout.discriminants(rows - rows.mean(0), people)
    assert abs(np.corrcoef(projected[:, 0], rows[:, 1])[0, 1]) > 0.99
    assert projected[:, 0].std() > 2 * projected[:, 1:].std(0).max()


def test_the_error_rate_counts_a_wrong_talker_once():
    truth = np.repeat(np.eye(2, dtype=bool), 100, 1)
    assert errors.error_rate(truth, [(5, 0, 1), (3, 1, 2)]) == pytest.approx(0)
    assert errors.error_rate(truth, [(0, 0, 1.5)]) == pytest.approx(0.5)


def test_the_error_rates_are_pooled_over_kinds_and_compared_scene_by_scene():
    def rows(ours, theirs):
        given = {"count right": [1, 0], "dB gained": 5, "DER": ours, "Resemblyzer's DER": theirs}
        return pd.DataFrame(given)

    text = errors.summary({"a": rows([0.1, 0.3], [0.2, 0.4]), "b": rows([0.5, 0.7], [0.6, 0.8])})
    last = [cell.strip() for cell in text.splitlines()[-1].strip("|").split("|")]
    assert last[:3] == ["all", "4", "2"] and last[4].startswith("40.0%")
    assert last[-1] == "-10.0% ± 0.0%"
