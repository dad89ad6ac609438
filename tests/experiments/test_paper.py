import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from experiments.intervals import Interval
from experiments.paper import store
from experiments.paper.__main__ import app
from experiments.paper.claims import Claim, Comparison
from experiments.paper.report import MARK
from experiments.paper.statistics import load, paired_difference

OWN = 'METHODS = {"untouched": lambda x, sample_rate: x[[0, 0]]}'


def paper(folder, *more):
    fixed = ["--experiment", "1", "--mixtures", "2", "--seconds", "1.5", "--iterations", "10"]
    own = ["--add", str(folder / "own.py"), "--method", "untouched", "-o", str(folder)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("experiments.paper.__main__.configure_jax", lambda: None)
        return CliRunner().invoke(app, [*fixed, *own, *more], catch_exceptions=False)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    (folder / "own.py").write_text(OWN)
    assert paper(folder, "--method", "ilrma").exit_code == 0
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "results")


def test_a_method_gains_and_the_mixture_does_not(folder):
    gains = load(folder / "scores.csv").groupby("method").sdri
    assert gains.size().to_dict() == {"ilrma": 4, "untouched": 4}
    assert gains.mean()["ilrma"] > 1
    assert "| untouched | 0.0 | 0.0 |" in (folder / "report.md").read_text()


def test_a_run_killed_in_the_middle_of_a_row_resumes(folder):
    path = folder / "scores.csv"
    whole = path.read_bytes()
    for lost in (1, 5, 200):
        path.write_bytes(whole[:-lost])
        assert f"{int(lost > 1)} separations to go" in paper(folder).stderr
        assert path.read_bytes() == whole


def test_a_changed_option_or_method_reuses_no_row_and_loses_none(folder):
    path = folder / "scores.csv"
    before, page = path.read_bytes(), (folder / "report.md").read_text()
    assert "4 separations to go" in paper(folder, "--seed", "1").stderr
    assert set(load(path).method) == {"untouched"}
    assert "0 separations to go" in paper(folder).stderr
    assert (folder / "report.md").read_text() == page
    (folder / "own.py").write_text(OWN.replace("x[[0, 0]]", "x"))
    assert "4 separations to go" in paper(folder).stderr
    assert path.read_bytes().startswith(before)


def test_scores_saved_by_a_spreadsheet_resume_and_the_saved_file_is_kept(folder):
    path = folder / "scores.csv"
    scores, table = load(path), pd.read_csv(path).rename(columns=str.upper).assign(notes="mine")
    saved = ("Results\r\n" + table.to_csv(sep=";", decimal=",", index=False)).encode("utf-16")
    path.write_bytes(saved)
    assert "0 separations to go" in paper(folder).stderr
    pd.testing.assert_frame_equal(load(path), scores)
    assert (folder / "scores.before-1.csv").read_bytes() == saved


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("format", "2", "line 2 is in format 2"), ("sdri_1", "1.2.3", "line 2: sdri_1 is '1.2.3'")],
)
def test_a_row_that_cannot_be_read_is_named_and_left_alone(folder, column, value, message):
    path = folder / "scores.csv"
    pd.read_csv(path).assign(**{column: value}).to_csv(path, index=False)
    before, result = path.read_bytes(), paper(folder)
    assert (result.exit_code, path.read_bytes()) == (2, before)
    assert message in result.stderr


def test_text_from_the_csv_stays_text_in_the_page(folder):
    path = folder / "scores.csv"
    path.write_text(path.read_text().replace("untouched", "<b>[a](b)|$^$"))
    assert paper(folder, "--report-only").exit_code == 0
    assert "| &#60;b&#62;[a&#93;(b)&#124;&#36;^&#36; |" in (folder / "report.md").read_text()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("", "define METHODS"),
        ('METHODS = {"ilrma": print}', "rename the method 'ilrma'"),
        (OWN.replace("x[[0, 0]]", "x.T"), "must return (2, 24000), not (24000, 2)"),
    ],
)
def test_a_wrong_method_of_ones_own_is_explained(folder, code, message):
    (folder / "own.py").write_text(code)
    assert message in paper(folder).stderr


def test_publishing_replaces_only_what_follows_the_mark(folder):
    page = folder / "page.md"
    page.write_text("Mine\n")
    assert "add this line" in paper(folder, "--report-only", "--publish", str(page)).stderr
    assert page.read_text() == "Mine\n"
    page.write_text(f"Mine\n{MARK}\nStale")
    assert paper(folder, "--report-only", "--publish", str(page)).exit_code == 0
    text = page.read_text()
    assert text.startswith(f"Mine\n{MARK}\n\nScores are in dB")
    assert "Stale" not in text
    assert "](plots/overview.png)" in text
    assert (folder / "plots/overview.png").read_bytes() == (folder / "overview.png").read_bytes()


def test_a_paired_interval_is_scipys():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 9))
    rows = [
        dict.fromkeys(store.MIXTURE, number) | {"method": method, "sdri": value}
        for method, values in (("a", [*ours, 99]), ("b", theirs))
        for number, value in enumerate(values)
    ]
    found = paired_difference(pd.DataFrame(rows).sample(frac=1), "sdri", "a", "b")
    assert found[1:] == pytest.approx((*stats.ttest_rel(ours, theirs).confidence_interval(), 9))


@pytest.mark.parametrize(
    ("score", "lead", "low", "high", "verdict"),
    [
        ("sdri", 2, 1, 3, "holds"),
        ("sdri", 2, 0.5, 1.5, "holds in part"),
        ("sdri", 3, -1.6, 7.8, "not settled"),
        ("sdri", 2, -0.5, 1.5, "does not hold"),
        ("siri", -1, -2, 0, "not settled"),
        ("siri", -1, -3, -2, "does not hold"),
        ("uniqueness", 0, -3, 1, "not settled"),
        ("siri", -1, -0.5, -0.2, "holds"),
        ("uniqueness", 0, -3, -1, "holds"),
        ("uniqueness", 0, 1, 3, "does not hold"),
    ],
)
def test_verdicts(score, lead, low, high, verdict):
    claim = Claim("", [Comparison("", "", (), lead, score)])
    assert claim.verdict([Interval((low + high) / 2, low, high, 10)]) == verdict
