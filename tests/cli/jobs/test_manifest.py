import json
import os
import tracemalloc
from dataclasses import asdict, replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.fuzz import manifest as fuzz
from jaxbss.cli.jobs.results import LAYOUTS, MANIFEST, Manifest, read_manifest

SAMPLE = Manifest(["/caf\udce9.wav"], ["0"], {"seed": 1}, {"source_1.wav": "1"}, channels=[2, 1])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("/.\0\udce9a", max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": 1}', '{"format": []}', "\udcff", "[" * 99_999], ids=range(6)
)
def test_a_damaged_manifest_counts_as_none(tmp_path, text):
    (tmp_path / MANIFEST).write_text(text, errors="surrogateescape")
    assert read_manifest(tmp_path) is None


def test_a_manifest_of_a_later_format_is_not_guessed_at(tmp_path):
    SAMPLE.write(tmp_path)
    assert read_manifest(tmp_path) == SAMPLE
    (tmp_path / MANIFEST).write_text(json.dumps(asdict(SAMPLE) | {"format": max(LAYOUTS) + 1}))
    assert read_manifest(tmp_path) is None


def test_a_pipe_or_a_huge_file_in_its_place_is_not_read(tmp_path):
    os.mkfifo(path := tmp_path / MANIFEST)
    assert read_manifest(tmp_path) is None
    path.unlink()
    path.touch()
    os.truncate(path, 2**30)
    tracemalloc.start()
    try:
        assert read_manifest(tmp_path) is None
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(fuzz.seeds()), st.integers(0, 15), JSON)
def test_any_value_under_any_key_is_read_as_it_stands_or_refused(
    tmp_path_factory, seed, place, value
):
    content, folder = json.loads(seed), tmp_path_factory.getbasetemp()
    key = list(content)[place % len(content)]
    (folder / MANIFEST).write_text(json.dumps(content | {key: value}))
    fuzz.read(folder / MANIFEST)
    if (manifest := read_manifest(folder)) and key != "format":
        assert json.dumps(getattr(manifest, key)) == json.dumps(value)
        assert type(value) is type(content[key])
    (folder / MANIFEST).unlink()


@pytest.mark.parametrize(
    ("version", "stored", "asked", "is_same"),
    [
        ("0.3.0", 0, 0, True),
        ("0.3.0", 0, "auto", True),
        ("0.3.0", 0, 1, False),
        ("0.3.0", 1, "auto", False),
        ("0.4.0", 0, "auto", False),
    ],
)
def test_an_early_release_stored_its_default_reference_as_0(
    tmp_path, version, stored, asked, is_same
):
    replace(SAMPLE, version=version, options={"ref_mic": stored}).write(tmp_path)
    differences = read_manifest(tmp_path).differences(replace(SAMPLE, options={"ref_mic": asked}))
    assert differences == ["ref_mic"] * (not is_same)


def test_old_formats_load_with_what_they_left_unsaid():
    stored = Path(__file__).parents[2] / "release"
    first = read_manifest(stored / "0.1.0/recordings/separated/take")
    assert (first.version, first.command, first.audio_format) == ("0.1.0", "separate", "wav")
    second = read_manifest(stored / "0.2.0/recordings/separated/two people")
    assert second.names == ["talker_1", "talker_2"] and second.starts_with_first_file
