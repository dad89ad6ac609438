import numpy as np
import pytest

from jaxbss.signal.windows import CrossFade, windows


@pytest.mark.parametrize("length", [1, 100, 101, 1234])
@pytest.mark.parametrize("context", [0, 10])
def test_windows_tile_a_signal_and_see_no_more_than_the_longest(length, context):
    starts, stops, firsts, lasts = np.array(list(windows(length, 100, context))).T
    assert [*starts, length] == [0, *stops]
    assert (lasts - firsts).max() <= 100 and np.ptp(stops - starts) <= 1
    assert (starts - firsts)[1:].tolist() == (lasts - stops)[:-1].tolist()
    assert set((starts - firsts)[1:]) <= {context}


def test_pieces_that_agree_join_exactly_and_others_without_a_step():
    x = np.random.default_rng(0).normal(size=(2, 300))

    def joined(piece):
        fade = CrossFade()
        return np.hstack([fade.join(piece(a, b + 20), b - a) for a, b, *_ in windows(300, 100)])

    np.testing.assert_array_equal(joined(lambda a, b: x[:, a:b].copy()), x)
    steps = np.diff(joined(lambda a, b: np.full(b - a, a / 100)))
    assert steps.min() >= 0 and steps.max() < 0.1 and steps.sum() == pytest.approx(2)
