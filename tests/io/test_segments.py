import numpy as np
import pytest

from jaxbss.io.turns import diarization_of, turns_in


def checked(segments, bounds=(0, 12)):
    return diarization_of(turns_in(segments), 10.0, bounds)


def test_turns_are_ordered_joined_and_cut_at_the_end_in_whatever_order_they_come():
    segments = [("b", 1, 3), ("a", 1, 2), ("b", 2.5, 4), ("b", 4, 5), ("a", 9, 11), ("c", 6, 6)]
    expected = ["a", "b"], [(0, 1, 2), (1, 1, 5), (0, 9, 10)]
    assert checked(segments) == checked(iter(segments[::-1])) == expected


def test_the_segments_of_an_earlier_result_keep_their_talkers_numbers():
    assert checked([(np.int64(1), np.float32(0.1), 2), (0, 3, 4)]).names == ["talker_2", "talker_1"]


@pytest.mark.parametrize(
    ("segments", "cause"),
    [
        ("who.rttm", "--rttm"),
        (("anna", 0, 1), r"segments\[0\]: expected \(name, start, end\)"),
        ([("anna", 0, 1), ("ben", 2, 1)], r"segments\[1\]: .* from 2 to 1"),
        ([(0.5, 4.0, "anna")], "must be seconds"),
        ([("anna", np.nan, 1)], "from nan"),
        ([("", 0, 1)], "not empty"),
        ([("anna", 16_000, 32_000)], "ends at 10.0 s"),
        ([(str(k), 0, 1) for k in range(13)], "the limit is 12"),
    ],
)
def test_wrong_segments_are_refused(segments, cause):
    with pytest.raises(ValueError, match=cause):
        checked(segments)


def test_a_count_must_agree_with_the_segments():
    assert checked([("anna", 0, 1)], (1, 3)).names == ["anna"]
    with pytest.raises(ValueError, match="1 talker, which n_talkers forbids"):
        checked([("anna", 0, 1)], (2, 2))
