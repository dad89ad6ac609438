import numpy as np
import pytest

from experiments.benchmark import race
from experiments.intervals import Interval
from experiments.peers import peers
from experiments.quality.scenes import Scene
from tests.mixtures import talkers


def scene():
    return Scene("two talkers", images := talkers(), images.sum(0))


def test_the_frontier_leaves_out_what_is_slower_and_no_better():
    pairs = [(3, 9), (1, 5), (2, 4), (4, 9)]
    runs = [race.Run("", "", time, Interval.of([gain]), 0) for time, gain in pairs]
    assert [run.seconds for run in race.frontier(runs)] == [1, 3]


def test_a_method_runs_until_it_stops_gaining_and_a_failure_gains_nothing():
    one = scene()
    clean = one.images[:, 0]

    def call(x, n_iter):
        return None if n_iter == 3 else clean + clean[::-1] / min(n_iter, 12)

    runs = list(race.runs_of("ours", "leak", call, [one, one]))
    assert [run.failures for run in runs] == [2, 0, 0, 0, 0]
    assert runs[0].gain.mean == 0 and runs[2].gain.mean == pytest.approx(
        runs[1].gain.mean + 6, abs=0.3
    )


def test_the_table_names_the_quickest_setting_for_each_level(monkeypatch, tmp_path):
    runs = [
        race.Run("ours", name, time, Interval.of([gain]), 0)
        for name, time, gain in (("rough", 1, 6.5), ("fine", 2, 9), ("slow", 3, 8))
    ]
    monkeypatch.setattr(race, "scenes", lambda *_: [])
    monkeypatch.setattr(race, "entries", lambda: [()])
    monkeypatch.setattr(race, "runs_of", lambda _: runs)
    rows = {row["to"]: row["setting"] for row in race.firsts(tmp_path, tmp_path / "race.png")}
    assert rows == {f"{n} dB": "rough" for n in (2, 4, 6)} | {"8 dB": "fine", "its best": "fine"}
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("library", ["pyroomacoustics float32", "ssspy IP2"])
def test_the_peers_gaussian_auxiva_separates(library):
    one = scene()
    y = race._theirs(peers("gauss-iva", 2)[library], 2048, one.mixture, 12)
    assert race.gain(one, np.asarray(y)) > 4
