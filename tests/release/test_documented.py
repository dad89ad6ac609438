"""The newest release's examples still run. Those that today's docs hold too are run from there."""

import dataclasses
import doctest
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import jaxbss
from tests.release import contents
from tests.release.stored import NEWEST, stored

pytestmark = pytest.mark.examples


def left_behind(file, documented):
    """Each old example, up to its last step that is not among `documented(name)`."""
    for name, steps in stored(NEWEST, file).items():
        if gone := [n for n, step in enumerate(steps, 1) if step not in documented(name)]:
            yield pytest.param(name, steps[: gone[-1]], id=name)


# A block may have moved to another page.
BLOCKS = [b for page in contents.page_examples(Path(__file__).parents[2]).values() for b in page]
STEPS = contents.docstring_examples()
PAGES = left_behind("pages.json", lambda name: BLOCKS)
DOCSTRINGS = left_behind("docstrings.json", lambda name: STEPS.get(name, []))


@pytest.mark.xdist_group("released pages")
@pytest.mark.parametrize(("name", "blocks"), list(PAGES))
def test_page(name, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("recording.wav", jaxbss.demo_recording().mixture.T, 16_000)
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks), name, "exec"), names)
    assert "jaxbss" in names


@pytest.mark.xdist_group("released docstrings")
@pytest.mark.parametrize(("name", "steps"), list(DOCSTRINGS))
def test_docstring(name, steps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {module.__name__: module for module in (jax, jaxbss, dataclasses, warnings)}
    examples = [doctest.Example(*step) for step in steps]
    test = doctest.DocTest(examples, names | {"np": np, "__name__": __name__}, name, None, 0, None)
    assert doctest.DocTestRunner().run(test).failed == 0
