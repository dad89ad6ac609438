import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr

import jaxbss
from jaxbss import SeparationWarning, find_talkers
from jaxbss.io.turns import Diarization
from jaxbss.signal.readers import InMemory
from jaxbss.talkers import finding, naming
from jaxbss.talkers.naming import DECISION, Voice, evidence, identified, matches, named, voice_of
from jaxbss.talkers.voice.samples import Sample, samples_of
from tests.people import RATE, at_once, conversation, gain, heard

pytestmark = pytest.mark.xdist_group("talkers")
TURNS = [(1, 0.3, 4), (0, 3.6, 7.5)]
SEGMENTS = [("ben", 0.3, 4), ("anna", 3.6, 7.5)]


@pytest.fixture(scope="module")
def images():
    return conversation(TURNS, 8)


@pytest.fixture(scope="module")
def x(images):
    return heard(images, 25)


@pytest.fixture(scope="module")
def voices():
    """The words that each does not say in the conversation."""
    first, second = jaxbss.demo_recording().dry
    return {"anna": first[: int(3.6 * RATE)], "ben": second[4 * RATE :]}


@pytest.fixture(scope="module")
def plain(x):
    return find_talkers(x, RATE)


def test_a_voice_names_its_talker_and_changes_no_sound(x, voices, plain):
    found = find_talkers(x, RATE, voices={"anna": voices["anna"]})
    assert (plain.names, found.names) == (["talker_1", "talker_2"], ["talker_1", "anna"])
    assert np.array_equal(found.signals, plain.signals) and found.segments == plain.segments


def test_a_track_serves_as_the_sample_and_an_absent_voice_names_nobody(plain):
    alone = heard(conversation([(0, 0, 3.5)], 4, degrees=(20,)), 25)
    with pytest.warns(SeparationWarning, match="no talker has the voice of ben"):
        found = find_talkers(
            alone, RATE, voices=dict(zip(["ben", "anna"], plain.signals, strict=True))
        )
    assert found.names == ["anna"] and [note.kind for note in found.notes] == ["absent-voice"]


def test_no_talker_and_no_voice_is_matched_twice():
    table = np.array([[0.9, 0.8, 0.1], [0.85, 0.2, 0.1], [0.6, 0.3, 0.4], [0.0, 0.0, 0.0]])
    assert matches(table, 0.5) == [(0, 1), (1, 0)]
    assert matches(table.T, 0.5) == [(0, 1), (1, 0)]


def crowd(count, rng):
    """Two clips of each of so many people, about as alike as the voice model finds real ones."""

    def unit(x):
        return x / np.linalg.norm(x, axis=-1, keepdims=True)

    people = unit(rng.normal(size=(count, 128)) * np.exp(-np.arange(128) / 24))
    people[:, -1] = 0.35  # what all speech shares
    clips = unit(people + 0.5 * unit(rng.normal(size=(2, count, 128))))
    return [[Voice(vector, 28.0, False) for vector in own] for own in clips]


@pytest.mark.parametrize("count", [1, 5, 20, 120, 200])
def test_few_tracks_get_an_absent_name_however_many_voices_there_are(count):
    rng, false, right, by_cosine = np.random.default_rng(count), 0, 0, 0
    for _ in range(50):
        samples, tracks = crowd(count + 4, rng)
        absent, mixed = evidence(samples[4:], tracks[:4]), evidence(samples, tracks[:4])
        false += len(identified(absent @ DECISION.weights))
        by_cosine += len(matches(absent[..., 0], 0.45))
        right += sum(voice == track for voice, track in identified(mixed @ DECISION.weights))
    assert false < 0.05 * 200 and right > 0.9 * 200
    assert count < 20 or by_cosine > 0.1 * 200


def test_real_voices_that_are_absent_name_nobody_and_the_present_are_found(data):
    paths = sorted((data / "speech").glob("*.flac"))[:48]
    halves = (np.array_split(soundfile.read(path, 10 * RATE)[0], 2) for path in paths)
    samples, tracks = zip(
        *([voice_of(Sample(x, RATE)) for x in two] for two in halves), strict=True
    )
    false, right = 0, 0
    for at in range(0, 48, 4):
        absent, heard = samples[:at] + samples[at + 4 :], tracks[at : at + 4]
        false += len(identified(evidence(absent, heard) @ DECISION.weights))
        right += sum(
            v == at + t for v, t in identified(evidence(samples, heard) @ DECISION.weights)
        )
    assert false <= 2 and right >= 42


def test_matches_need_less_together_than_alone_but_never_nothing():
    scores = np.eye(5) * (DECISION.threshold(5, 3) + 0.01)
    assert len(identified(scores)) == 5 and not identified(scores[:, :2])
    assert len(identified(np.diag([2, 2, 2, 2, DECISION.threshold(5, 3) - 0.01]))) == 4


def test_a_voice_is_the_same_at_any_level_and_knows_a_telephones_band(voices):
    clip = voices["anna"]
    loud, faint = (voice_of(Sample(np.float32(gain * clip), RATE)) for gain in (3e4, 1e-8))
    assert np.allclose(loud.embedding, faint.embedding, atol=1e-4)
    noisy = clip + np.random.default_rng(0).normal(0, clip.std() / 2, len(clip))
    assert loud.contrast == pytest.approx(faint.contrast, abs=0.01)
    assert loud.contrast > voice_of(Sample(noisy, RATE)).contrast + 5
    narrow = Sample(soxr.resample(clip, RATE, 8000), 8000)
    again = Sample(soxr.resample(*narrow, 48_000), 48_000)
    assert voice_of(narrow).is_narrow and voice_of(again).is_narrow and not loud.is_narrow


def test_many_voices_take_the_memory_of_one(x, monkeypatch):
    def stop(*_):
        raise InterruptedError(tracemalloc.get_traced_memory()[1])

    monkeypatch.setattr(naming, "embed_voice", lambda clip, rate: np.ones(128))
    monkeypatch.setattr(finding, "counted", stop)
    clip, peaks = np.resize(x[0], 20 * RATE), []
    for count in (2, 20):
        tracemalloc.start()
        with pytest.raises(InterruptedError) as stopped:
            find_talkers(x, RATE, voices={f"v{k}": clip for k in range(count)})
        tracemalloc.stop()
        peaks += stopped.value.args
    assert peaks[1] < peaks[0] + 20 * RATE * 4


@pytest.mark.parametrize(
    ("label", "is_anonymous"),
    [
        *((label, True) for label in ("", "talker_2", "SPEAKER_00", "Speaker B", "spk1", "3")),
        *((label, False) for label in ("carl", "A", "1089", "Speaker Pelosi", "Sam 2", "Anna_B")),
    ],
)
def test_a_voice_replaces_only_a_label_that_is_no_name(voices, label, is_anonymous):
    tracks = InMemory(np.stack([voices["anna"]]), RATE)
    known = {"Anna B": voice_of(Sample(voices["anna"], RATE))}
    found, notes = named(tracks, Diarization([label], []), known)
    assert found.names == ["Anna B" if is_anonymous else label]
    assert len(notes) == (not is_anonymous and label != "Anna_B")


def test_the_voice_of_someone_who_has_a_name_goes_to_nobody_else(voices):
    clip = voices["anna"]
    tracks = InMemory(np.stack([clip, clip * (np.arange(len(clip)) < 3 * RATE)]), RATE)
    known = {"ann": voice_of(Sample(clip, RATE))}
    assert named(tracks, Diarization(["carl", "2"], []), known)[0].names == ["carl", "2"]


def test_only_the_loudest_minute_of_a_long_track_is_kept():
    levels = np.r_[np.zeros(30), np.full(40, 0.1), np.ones(50)]
    x = np.outer(levels, np.resize([1, -1], 100)).reshape(1, -1)
    assert np.allclose(samples_of(InMemory(x, 100))[0].clip[::100], [0.1] * 10 + [1] * 50)


def test_the_names_are_no_sixth_value_but_stay_with_the_result(plain):
    found = plain._replace(names=["a", "b"])
    assert len(found) == 5 and "names" not in found._asdict()
    for same in (pickle.loads(pickle.dumps(found)), copy.copy(found), found._replace(notes=())):
        assert same.names == ["a", "b"]
    assert jaxbss.Talkers(*found).names == ["talker_1", "talker_2"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([np.ones(RATE)], "a clip for each name"),
        ({"anna": np.zeros(RATE)}, "the voice of anna: the clip is silent"),
        ({"anna": np.ones((2, RATE))}, "one channel"),
        ({"anna": "anna.wav"}, "one channel"),
        ({"anna": np.arange(100.0)}, "shortest usable"),
        ({"anna": np.full(RATE, np.nan)}, "is nan"),
        ({"a": np.ones(RATE), "a ": np.ones(RATE)}, "two voices"),
    ],
)
def test_a_wrong_voice_is_refused(x, given, cause):
    with pytest.raises(ValueError, match=cause):
        find_talkers(x, RATE, voices=given)


def test_given_segments_guide_the_separation_and_stand(images, x, plain):
    found = find_talkers(x, RATE, segments=SEGMENTS[::-1])
    assert found.names == ["ben", "anna"] and found.segments == [(0, 0.3, 4), (1, 3.6, 7.5)]
    assert gain(images, x, found.signals) > max(10, gain(images, x, plain.signals) - 1)
    assert np.corrcoef(found.signals[0], images[1, found.microphones[0]])[0, 1] > 0.95


def test_given_segments_overrule_voice_and_place(x):
    merged = find_talkers(x, RATE, segments=[("both", 0.3, 7.5)])
    assert merged.names == ["both"] and merged.background.std() < 0.5 * x.std()
    with pytest.warns(SeparationWarning, match="went to no talker"):
        assert find_talkers(x, RATE, segments=[]).names == []


def test_names_that_differ_only_in_spelling_give_a_warning(x):
    with pytest.warns(SeparationWarning, match="'Anna B' and 'anna_b.' are taken for different"):
        found = find_talkers(x, RATE, segments=[("Anna B", 0.3, 4), ("anna_b.", 3.6, 7.5)])
    assert [note.kind for note in found.notes] == ["similar-names"]


def test_talkers_who_are_never_alone_are_still_separated():
    x = heard(images := at_once())
    found = find_talkers(x, RATE, segments=[("a", 0, 8), ("b", 0, 8)])
    assert gain(images, x, found.signals) > 10


def test_a_voice_renames_another_tools_label_but_not_a_name_of_its_own(x, voices):
    labels = [("SPEAKER_00", 0.3, 4), ("SPEAKER_01", 3.6, 7.5)]
    found = find_talkers(x, RATE, segments=labels, voices={"anna": voices["anna"]})
    assert found.names == ["SPEAKER_00", "anna"]
    swapped = {"anna": voices["ben"], "carl": voices["anna"]}
    with pytest.warns(SeparationWarning, match="the voice of carl"):
        assert find_talkers(x, RATE, segments=SEGMENTS, voices=swapped).names == ["ben", "anna"]


def test_on_one_microphone_each_track_holds_its_given_turns(x):
    with pytest.warns(SeparationWarning, match="one microphone"):
        ben, anna = find_talkers(x[:1], RATE, segments=SEGMENTS).signals
    early, late = slice(RATE, 3 * RATE), slice(5 * RATE, 7 * RATE)
    assert not anna[early].any() and not ben[late].any()
    assert min(ben[early].std(), anna[late].std()) > 0.4 * x[0].std()
