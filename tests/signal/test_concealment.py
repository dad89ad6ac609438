import numpy as np
import pytest

import jaxbss
from jaxbss.signal.concealment import Concealed, Gaps
from jaxbss.signal.readers import InMemory

SPANS = np.arange(9000, 47_000, 3000)[:, None] + np.array([[0, 320]])


def concealed(x, spans=SPANS):
    """The last channel loses these spans."""
    holed, last = x.copy(), len(x) - 1
    for start, stop in spans:
        holed[last, start:stop] = 0
    tracks = [Gaps(range(last), spans[:0]), Gaps(range(last, last + 1), spans)]
    return Concealed(InMemory(holed, 16_000), tracks), holed


@pytest.mark.parametrize("level", [1e-8, 1, 32768])
@pytest.mark.parametrize("rows", [[0, 1], [0, 0, 1]])
def test_a_gap_is_predicted_from_the_other_microphones(mixture, level, rows):
    reader, holed = concealed(x := level * mixture[rows])
    assert ((reader.read(0, 10**6) - x) ** 2).sum() < 0.3 * ((holed - x) ** 2).sum()


def test_a_delayed_copy_comes_back_and_reads_agree_wherever_they_end(mixture):
    reader, holed = concealed(x := np.stack([mixture[0], -0.5 * np.roll(mixture[0], 5)]))
    whole = reader.read(0, 10**6)
    assert ((whole - x) ** 2).sum() < 0.01 * ((holed - x) ** 2).sum()
    pieces = [reader.read(start, start + 777) for start in range(0, 48_000, 777)]
    np.testing.assert_array_equal(np.hstack(pieces), whole)


def test_nothing_is_made_up_from_another_talker_from_silence_or_for_long(mixture):
    call = jaxbss.demo_recording().dry[:, :48_000]
    long = np.array([[9000, 17_000]])
    for x, spans in [(call, SPANS), (call * np.float32([[0], [1]]), SPANS), (mixture, long)]:
        reader, holed = concealed(x, spans)
        np.testing.assert_array_equal(reader.read(0, 10**6), holed)
