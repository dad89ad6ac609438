"""What the manual of the jaxbss on the path shows, as plain data. It describes a release too."""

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

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (
        jaxbss,
        jaxbss.auto,
        jaxbss.metrics,
        jaxbss.talkers,
        jaxbss.source,
        jaxbss.spatial,
    )
    for name in module.__all__
    if callable(getattr(module, name))
}
RECIPES = "auxiva ilrma t_ilrma ggd_ilrma m_ilrma mnmf m_mnmf fastmnmf m_fastmnmf demixing"


def parameters(function):
    """Each parameter's name, kind and default, which is None if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    """Those that a class's docstring lists."""
    listed = inspect.getdoc(kind).partition("Attributes:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+):", listed, re.M)


def signatures():
    """Every public function; and of a class, what its documentation shows."""
    found = {}
    for name, thing in PUBLIC.items():
        if not inspect.isclass(thing):
            found[name] = parameters(thing)
            continue
        is_record = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
        fields = parameters(thing) if is_record else []
        names = [field for field, *_ in fields]
        found[name] = fields if set(names) <= set(attributes(thing)) else []
        for member in attributes(thing):
            if member in names or hasattr(thing, member):
                found[f"{name}.{member}"] = []
        for member, value in vars(thing).items():
            if not member.startswith("_") and callable(value) and value.__doc__:
                found[f"{name}.{member}"] = parameters(value)
    return found


def unnamed_records():
    """Results whose classes have no public name."""
    x = np.ones((2, 4096), np.float32)
    plan = jax.eval_shape(lambda x: jaxbss.separate_with_details(x, 8000, method="auxiva"), x).plan
    found = jaxbss.Talkers(x[:1], x[0], jaxbss.talkers.timeline(np.ones((1, 15))), [0], ())
    speech = found._replace(signals=jaxbss.demo_recording().dry[:1, 16_000:24_000])
    return {
        "plan": plan,
        "frame": plan.frames[0],
        "demo": jaxbss.demo_recording(),
        "segment": found.segments[0],
        "line": jaxbss.transcribe(speech, 16_000, model=lambda clip: "word")[0],
    }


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
    results |= {n: c._fields for n, c in PUBLIC.items() if hasattr(c, "_fields") and attributes(c)}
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
        "cacgmm": jaxbss.cacgmm(),
    }


def patterned(shapes):
    """Weights that compress well, so that a stored sample is small."""
    pattern = np.random.default_rng(0).normal(0, 0.06, 97)
    return {name: np.resize(pattern, shape).astype(np.float16) for name, shape in shapes.items()}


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
