import numpy as np
import pandas as pd
import pytest

from experiments import prior, real
from experiments.quality.__main__ import leads, summary


def test_a_peer_gets_its_best_frame_in_each_group_and_its_failures_are_counted():
    gains = {
        ("rooms", "ours"): [9, 11],
        ("rooms", "peer @1"): [1, 1],
        ("rooms", "peer @2"): [4, np.nan],
        ("noise", "peer @1"): [3, 3],
        ("noise", "peer @2"): [np.nan, np.nan],
    }
    rows = [(*key, gain) for key, values in gains.items() for gain in values]
    means, failures, frames = summary(pd.DataFrame(rows, columns=["group", "contender", "gain"]))
    assert means.endswith("| ours | 10.0 ± 12.7 |  |\n| peer | 4.0 | 3.0 ± 0.0 |")
    assert failures.endswith("| peer | 1 of 2 | 0 of 2 |")
    assert frames.endswith("| peer | 2 | 1 |")


def test_the_lead_is_over_the_best_peer_on_the_scenes_where_it_did_not_fail():
    gains = {"auto": [9, 11, 30], "peer @1": [1, 1, 1], "peer @2": [4, 6, np.nan]}
    scores = pd.DataFrame(gains).reset_index(names="example")
    scores = scores.melt("example", var_name="contender", value_name="gain").assign(group="rooms")
    assert next(leads(scores)).endswith("| rooms | peer @2 | 2 | 5.0 ± 0.0 |")


def test_a_real_talker_with_no_output_gains_nothing():
    dry = np.random.default_rng(0).standard_normal((2, 400_000))
    x, outputs = dry.sum(0)[None], dry[::-1] + 0.1 * dry
    assert real.gain(dry, x, outputs) == pytest.approx(20, abs=0.2)
    assert real.gain(dry, x, outputs[:1]) == pytest.approx(10, abs=0.2)
    assert np.isnan(real.gain(dry, x, None))


def test_copies_of_a_basis_do_not_add_to_the_effective_rank():
    distinct = np.eye(3).repeat(4, 0)[None]
    assert prior.effective_rank(distinct) == pytest.approx(3)
    assert prior.effective_rank(np.tile(distinct, 2)) == pytest.approx(3)
