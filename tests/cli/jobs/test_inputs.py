"""How the files of one recording are lined up."""

import numpy as np
import pytest

import jaxbss
from jaxbss.cli.jobs.inputs import Input

RATE = 16_000
DEMO = jaxbss.demo_recording()


def lined_up(*files, may_be_call=True):
    given = Input(files, None, True, may_be_call)
    with given.open() as opened:
        recording = given.lined_up(opened)
        return recording.read(0, 10**7), [note.kind for note in recording.notes]


@pytest.mark.parametrize("other", [DEMO.dry[1], DEMO.dry[1, :RATE], 0 * DEMO.dry[1]], ids=len)
@pytest.mark.parametrize("order", [1, -1])
def test_a_caller_may_be_silent_or_brief_and_come_first(save, other, order):
    rows = [DEMO.dry[0], other][::order]
    x, notes = lined_up(*(save(f"{k}.wav", row, subtype="FLOAT") for k, row in enumerate(rows)))
    assert notes[-1] == "started-together"
    np.testing.assert_array_equal(
        x[::order], [DEMO.dry[0], np.pad(other, (0, 8 * RATE - len(other)))]
    )


def test_the_files_of_a_call_take_the_highest_rate(save):
    x, notes = lined_up(save("a.wav", DEMO.dry[0, ::2], 8000), save("b.wav", DEMO.dry[1]))
    assert x.shape == DEMO.dry.shape and notes == ["resampled", "started-together"]


def test_two_phones_are_synchronised_and_a_caller_beside_them_is_kept_whole(save):
    left, right = DEMO.mixture[:, : 6 * RATE]
    caller = DEMO.dry[0, ::-1]
    files = save("a.wav", left), save("b.wav", right[8000:]), save("c.wav", caller, subtype="FLOAT")
    x, notes = lined_up(*files)
    assert notes[0] == "synchronized" and notes[-1] == "started-together"
    np.testing.assert_array_equal(x[2], caller)
    assert abs(np.correlate(x[1, 19_900:60_100], right[20_000:60_000]).argmax() - 100) < 16


def test_asked_to_synchronise_what_cannot_be_it_names_the_way_round(save):
    with pytest.raises(ValueError, match=r"share no sound.*leave out --sync"):
        lined_up(save("a.wav", DEMO.dry[0]), save("b.wav", DEMO.dry[1]), may_be_call=False)


def test_what_is_left_out_is_counted_from_the_results_span_and_has_its_cure(save):
    left, right = DEMO.mixture
    files = (
        save("a.wav", left[: 4 * RATE]),
        save("b.wav", right),
        save("c.wav", left[::-1][: 6 * RATE]),
    )
    given = Input(files, None, True, True)
    with given.open() as opened:
        told = " ".join(note.message for note in given.lined_up(opened).notes)
    assert "(0.00 s before, 2.00 s after)" in told and "--no-sync keeps them whole" in told
