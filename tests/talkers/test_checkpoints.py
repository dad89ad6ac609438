import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

import jaxbss
from jaxbss.talkers import checkpoints

RATE, TINY = 16_000, "openai/whisper-tiny"


def words(model, language=None):
    first, second = jaxbss.demo_recording().dry
    x = np.concatenate([first, np.zeros(RATE, np.float32), second])
    found = jaxbss.Talkers(x[None], 0 * x, [(0, 0, 7.9), (0, 9, 16.9)], [0], ())
    return [line.text.split()[-1] for line in jaxbss.transcribe(found, RATE, model, language)]


@pytest.fixture
def folder(tmp_path):
    checkpoints.load(TINY)
    return shutil.copytree(checkpoints._cached(TINY), tmp_path / "model")


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("version", "cause"),
    [("5.27.1", r"needs torch>=2\.6, but torch 2\.5\.1 is"), ("4.57.0", "needs transformers>=5")],
)
def test_a_library_that_is_too_old_is_named(monkeypatch, version, cause):
    modules = {
        "torch": SimpleNamespace(__version__="2.5.1"),
        "transformers": SimpleNamespace(__version__=version, is_torch_available=lambda: False),
        "transformers.dependency_versions_table": SimpleNamespace(deps={"torch": "torch>=2.6"}),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    with pytest.raises(ImportError, match=cause):
        checkpoints.load(TINY)


def test_a_folders_revision_follows_the_content_of_each_file(tmp_path):
    def revision(name, content):
        (tmp_path / "new").write_text(content)
        os.utime(tmp_path / "new", (0, 0))
        (tmp_path / "new").replace(tmp_path / name)
        return checkpoints.revision(str(tmp_path))

    found = [revision("weights", "a"), revision("weights", "b"), revision("config.json", "b")]
    assert len(set(found)) == 3
    assert revision("weights", "b") == revision(".DS_Store", "c") == found[-1]


@pytest.mark.whisper
def test_a_cached_models_revision_is_the_latest_that_was_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert checkpoints.revision("some/model") == checkpoints.revision("no name at all") == ""
    (repository := tmp_path / "models--some--model/refs").mkdir(parents=True)
    for commit in ("a" * 40, "b" * 40):
        (snapshot := repository.parent / "snapshots" / commit).mkdir(parents=True)
        (snapshot / "config.json").touch()
        (repository / "main").write_text(commit)
        assert checkpoints.revision("some/model") == commit


@pytest.mark.whisper
def test_our_minimum_of_torch_is_one_that_transformers_takes():
    import tomllib

    from packaging.requirements import Requirement
    from transformers.dependency_versions_table import deps

    with open("pyproject.toml", "rb") as file:
        ours, _ = tomllib.load(file)["project"]["optional-dependencies"]["transcribe"]
    assert ours.removeprefix("torch>=") in Requirement(deps["torch"]).specifier


@pytest.mark.whisper
def test_a_cached_model_makes_no_request():
    checkpoints.load(TINY)
    requests = []

    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever).start()
        code = f"from jaxbss.talkers.checkpoints import load; load({TINY!r})"
        address = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "NO_PROXY": "127.0.0.1"}
        run = subprocess.run([sys.executable, "-c", code], env=os.environ | address)
        hub.shutdown()
    assert (run.returncode, requests) == (0, [])


@pytest.mark.whisper
@pytest.mark.parametrize("heads", [[[2, 2], [25, 6]], [[2, 19]], None])
def test_a_model_without_alignment_heads_of_its_own_gives_a_transcript(folder, heads):
    edit(folder / "generation_config.json", alignment_heads=heads)
    assert words(folder, "English") == ["crossing.", "honey."]


@pytest.mark.whisper
def test_a_missing_file_is_named_and_a_changed_folder_is_loaded_anew(folder):
    checkpoints.load(str(folder))
    (folder / "generation_config.json").unlink()
    with pytest.raises(ValueError, match=r"generation_config\.json is missing"):
        words(folder, "fr")
    for path in [*folder.glob("*token*"), *folder.glob("vocab*"), *folder.glob("merges*")]:
        path.unlink()
    with pytest.raises(ValueError, match="tokenizer"):
        words(folder)


@pytest.mark.whisper
def test_the_encoder_makes_no_map_of_attention(monkeypatch):
    from transformers.models.whisper import modeling_whisper

    real, lengths = modeling_whisper.eager_attention_forward, []

    def watched(module, query, *arguments, **options):
        lengths.append(query.shape[2])
        return real(module, query, *arguments, **options)

    monkeypatch.setattr(modeling_whisper, "eager_attention_forward", watched)
    assert words(TINY) == ["crossing.", "honey."]
    assert max(lengths) == 4  # the decoder's prompt
