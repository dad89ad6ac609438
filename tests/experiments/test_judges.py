import numpy as np
import pandas as pd
import pytest

import jaxbss
from experiments.talkers import judges
from experiments.talkers.__main__ import summary
from experiments.talkers.contenders import OURS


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


def test_word_errors_stand_under_their_own_kind_when_one_is_skipped():
    common = {"contender": OURS, "scene": 0, "sdr": 1.0, "stoi": 1.0, "counted": True}
    kinds = (("noisy", 1, 10), ("meeting", 0, 0), ("halls", 3, 10))
    common["empty"] = False
    rows = [common | {"kind": kind, "errors": errors, "words": n} for kind, errors, n in kinds]
    header, _, cells = list(summary(pd.DataFrame(rows)))[2].splitlines()
    assert header == "| word errors | noisy | halls |"
    assert cells == f"| {OURS} | 10% | 30% |"
