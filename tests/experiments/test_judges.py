import numpy as np
import pytest

import jaxbss
from experiments.talkers import judges


@pytest.mark.parametrize(
    ("heard", "errors"), [("a b c d", 0), ("a c d", 1), ("x a b y d", 2), ("", 4), ("x " * 99, 4)]
)
def test_word_errors(heard, errors):
    assert judges.word_errors(["a", "b", "c", "d"], heard.split()) == errors


def test_sdr_is_that_of_bss_eval_and_each_talker_gets_their_output():
    images = jaxbss.demo_recording().images[..., :24_000]
    outputs = images[::-1, 1] + np.float32([[0.1], [0.3]]) * images[:, 1]
    tracks = judges.matched(images, images.sum(0), outputs)
    expected = jaxbss.metrics.bss_eval(images[:, 1], outputs).sdr
    assert [track.sdr for track in tracks] == pytest.approx(expected.tolist(), abs=0.1)
    np.testing.assert_array_equal(tracks[0].signal, outputs[1])
