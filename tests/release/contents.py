"""What the jaxbss on the path offers, as plain data. It describes old releases and today's code."""

import dataclasses
import doctest
import inspect
import re
import tempfile

import jax
import numpy as np
import typer

import jaxbss
from jaxbss.cli.app import app
from jaxbss.files.demo import DemoRecording
from jaxbss.planning import Frame, Plan
from jaxbss.talkers.timing import Segment

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxbss, jaxbss.auto, jaxbss.metrics, jaxbss.talkers)
    for name in module.__all__
    if callable(getattr(module, name))
}
# Records that are returned, but have no public name.
RETURNED = {"Plan": Plan, "Frame": Frame, "DemoRecording": DemoRecording, "Segment": Segment}
RECIPES = "auxiva ilrma t_ilrma ggd_ilrma m_ilrma mnmf m_mnmf fastmnmf m_fastmnmf demixing"


def parameters(function):
    """Each parameter's name, kind and default, which is None if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Every public function and method, and the fields of every record that they return."""
    found = {}
    for name, thing in (PUBLIC | RETURNED).items():
        is_record = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
        found[name] = parameters(thing) if is_record or not inspect.isclass(thing) else []
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if member.startswith("_") or hasattr(tuple, member) or hasattr(Warning, member):
                continue
            if callable(value):
                found[f"{name}.{member}"] = parameters(value)
            elif isinstance(value, property):
                found[f"{name}.{member}"] = []
    return found


def tuple_lengths():
    """How many values each result unpacks into. One more breaks a program as surely as one less."""
    x, X = np.ones((2, 4096), np.float32), np.ones((2, 9, 8), np.complex64)
    algo, live = jaxbss.ilrma(), jaxbss.online(2, 8000, method="online-auxiva")
    state = jax.eval_shape(algo.init, X, jax.random.key(0))
    traced = {
        "jaxbss.run_with_losses": lambda s: jaxbss.run_with_losses(algo, s, X, 1),
        "jaxbss.Algorithm.factors": algo.factors,
        "jaxbss.Online.push": lambda _: live.push(live.init(), x[:, : live.block_size]),
        "jaxbss.auto.blend": lambda _: jaxbss.auto.blend(jax.numpy.ones((2, 2, 1, 4096)), 8000),
        "jaxbss.talkers.clean": lambda _: jaxbss.talkers.clean(jax.numpy.asarray(x), x),
    }
    with tempfile.TemporaryDirectory() as folder:
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)
        jaxbss.save(f"{folder}/state.npz", algo, zeros)
        results = {"jaxbss.load": jaxbss.load(f"{folder}/state.npz")}
    results["jaxbss.talkers.screen"] = jaxbss.talkers.screen(x)
    results |= {name: jax.eval_shape(call, state) for name, call in traced.items()}
    results |= {name: c._fields for name, c in (PUBLIC | RETURNED).items() if hasattr(c, "_fields")}
    return {name: len(result) for name, result in results.items()}


def saved_recipes():
    """Each recipe, and each option that changes what `jaxbss.save` writes."""
    own = jaxbss.auxiva(model="gauss").source
    given = {"n_basis": 2, "start": "plain"}
    plain = {
        name: getattr(jaxbss, name)(*[own] * (name == "demixing"), start="plain")
        for name in RECIPES.split()
    }
    return plain | {
        "m_ilrma_fixed": jaxbss.m_ilrma(gamma=0.02, **given),
        "m_ilrma_annealed": jaxbss.m_ilrma(gamma=0.05, anneal=1.0, **given),
        "m_ilrma_partitioned": jaxbss.m_ilrma(partitioned=True, **given),
        "ilrma_taps": jaxbss.ilrma(n_taps=1, update="iss", **given),
        "mnmf_three": jaxbss.mnmf(n_sources=3, **given),
    }


def flags():
    """For each spelling of each flag: whether it is required, a switch or repeated; its default."""
    group = typer.main.get_command(app)
    return {
        f"{name} {spelling}": [p.required, getattr(p, "is_flag", False), p.multiple, str(p.default)]
        for name, command in {"jaxbss": group, **group.commands}.items()
        for p in command.params
        for spelling in (p.opts if p.opts[0].startswith("-") else ["ARGUMENTS"])
    }


def page_examples(root):
    """The blocks of Python in each page that has any."""
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    blocks = (re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in pages)
    return {page.name: code for page, code in zip(pages, blocks, strict=True) if code}


def docstring_examples():
    """Each statement of each public docstring, with the output that it shows."""
    parse = doctest.DocTestParser().get_examples
    return {name: [[e.source, e.want] for e in parse(f.__doc__)] for name, f in PUBLIC.items()}
