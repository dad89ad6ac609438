import numpy as np
from scipy.stats import norm

from experiments.voice import names, naming, trials
from jaxbss.talkers.naming import Voice


def heard(person, axis, party=None, half=0):
    voice = Voice(np.eye(128)[axis], 28.0, False)
    return trials.Heard(person, frozenset(party or [person]), 1.0, half, voice, 5.0)


def test_each_voice_gets_its_share_of_the_false_names_as_if_none_was_learnt():
    is_learnt = np.arange(200_000) % 4 > 0
    scores = np.random.default_rng(0).normal(size=len(is_learnt)) - is_learnt
    pairs = naming.Pairs(scores[:, None], np.zeros_like(is_learnt), is_learnt)
    found = naming.fitted_thresholds(pairs, np.ones(1), 9)
    np.testing.assert_allclose(found, norm.isf([0.002, 0.006]), atol=0.06)


def test_a_list_has_no_sample_with_the_scenes_words_and_no_stranger_who_is_there():
    tracks, rng = [heard("a", 0, "ab")], np.random.default_rng(0)
    pool = [heard("a", 0), heard("b", 1, half=1), heard("c", 2, "bc"), heard("d", 3), heard("d", 4)]
    assert [one.person for one in trials.present(tracks, pool, rng)] == ["b"]
    assert [one.person for one in trials.strangers(tracks, pool, rng)] == ["d"]


def test_a_double_counts_as_a_false_name_and_the_talker_as_a_right_one():
    trial = trials.Trial([heard("a", 0), heard("c", 1)], [heard("a", 0, "ab"), heard("b", 1, "ab")])
    assert names.tally(trial, np.array([True, True])) == [2, 1, 1, 1, 1, 1]
