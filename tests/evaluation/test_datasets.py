import json

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss import datasets
from jaxbss.cli.app import run

A, B, C = 0.1 * np.random.default_rng(0).normal(size=(3, 3, 2000)).astype(np.float32)


def write(path, x, rate=8000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x.T, rate, subtype="FLOAT")
    return str(path)


@pytest.fixture
def root(tmp_path):
    for name in ("0.5_b", "a"):
        for folder, x in {"mix": A + B, "s1": A, "s2": B[0]}.items():
            write(tmp_path / folder / f"{name}.wav", x)
    (tmp_path / "mix/._a.wav").write_bytes(b"what macOS leaves on a stick")
    return tmp_path


def test_folders_give_references_at_the_first_chosen_channel(root):
    data = datasets.folders(root, channels=[2, 0])
    assert ([one.name for one in data], len(data[1:])) == (["0.5_b", "a"], 1)
    np.testing.assert_array_equal(data[1].mixture, (A + B)[[2, 0]])
    np.testing.assert_array_equal(data[1].references, [A[2], B[0]])


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda root: (root / "s2/a.wav").unlink(), {}, r"s2.a\.wav: is missing"),
        (lambda root: (root / "mix/a.wav").unlink(), {}, r"mix.a\.wav: is missing"),
        (lambda root: write(root / "s1/a.wav", A[:, 1:]), {}, r"s1.a\.wav: has 1999 samples"),
        (lambda root: write(root / "s1/a.wav", A, 16_000), {}, "at 16000 Hz"),
        (str, {"mixture": "mix_both"}, "Beside it are: mix, s1, s2"),
        (str, {"channels": [0, 3]}, "has no channel 3"),
        (str, {"sources": "s1"}, "sources must list"),
    ],
)
def test_a_missing_or_mismatched_file_is_named_at_once(root, spoil, options, message):
    spoil(root)
    with pytest.raises(ValueError, match=message):
        datasets.folders(root, **options)


def test_an_image_of_sms_wsj_is_its_early_part_plus_its_tail(tmp_path):
    files = {"observation": write(tmp_path / "observation/e.wav", A + B + 2 * C)}
    for part, talkers in {"early": (A, B), "tail": (C, C)}.items():
        paths = [write(tmp_path / part / f"e_{k}.wav", x) for k, x in enumerate(talkers)]
        files[f"speech_reverberation_{part}"] = paths
    path = tmp_path / "sms_wsj.json"
    path.write_text(json.dumps({"datasets": {"test_eval92": {"e": {"audio_path": files}}}}))
    np.testing.assert_array_equal(datasets.sms_wsj(path)[0].references, [(A + C)[0], (B + C)[0]])
    assert (datasets.sms_wsj(path, references="early")[0].references[1] == B[0]).all()
    with pytest.raises(ValueError, match="Choose from: test_eval92"):
        datasets.sms_wsj(path, "test")
    with pytest.raises(ValueError, match="speech_source"):
        datasets.sms_wsj(path, references="source")


def test_sisecs_names_say_how_many_images_there_must_be(tmp_path):
    name = "dev1_male3_liverec_130ms_1m"
    for end, x in {"mix": A + B + C, "sim_1": A, "sim_2": B}.items():
        write(tmp_path / f"{name}_{end}.wav", x)
    write(tmp_path / "dev1_male3_src_1.wav", A[0])
    with pytest.raises(ValueError, match=r"sim_3\.wav: no such file"):
        datasets.sisec(tmp_path)
    write(tmp_path / f"{name}_sim_3.wav", C)
    (example,) = datasets.sisec(tmp_path)
    assert example.name == name
    np.testing.assert_array_equal(example.references, [A[0], B[0], C[0]])


def test_the_command_scores_a_folder_as_the_library_does(root, monkeypatch, capsys):
    monkeypatch.chdir(root)
    monkeypatch.setattr("jaxbss.cli.app.configure_jax", lambda: None)
    line = "evaluate . --method auxiva:start=plain --channels 0,1 --iterations 2 --n-fft "
    assert run(f"{line}256".split()) == 0
    options = {"method": jaxbss.auxiva(start="plain"), "n_iter": 2, "n_fft": 256}
    data = datasets.folders(root, channels=[0, 1])
    table = jaxbss.evaluate(data, {"auxiva:start=plain": options})
    assert jaxbss.read_scores("scores.csv").equals(table)
    assert capsys.readouterr().out == f"{jaxbss.summarize(table)}\n"
    assert run(f"{line}4096 --latex".split()) == 1
    out, err = capsys.readouterr()
    assert "auxiva:start=plain & 2 & 2 &" in out
    assert "error: 0.5_b, auxiva:start=plain: ValueError: the recording has 2000 samples" in err
    for words, message in {
        ". --estimate a.wav": "--estimate is for single files",
        "--reference a.wav --estimate b.wav --method auxiva": "--method is for a data set",
        "--reference a.wav": "give a data set, or --reference and --estimate",
        ". --method auxiva:gamma=1": "has no setting 'gamma'",
    }.items():
        assert run(["evaluate", *words.split()]) == 2
        assert message in capsys.readouterr().err
