"""The code in the README, the docs and the docstrings runs, and the reference is complete."""

import ast
import dataclasses
import doctest
import json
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
    for module in (
        jaxbss,
        jaxbss.auto,
        jaxbss.datasets,
        jaxbss.metrics,
        jaxbss.talkers,
        jaxbss.source,
        jaxbss.spatial,
    )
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


def private_names(source):
    """What the code imports or reads of jaxbss, that the reference does not list."""
    public = {*PUBLIC, "jaxbss", "jaxbss.__version__", *(f"jaxbss.{n}" for n in jaxbss.__all__)}
    used, aliases = set(), {"jaxbss": "jaxbss"}
    for node in ast.walk(tree := ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            used |= {module + one.name for one in node.names}
            aliases |= {one.asname or one.name: module + one.name for one in node.names}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and re.fullmatch(r"[\w.]+", dotted := ast.unparse(node)):
            first, *rest = dotted.split(".")
            used.add(".".join([aliases.get(first, ""), *rest]))
    ours = {name for name in used if name.split(".")[0] == "jaxbss"} - public
    return {n for n in ours if n.rpartition(".")[0] not in PUBLIC or "._" in n}


@pytest.mark.parametrize(
    "path", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda p: p.name
)
def test_the_docs_and_notebooks_use_no_private_name(path):
    if path.suffix == ".md":
        source = code(path)
    else:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        source = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert not private_names(source)


def test_private_names_are_seen_however_they_are_reached():
    for source in (
        "from jaxbss.kernels import small",
        "import jaxbss.spatial.demixing",
        "from jaxbss import spatial as s; s.mixture.prepare",
        "jaxbss.Algorithm._init",
    ):
        assert private_names(source)
