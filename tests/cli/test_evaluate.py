import json

import numpy as np
import pytest
import soundfile

from jaxbss.cli.app import run
from jaxbss.metrics import bss_eval

A, B, NOISE = 0.1 * np.random.default_rng(0).normal(size=(3, 24_000)).astype(np.float32)
C, D = B + 0.1 * A + 0.01 * NOISE, A + 0.2 * B + 0.01 * NOISE


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxbss.cli.app.configure_jax", lambda: None)
    files = {"a": A, "b": B, "c": C, "[b]d": D, "mix": np.stack([A + B, A - B], axis=1)}
    for name, samples in (files | {"silent": 0 * A, "short": A[:-1]}).items():
        soundfile.write(f"{name}.wav", samples, 16_000, subtype="FLOAT")
    soundfile.write("slow.wav", A, 8000)

    def call(line):
        return run(["evaluate", *line.split()]), *capsys.readouterr()

    return call


def test_json_pairs_the_files_and_swapping_references_changes_nothing(evaluate):
    rest = "--estimate c.wav [b]d.wav --mixture mix.wav --json"
    result = json.loads(evaluate(f"--reference a.wav b.wav {rest}")[1])
    swapped = json.loads(evaluate(f"--reference=b.wav --reference a.wav {rest}")[1])
    first, second = result["sources"]
    assert (first["reference"], first["estimate"]) == ("a.wav", "[b]d.wav")
    expected = bss_eval(np.stack([A, B]), np.stack([C, D])).sdr
    assert [first["sdr"], second["sdr"]] == pytest.approx(expected.tolist(), abs=1e-3)
    assert second["si_sdr_improvement"] == pytest.approx(20, abs=0.2)
    assert second["sir_improvement"] == pytest.approx(20, abs=0.3)
    assert swapped["sources"][1] == pytest.approx(first, abs=1e-3)


def test_table_has_a_line_for_each_source_and_the_mean(evaluate):
    status, out, _ = evaluate("--estimate c.wav [b]d.wav --reference a.wav b.wav")
    header, first, _, mean = map(str.split, out.splitlines())
    assert (status, header[2:]) == (0, ["SDR", "SIR", "SAR", "SI-SDR"])
    assert (first[:2], mean[0]) == (["a.wav", "[b]d.wav"], "mean")
    assert float(first[-1]) == pytest.approx(14, abs=0.2)


@pytest.mark.parametrize(
    ("references", "message"),
    [
        ("a.wav silent.wav", "silent.wav: channel 0 is silent"),
        ("a.wav short.wav", "short.wav: it has 23999 samples, and a.wav has 24000"),
        ("a.wav slow.wav", "slow.wav: its sample rate is 8000 Hz"),
        ("a.wav nowhere.wav", "nowhere.wav"),
        ("a.wav mix.wav --ref-mic 2", "mix.wav: its last channel is 1"),
        ("a.wav b.wav c.wav", "3 --reference and 2 --estimate"),
    ],
)
def test_files_that_cannot_be_compared_are_named(evaluate, references, message):
    status, out, err = evaluate(f"--reference {references} --estimate c.wav b.wav")
    assert (status, out) == (2, "")
    assert message in err


def test_a_file_too_long_to_score_is_refused(evaluate, monkeypatch):
    monkeypatch.setattr("jaxbss.cli.evaluate.MAX_SAMPLES", 40_000)
    assert "Cut the files to 1 s or less" in evaluate("--reference a.wav --estimate c.wav")[2]
