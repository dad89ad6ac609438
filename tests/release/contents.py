"""What the jaxbss on the path offers, as plain data. It describes old releases and today's code."""

import dataclasses
import doctest
import inspect
import re

import typer

import jaxbss
from jaxbss.cli.app import app
from jaxbss.files.demo import DemoRecording
from jaxbss.planning import Frame, Plan

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxbss, jaxbss.auto, jaxbss.metrics)
    for name in module.__all__
    if callable(getattr(module, name))
}


def parameters(function):
    """Each parameter's name, kind and default, which is None if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Every public function and method, and the fields of every record that they return."""
    returned = {"Plan": Plan, "Frame": Frame, "DemoRecording": DemoRecording}
    found = {}
    for name, thing in (PUBLIC | returned).items():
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
