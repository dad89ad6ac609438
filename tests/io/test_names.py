from pathlib import PurePosixPath, PureWindowsPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbss.io.names import checked_name, file_stems, filled, folded, rttm_labels

PARTS = [
    "..",
    "/",
    "\\",
    ":",
    " ",
    ".",
    "a",
    "A",
    "ß",
    "ss",
    "-2",
    "_",
    "background",
    "nul",
    "😀" * 60,
]
NAMES = st.lists(st.sampled_from(PARTS), min_size=1, max_size=3).map("".join).filter(str.strip)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(NAMES, max_size=6))
def test_any_names_give_distinct_files_in_their_folder_and_distinct_labels(names):
    stems, labels = file_stems(names, ["background"]), rttm_labels(names)
    assert len({"background", *map(folded, stems)}) == len(names) + 1
    for name in (f"{stem}.flac" for stem in stems):
        assert PurePosixPath(name).parts == PureWindowsPath(name).parts == (name,)
        assert len(name.encode()) < 255 and name[0] not in ".- "
        assert name.split(".")[0].strip() != "nul"
    assert len(set(labels)) == len(names) and all(len(label.split()) == 1 for label in labels)


def test_a_plain_name_is_kept_as_it_is_wherever_it_can_be():
    names = ["Zoë O'Brien", "anna", "Anna", "Anna-2", "background", "../x", "CON"]
    stems = ["Zoë O'Brien", "anna", "Anna-3", "Anna-2", "background-2", "_._x", "_CON"]
    assert file_stems(names, ["background"]) == stems
    assert rttm_labels(["a b", "a_b", "<NA>"]) == ["a_b", "a_b-2", "<NA>-2"]


def test_nobody_is_numbered_with_a_name_that_is_another_persons():
    assert filled(["", "anna", ""]) == ["talker_1", "anna", "talker_3"]
    assert filled(["", "Talker_1"], taken=["talker_3"]) == ["talker_4", "Talker_1"]


@pytest.mark.parametrize("name", ["", " ", None, 3, "a\nb", "a\0", "\udce9", "a\u202eb", "a" * 101])
def test_what_is_no_line_of_text_is_no_name(name):
    with pytest.raises(ValueError, match="name"):
        checked_name(name)
