"""How the files of one recording are lined up."""

import numpy as np
import pytest

import jaxbss
from jaxbss.cli.jobs.job import Input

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


@pytest.mark.parametrize("may_be_call", [False, True])
def test_the_recording_covers_all_that_any_device_recorded(save, may_be_call):
    left, right = DEMO.mixture
    quiet = np.random.default_rng(0).normal(0, 1e-3, RATE)
    files = save("a.wav", left[2 * RATE : 6 * RATE]), save("b.wav", np.r_[quiet, right])
    x, _ = lined_up(*files, may_be_call=may_be_call)
    assert x.shape[1] == 9 * RATE
    np.testing.assert_allclose(x[1], np.r_[quiet, right], atol=2**-14)
    assert np.flatnonzero(x[0])[0] == pytest.approx(3 * RATE, abs=16)


@pytest.mark.parametrize(("stamp", "second"), [(10, 8), (1, 86_399)])
def test_the_time_reference_is_that_of_the_earliest_start(save, stamp, second):
    left, right = DEMO.mixture
    given = Input((save("a.wav", left[2 * RATE :]), save("b.wav", right)), None, True)
    with given.open() as opened:
        opened.first_time_reference = stamp * RATE
        assert given.lined_up(opened).time_reference == pytest.approx(second * RATE, abs=16)
