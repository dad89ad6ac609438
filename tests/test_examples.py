"""The code in the README, the docs and the docstrings runs, and the reference is complete."""

import dataclasses
import doctest
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import jaxbss

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxbss, jaxbss.auto, jaxbss.metrics, jaxbss.talkers)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_is_in_the_reference(name):
    assert ">>>" in PUBLIC[name].__doc__
    assert f"::: {name}\n" in (ROOT / "docs/reference.md").read_text(encoding="utf-8")


@pytest.mark.examples
@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "jax": jax,
        "jaxbss": jaxbss,
        "np": np,
        "dataclasses": dataclasses,
        "warnings": warnings,
    }
    test = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, names | {"__name__": __name__}, name, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.examples
@pytest.mark.xdist_group("pages")
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("recording.wav", jaxbss.demo_recording().mixture.T, 16_000)
    names = {"__name__": "__main__"}
    exec(compile(code(page), str(page), "exec"), names)
    assert "jaxbss" in names
