import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbss
from jaxbss.evaluation.fingerprints import digest

STORED = Path(__file__).parents[1] / "release/scores_format_1.csv"
MIXING = np.array([[1, 1], [1, -1]], np.float32)
NAMES = ("007", "=1+1", "José, 2")


def examples(names=NAMES):
    for seed, name in enumerate(names):
        sources = np.random.default_rng(seed).normal(size=(2, 3000 + seed)).astype(np.float32)
        yield jaxbss.Example(name, MIXING @ sources, sources, 8000)


def unmix(x, rate, leak=0.1):
    y = MIXING @ x / 2
    return y[::-1] + leak * y + 0.01 * np.sin(1e3 * x)


def likeness(reference, estimate, rate):
    return np.corrcoef(reference, estimate)[0, 1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scores.csv"


@pytest.fixture
def counted():
    calls = []

    def method(x, rate):
        calls.append(x.shape[1])
        return unmix(x, rate)

    return method, calls


def test_rows_hold_the_scores_of_each_source_with_its_estimate(path):
    table = jaxbss.evaluate(
        examples(), {"mine": unmix}, seeds=[0, 5], metrics={"r": likeness}, output=path
    )
    assert len(table) == 12
    _, x, references, _ = next(examples())
    rows = table[(table.example == "007") & (table.seed == 5)]
    arguments = references, unmix(x, 0)
    np.testing.assert_allclose(rows.sar, jaxbss.metrics.bss_eval(*arguments).sar, atol=1e-3)
    gains = jaxbss.metrics.bss_eval_improvement(*arguments, x[0])
    np.testing.assert_allclose(rows.sdr_improvement, gains.sdr, atol=1e-3)
    np.testing.assert_allclose(rows.si_sdr_improvement, 20, atol=0.5)
    np.testing.assert_allclose(rows.r, 0.995, atol=0.001)
    assert jaxbss.read_scores(path).equals(table)
    assert "\n1,'=1+1,mine," in path.read_text("utf-8")
    pd.read_csv(path).drop(columns="r").to_csv(path, index=False)
    again = jaxbss.evaluate(examples(), {"mine": unmix}, metrics={"r": likeness}, output=path)
    assert again.r.notna().all()


def test_options_give_what_separate_gives_and_a_sweep_compiles_once(caplog):
    demo = jaxbss.demo_recording()
    x, references = demo.mixture[:, 20_000:28_000], demo.images[:, 0, 20_000:28_000]
    data = [
        jaxbss.Example("short", x[:, :99], references[:, :99], 16_000),
        jaxbss.Example("whole", x, references, 16_000),
        jaxbss.Example("mono", x[[0, 0]], references, 16_000),
    ]

    def options(gamma):
        method = jaxbss.m_ilrma(n_basis=2, gamma=gamma, start="plain")
        return {"method": method, "n_iter": 3, "n_fft": 256}

    with jax.log_compiles():
        table = jaxbss.evaluate(data, {"a": options(0.1)}, seeds=[3], batch_size=3)
    assert "Compiling" in caplog.text
    caplog.clear()
    table = table.set_index("example")
    y = jaxbss.separate(x, 16_000, seed=3, ref_mic=0, **options(0.1))
    expected = jaxbss.metrics.bss_eval(references, y).sdr
    np.testing.assert_allclose(table.sdr["whole"], expected, atol=1e-3)
    assert table.error["short"].str.startswith("ValueError: the recording has 99 samples").all()
    assert (table.warnings != "").tolist() == [False] * 4 + [True] * 2
    with jax.log_compiles():
        swept = jaxbss.evaluate(data[1:2], {f"{g}": options(g) for g in (0.01, 1.0)})
    assert "Compiling" not in caplog.text
    assert swept.sdr.nunique() == 4


def test_an_interrupted_run_carries_on_and_reads_lazily(path, counted):
    method, calls = counted
    read = []

    def stop(done):
        raise KeyboardInterrupt

    data = (read.append(one) or one for one in examples(map(str, range(99))))
    with pytest.raises(KeyboardInterrupt):
        jaxbss.evaluate(data, {"m": method}, output=path, progress=stop, batch_size=1)
    assert len(read) == 2
    table = jaxbss.evaluate(examples("012"), {"m": method}, output=path)
    assert calls == [3000, 3001, 3002]
    whole = path.read_bytes()
    for lost in (1, 5, 100, 150):
        path.write_bytes(whole[:-lost])
        assert jaxbss.evaluate(examples("012"), {"m": method}, output=path).equals(table)
        assert path.read_bytes() == whole
    assert calls[3:] == [3002] * 3


def test_what_has_changed_runs_again_and_no_row_is_lost(path, counted):
    method, calls = counted
    jaxbss.evaluate(examples("ab"), {"m": unmix, "kept": method}, output=path)
    before = path.read_bytes()
    table = jaxbss.evaluate(examples("ab"), {"m": partial(unmix, leak=0.3)}, output=path)
    assert table.si_sdr.max() < 11
    assert path.with_name("scores.before-1.csv").read_bytes().startswith(before)
    assert pd.read_csv(path).groupby("method").si_sdr.mean().round().tolist() == [20, 10]
    jaxbss.evaluate(examples("ac"), {"kept": method}, output=path)
    jaxbss.evaluate(examples("ba"), {"kept": method}, output=path)  # other audio by those names
    assert calls == [3000, 3001, 3001, 3000, 3001]


def test_a_fingerprint_follows_all_that_a_method_reads():
    def made(weights, scale=1, code="x * w * scale"):
        names = {"w": np.array(weights), "scale": scale}
        exec(f"def helper(x): return {code}\ndef method(x, rate): return helper(x)", names)
        return digest(jax.jit(names["method"]))

    assert made([1, 2]) == made([1, 2])
    assert len({made([1, 2]), made([1, 3]), made([1, 2], 2), made([1, 2], 1, "x + w")}) == 4
    assert digest(jaxbss.m_ilrma(gamma=0.1)) != digest(jaxbss.m_ilrma(gamma=0.2))
    code = "[jaxbss.m_ilrma(), {'a', 'b', 'c'}, lambda x: x in {'d', 'e'}]"
    script = f"import jaxbss, {digest.__module__} as f; print(f.digest({code}))"
    other = os.environ | {"PYTHONHASHSEED": "7"}
    found = subprocess.check_output([sys.executable, "-c", script], env=other, text=True)
    assert found.strip() == digest(eval(code))


def test_a_failure_marks_its_rows_and_is_tried_again(path):
    def fragile(x, rate):
        if x.shape[1] == 3001 and not path.with_name("mended").exists():
            raise RuntimeError("no\nmemory")
        return unmix(x, rate)

    methods = {"a": fragile, "one": lambda x, _: unmix(x, 0) * [[1], [0]], "t": lambda x, _: x.T}
    run = partial(jaxbss.evaluate, list(examples("ab")), methods, output=path)
    table = run()
    errors = table.groupby("method").error.agg(list)
    assert errors["a"] == ["", "", *["RuntimeError: no memory"] * 2]
    assert errors["one"] == ["no estimate: the method found 1 of 2 sources", ""] * 2
    assert "transpose" in errors["t"][0]
    assert table.sdr.isna().equals(table.error != "")
    assert run().equals(table)
    assert os.listdir(path.parent) == ["scores.csv"]
    path.with_name("mended").touch()
    assert run().query("method == 'a'").sdr.notna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": {"a": "ilrmaa"}}, "method must be one of"),
        ({"methods": {"a": {"seed": 1}}}, "other than seed"),
        ({"seeds": [1, 1]}, "different numbers"),
        ({"metrics": {"SDR": likeness}}, "rename the metric"),
        ({"data": list(examples("aa"))}, "a name of its own"),
        ({"data": [("a", np.ones((99, 2)), np.ones((99, 2)), 8000)]}, "channels, samples"),
        ({"data": []}, "no examples"),
    ],
)
def test_a_wrong_argument_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.evaluate(**{"data": examples(), "methods": {"m": unmix}} | arguments)


def test_a_table_saved_by_a_spreadsheet_resumes_with_its_notes(path, counted):
    method, calls = counted
    table = jaxbss.evaluate(examples(), {"m": method}, output=path)
    saved = pd.read_csv(path).replace("007", "7").rename(columns=str.upper).assign(Notes="mine")
    saved.loc[5, "SDR"] = saved.SDR[5].round(1)
    content = "Results\r\n" + saved[::-1].to_csv(sep=";", decimal=",", index=False)
    path.write_bytes(content := content.encode("utf-8-sig"))
    with pytest.raises(ValueError, match="line 3: its numbers have changed"):
        jaxbss.read_scores(path)
    assert jaxbss.evaluate(examples(), {"m": method}, output=path).equals(table)
    assert calls[3:] == [3002]
    assert path.with_name("scores.before-1.csv").read_bytes() == content
    assert jaxbss.read_scores(path).Notes.tolist().count("mine") == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: b"example,method,sdr\na,b,3\n", "is no table of evaluate's"),
        (lambda text: text.replace(b"\n1,", b"\n2,"), "line 2 is in format 2"),
        (lambda text: text + b",mean,,,,20.1", "format is ''"),
        (lambda text: text.decode().encode("cp1252"), "CSV UTF-8"),
    ],
)
def test_a_file_with_rows_that_are_not_ours_is_left_alone(path, change, message):
    path.write_bytes(content := change(STORED.read_bytes()))
    with pytest.raises(ValueError, match=message):
        jaxbss.evaluate(examples(), {"m": unmix}, output=path)
    assert path.read_bytes() == content


def test_the_stored_table_opens_whole_and_takes_more_rows(path):
    table = jaxbss.read_scores(shutil.copy(STORED, path))
    assert table.example.unique().tolist() == list(NAMES)
    pd.testing.assert_frame_equal(table.iloc[:, 2:-2], pd.read_csv(STORED).iloc[:, 3:-3])
    jaxbss.evaluate(examples("a"), {"new": unmix}, output=path)
    assert path.read_bytes().startswith(STORED.read_bytes())


def test_a_cluster_gives_the_same_table():
    from distributed import Client, LocalCluster

    methods = {"m": lambda x, rate: x[::-1] + np.sin(x)}
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, **local, **quiet) as cluster:
        with Client(cluster, set_as_default=False) as client:
            table = jaxbss.evaluate(examples(), methods, client=client)
        assert cluster.scheduler.n_tasks == 3
    assert table.equals(jaxbss.evaluate(examples(), methods))


def test_a_summary_is_over_examples_and_pairs_them():
    values = np.random.default_rng(0).normal(size=(2, 9, 2))
    values[1, 8, 0] = np.nan
    keys = pd.MultiIndex.from_product([["a", "b"], range(9), [0, 1]])
    table = pd.DataFrame({"sdr": values.ravel()}, keys)
    table = table.reset_index(names=["method", "example", "source"]).sample(frac=1, random_state=0)
    summary, (a, b) = jaxbss.summarize(table, baseline="a"), values.mean(-1)
    interval = stats.ttest_1samp(a, 0).confidence_interval()
    assert summary.means.loc["a", "sdr"].tolist() == pytest.approx([a.mean(), *interval, 9])
    interval = stats.ttest_rel(b[:8], a[:8]).confidence_interval()
    assert summary.differences.loc["b", "sdr"].tolist()[1:] == pytest.approx([*interval, 8])
    assert summary.counts.loc["b"].tolist() == [9, 1]
    with pytest.raises(ValueError, match="two rows"):
        jaxbss.summarize(pd.concat([table, table]))


def test_a_users_text_stays_text_in_tables_and_plots(tmp_path):
    name = r"[a](b)|<i>$\x$ 5%_&"
    table = pd.DataFrame({"example": [1, 2], "method": name, "sdr": -1.0, "$\\y$": [1, 2]})
    summary = jaxbss.summarize(table)
    assert "| [a&#93;(b)&#124;&#60;i&#62;&#36;&#92;x&#36; 5%&#95;&#38; | 2 |" in str(summary)
    escaped = r"{[}a](b)\textbar{}\textless{}i\textgreater{}\$\textbackslash{}x\$ 5\%\_\&"
    assert rf"{escaped} & 2 & 0 & $-$1.00 $\pm$ 0.00 &" in summary.to_latex()
    figure = summary.plot(tmp_path / "plot.png")  # as mathematics, these names would not parse
    assert figure.axes[0].get_yticklabels()[0].get_text() == name
