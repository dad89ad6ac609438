import pytest

from jaxbss.io.turns import Diarization, write_rttm


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("O'Brien", "O'Brien"),
        ('a,b;c#1"x"', 'a,b;c#1"x"'),
        ("José می\u200cخواهم", "José_می\u200cخواهم"),
        ("a\tb\nc\u00a0d\u2028e", "a_b_c_d_e"),
        ("\x1b[2J\udce9", "\\x1b[2J\\udce9"),
        ("", "recording"),
    ],
)
def test_only_white_space_is_replaced_in_a_name(tmp_path, name, written):
    write_rttm(tmp_path / "a.rttm", name, Diarization(names=["talker_1"], segments=[(0, 0.5, 2)]))
    expected = f"SPEAKER {written} 1 0.500 1.500 <NA> <NA> talker_1 <NA> <NA>\n"
    assert (tmp_path / "a.rttm").read_text(encoding="utf-8") == expected
