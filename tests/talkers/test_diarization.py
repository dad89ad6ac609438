"""Each step of the diarization alone."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from jaxbss.talkers import gss, roster
from jaxbss.talkers.diarization import cues, people, pieces, record
from jaxbss.talkers.diarization.people import Groups
from jaxbss.talkers.diarization.pieces import all_pieces, heard_windows, places_in
from jaxbss.talkers.network.weights import on_device
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.presence import VAD_SECONDS
from jaxbss.talkers.recording import unscreened
from jaxbss.talkers.roster import roster_from
from jaxbss.talkers.turns import turns_of
from tests.mixtures import assert_close
from tests.people import RATE, conversation, heard

pytestmark = pytest.mark.xdist_group("talkers")
WEIGHTS = on_device(None)
RECORD = record.load_record()
STORED = Path(__file__).parents[1] / "release/record_format_1.json"
TURNS = [(k % 3, 4 * k, 4 * k + 3.5) for k in range(6)]


@pytest.fixture(scope="module")
def recording():
    return unscreened(heard(conversation(TURNS, 24), 25), RATE, TalkerOptions())


@pytest.fixture(scope="module")
def found(recording):
    return pieces.joined(list(all_pieces(recording, RECORD, WEIGHTS, lambda done: None)))


def truth_of(found):
    return (found.spans.mean(1) * VAD_SECONDS // 4).astype(int) % 3


@pytest.mark.parametrize("n_frames", [8, 319, 320, 321, 577, 5000])
def test_windows_tile_the_recording_and_each_sees_all_that_it_can(n_frames):
    start, stop, first, last = np.transpose(gss.windows_of(n_frames))
    assert [*start, n_frames] == [0, *stop]
    assert (first <= start).all() and (stop <= last).all() and first.min() == 0
    assert (last - first == min(n_frames, gss.FRAMES)).all() and last.max() == n_frames


def test_a_window_keeps_a_place_for_each_talker_and_joins_the_rest(recording):
    places = places_in(next(heard_windows(recording, WEIGHTS)).points, RECORD)
    activity = np.asarray(places.clusters.activity)
    spans = [slice(round(a / VAD_SECONDS), round(b / VAD_SECONDS)) for _, a, b in TURNS[:3]]
    amounts = np.array([activity[:, span].sum(1) for span in spans])
    assert len(set(amounts.argmax(1))) == 3 and (amounts.max(1) > 0.8 * amounts.sum(1)).all()
    assert places.is_on.sum() <= 4 and not activity[~places.is_on].any()


def test_pieces_are_short_cover_the_speech_and_are_cut_at_dips(found):
    assert np.diff(found.spans).max() <= pieces.LONGEST
    assert 0.7 < found.seconds.sum() / (3.5 * len(TURNS)) < 1.05
    activity = np.ones(80)
    activity[[2, 37]] = 0, 0.5
    assert pieces._cut(0, 80, activity) == [(0, 37), (37, 80)]


def test_places_and_voices_are_each_more_alike_within_a_talker(found):
    long = found.rows(found.seconds > 0.7)
    is_same, is_other = (
        truth_of(long)[:, None] == truth_of(long),
        ~np.eye(len(long.spans), dtype=bool),
    )
    place = pieces.signature_products(long.signatures, long.signatures).sum(-1)
    for products in (place, long.voices @ long.voices.T):
        cosines = pieces.cosines(products, np.diag(products)[:, None], np.diag(products))
        assert cosines[is_same & is_other].mean() > cosines[~is_same].mean() + 0.25


def test_sums_that_were_joined_or_came_in_batches_equal_those_made_at_once(found, monkeypatch):
    members, count = truth_of(found), len(found.spans)
    at_once = Groups.of(found, members)
    monkeypatch.setattr(people, "BATCH", 5)
    early, late = found.rows(slice(7)), found.rows(slice(7, None))
    grown = Groups.of(early, np.arange(7)).with_more(early, late).regrouped(members)
    for other in (grown, Groups.of(found, np.arange(count)).regrouped(members)):
        assert np.allclose(other.sums, at_once.sums, 1e-4, 1e-3)
        assert_close(other.own, at_once.own, 1e-6)
    assert np.allclose(at_once.sums, at_once.sums.swapaxes(0, 1), 1e-4, 1e-3)


def test_many_pairs_are_classified_in_little_memory_and_as_they_are_alone(found, monkeypatch):
    monkeypatch.setattr("jaxbss.kernels.arrays.MOST_THREADS", 2)
    many = Groups.of(found.rows(np.arange(300) % len(found.spans)), np.arange(300))
    tracemalloc.start()
    odds = many.odds(RECORD.same_person)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    a, b = np.array([[0, 150, 298], [1, 200, 299]])
    assert_close(odds[a, b], RECORD.same_person(many.pair_cues(a, b)), 1e-6)


def test_time_spoken_at_once_is_that_of_the_frames(found):
    moved = found._replace(spans=found.spans + 5, origins=found.origins + 1)
    rows = np.zeros((2, found.spans.max() + 5 + pieces.LONGEST))
    for row, one in zip(rows, (found, moved), strict=True):
        for start, speaking in zip(one.spans[:, 0], one.speaking, strict=True):
            row[start : start + pieces.LONGEST] += speaking
    at_once = cues.pair_sums(found, moved)[..., cues.AT_ONCE].sum()
    assert at_once == pytest.approx(rows[0] @ rows[1] * VAD_SECONDS, rel=1e-4)


def test_a_piece_is_compared_with_its_group_as_if_it_had_never_been_in_it(found):
    members = truth_of(found)
    quick = people.piece_cues(found, Groups.of(found, members), np.arange(3))[4]
    apart = Groups.of(found, np.where(np.arange(len(members)) == 4, 3, members))
    assert np.allclose(quick, apart.pair_cues(np.full(3, 3), np.arange(3)), atol=1e-3)


def test_the_voices_cues_know_nothing_of_place_nor_the_places_of_voice(found):
    def changed(**parts):
        pair = np.array([0]), np.array([1])
        both = (Groups.of(one, truth_of(found)) for one in (found, found._replace(**parts)))
        return np.flatnonzero(abs(np.subtract(*(one.pair_cues(*pair)[0] for one in both))) > 1e-4)

    sizes = np.linalg.norm(found.voices, axis=1, keepdims=True)
    assert [*changed(voices=found.voices[::-1] / sizes[::-1] * sizes)] == [
        *range(cues.N_VOICE_CUES)
    ]
    assert (
        changed(signatures=found.signatures[::-1]).min() == cues.N_VOICE_CUES + cues.N_SHARED_CUES
    )


@pytest.mark.parametrize(
    ("n_channels", "join_people", "is_searched"),
    [(2, RECORD.join_people, False), (2, -1e6, True), (1, -1e6, False)],
)
def test_hidden_talkers_are_looked_for_if_a_clips_count_was_raised_and_it_has_the_channels(
    monkeypatch, n_channels, join_people, is_searched
):
    monkeypatch.setattr(roster, "load_record", lambda: RECORD._replace(join_people=join_people))
    monkeypatch.setattr(roster, "with_hidden_talkers", np.ones_like)
    clip = unscreened(heard(conversation(TURNS[:2], 8))[:n_channels], RATE, TalkerOptions())
    activity = roster.counted(clip, (2, 2), WEIGHTS).activity
    assert len(activity) == 2 and (activity == 1).all() == is_searched


@pytest.mark.parametrize("batch", [people.BATCH, 6])
def test_the_pieces_go_to_their_talkers_in_one_batch_or_many(found, monkeypatch, batch):
    monkeypatch.setattr(people, "BATCH", batch)
    owners = people.owners_of(found, RECORD, 0, 12)
    table = np.zeros((3, owners.max() + 2))
    np.add.at(table, (truth_of(found), owners), found.seconds)
    assert owners.max() == 2 and len(set(table.argmax(1))) == 3
    assert table.max(1).sum() > 0.97 * table.sum()


@pytest.mark.parametrize(
    ("least", "most", "count"),
    [(0, 0, 0), (1, 1, 1), (0, 2, 2), (2, 4, 3), (5, 12, 5), (12, 12, 12)],
)
def test_the_count_is_the_nearest_within_its_bounds(found, least, most, count):
    assert set(people.owners_of(found, RECORD, least, most)) - {people.NOBODY} == set(range(count))


def test_the_record_is_within_its_ranges_and_survives_saving(tmp_path):
    assert all(low <= getattr(RECORD, name) <= high for name, (low, high) in record.RANGES.items())
    settings = json.loads(record.SHIPPED.read_text())["settings"]
    record.save_record(tmp_path / "again.json", RECORD, settings)
    assert (tmp_path / "again.json").read_text() == record.SHIPPED.read_text()


def test_a_stored_record_of_format_1_decides_as_it_did():
    stored = record.load_record(STORED)
    # The cues are 1 and 2 deviations up, so the units are 2 and 4.
    assert [one(np.array([[3.0, 0.0]])).item() for one in stored[:3]] == [-6, -5, -4]
    assert stored[3:] == (1.5, -0.5, 0.5, 0, -4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format": 1', '"format": 2', "format 2"),
        ('"stay": 0.0', '"stay": NaN', "stay must be a number from -1.0 to 2.0"),
        ('"stay": 0.0', '"stay": null', "stay must be"),
        ('"judges"', "judges", "line 1"),
    ],
)
def test_a_damaged_record_is_refused_with_the_cause(tmp_path, old, new, cause):
    (tmp_path / "record.json").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"{cause}.*fit a new one"):
        record.load_record(tmp_path / "record.json")


def test_one_loud_piece_does_not_choose_a_talkers_microphone(found):
    heard = np.tile(np.float32([1, 1.2]), (len(found.spans), 1))
    heard[0] = 1000, 1
    roster = roster_from(found._replace(heard=heard), np.zeros(len(heard), int), found.spans.max())
    assert roster.microphones.tolist() == [1]


def test_the_cohort_is_all_the_other_groups(found):
    three = Groups.of(found, truth_of(found))
    rest = three.own[0, cues.COHORT] - three.sums[0, :2, cues.ALL_PAIRS].sum(0)
    seconds = three.own[:, cues.SECONDS]
    assert rest[0] == pytest.approx(seconds[0] * seconds[2], rel=1e-4)


def test_a_turn_takes_in_faint_words_next_to_it_but_not_those_far_from_it():
    activity = np.zeros((2, 900), np.float32)
    activity[0, :400], activity[1, 400:600], activity[0, 600:] = 1, 1, 1
    activity[1, 100:130] = activity[1, 350:380] = 0.1
    turn = turns_of(activity)[1]
    assert turn[350:600].all() and not turn[:330].any()
