import numpy as np
import pytest

from jaxbss.talkers.beamforming import stretches
from jaxbss.talkers.presence import VAD_HOP, count_vad_frames, vad_frames
from jaxbss.talkers.turns import REACH, Excerpt, are_taken, turns_of, with_hidden_talkers


def activity(seconds, *spans):
    rows = np.zeros((len(spans), vad_frames(seconds)), np.float32)
    for row, (start, end) in zip(rows, spans, strict=True):
        row[vad_frames(start) : vad_frames(end)] = 1
    return rows


def test_turns_are_given_up_in_a_clip_where_someone_is_hardly_heard_alone():
    assert turns_of(activity(10, (0, 10), (3, 7.5))).all()


@pytest.mark.parametrize(
    "found",
    [
        activity(10, (0, 10), (4, 5)),  # a listener's word
        activity(10, (0, 5.5), (4.5, 10)),  # a change of turn
        activity(60, (0, 40), (19, 60)),  # much overlap, but also long stretches alone
    ],
)
def test_turns_are_kept_where_they_tell_something(found):
    turns = turns_of(found)
    assert turns[found > 0].all() and not turns[1, : vad_frames(3)].any()


def test_someone_who_is_never_heard_alone_is_looked_for_under_all_the_speech():
    found = activity(10, (0, 10), (4, 5))
    opened = with_hidden_talkers(found)
    assert turns_of(opened).all() and opened.dtype == found.dtype
    assert np.array_equal(opened[0], found[0])
    assert np.array_equal(opened[1] > opened[0], found[1] > 0)


@pytest.mark.parametrize("spans", [[(0, 5.5), (4.5, 10)], [(0, 10), (0, 10)]])
def test_nobody_is_hidden_among_those_who_take_turns_or_all_talk_at_once(spans):
    assert np.array_equal(with_hidden_talkers(found := activity(10, *spans)), found)


@pytest.mark.parametrize(
    ("spans", "expected"),
    [([(0, 11), (9, 20)], True), ([(0, 16), (4, 20)], False), ([(0, 20)], False)],
)
def test_turns_are_taken_by_several_who_mostly_speak_alone(spans, expected):
    assert are_taken(turns_of(activity(20, *spans))) == expected


def test_a_stride_thins_the_context_of_a_stretch_but_not_the_stretch():
    turns = turns_of(activity(20, (2, 11), (9, 18)))
    time = np.arange(turns.shape[1])
    full, thin = (list(stretches(turns, vad_frames(1), stride)) for stride in (1, 2))
    assert np.array_equal(np.concatenate([time[one.frames] for one in thin]), time)
    for one, other in zip(full, thin, strict=True):
        assert one.context[0] == other.context[0] == one.frames
        every, some = (np.concatenate([time[at] for at in s.context]) for s in (one, other))
        assert len(set(every)) == len(every) and set(some) <= set(every)
        around = len(every) - len(time[one.frames])
        assert 0 <= len(some) - (len(every) - around / 2) <= len(one.context) / 2


@pytest.mark.parametrize("length", [100 * VAD_HOP, 100 * VAD_HOP + 1, 101 * VAD_HOP - 1])
def test_an_excerpt_is_put_back_where_it_came_from(length):
    turn, x = np.zeros(count_vad_frames(length), bool), np.arange(1.0, length + 1)
    turn[20:30] = turn[90:] = True
    own = Excerpt.around(turn)
    kept = own.of(x)
    is_kept = own.is_kept.repeat(VAD_HOP)[:length]
    assert len(kept) == length - (80 - 3 * REACH) * VAD_HOP
    assert np.array_equal(own.put_back(kept, length), x * is_kept)
    frames = own.put_back(np.ones(count_vad_frames(len(kept))), len(turn), hop=1)
    assert np.array_equal(frames, own.is_kept)
