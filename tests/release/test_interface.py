"""A program that follows the newest release's manual still binds: names may only be added."""

import pytest

from tests.release import contents
from tests.release.stored import NEWEST, stored

SIGNATURES = stored(NEWEST, "signatures.json")
# Defaults that were changed on purpose. The changelog gives each one's upgrade step.
CHANGED = {
    "jaxbss.separate_batch memory_budget": "None",
    "jaxbss.separate ref_mic": "'auto'",
    "separate --ref-mic": "auto",
}
OPTIONAL = ("evaluate --reference", "evaluate --estimate")  # a data set needs neither
GROWN = {"jaxbss.Observation": 7}


@pytest.fixture(scope="module")
def today():
    return contents.signatures()


def breaks(old, new):
    """The parameters that make an old call fail, or mean something else."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    names = {name for name, _, _ in old}
    moved = [p for p, now in zip(positional, new, strict=False) if p != now]
    required = [p for p in new if p[0] not in names and p[2] is None and "VAR" not in p[1]]
    return [p for p in old if p not in new] + moved + required


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_name_keeps_its_parameters_and_defaults(name, today):
    old = [[*p[:2], CHANGED.get(f"{name} {p[0]}", p[2])] for p in SIGNATURES[name]]
    assert not breaks(old, today[name])


def test_results_unpack_into_as_many_values_as_they_did():
    old, new = stored(NEWEST, "tuples.json"), contents.tuple_lengths()
    assert {name: new.get(name) for name in old} == old | GROWN


def test_results_without_a_public_class_keep_the_fields_that_the_manual_shows():
    found = contents.unnamed_records()
    assert {"method", "n_sources", "n_iter", "frames"} <= set(dir(found["plan"]))
    assert {"mixture", "images", "dry", "sample_rate"} <= set(dir(found["demo"]))
    assert found["frame"]._fields == ("n_fft", "hop_length")
    assert found["segment"]._fields == ("talker", "start", "end")
    assert found["line"]._fields == ("talker", "start", "end", "text")


def test_every_kind_of_break_is_seen():
    def of(function):
        return breaks(contents.parameters(lambda x, y, *, n=1: 0), contents.parameters(function))

    assert not of(lambda x, y, z=0, *, m=2, n=1: 0)
    assert of(lambda x, y: 0)
    assert of(lambda y, x, *, n=1: 0)
    assert of(lambda x, y, *, n=2: 0)
    assert of(lambda x, y, *, m, n=1: 0)


def test_the_commands_keep_their_flags_and_defaults():
    old, new = stored(NEWEST, "flags.json"), contents.flags()
    old = {flag: [*was[:3], CHANGED.get(flag, was[3])] for flag, was in old.items()}
    old |= {flag: [False, *old[flag][1:]] for flag in OPTIONAL}
    assert {flag: new.get(flag) for flag in old} == old
    commands = {flag.split()[0] for flag in old}
    added = {flag for flag in new.keys() - old.keys() if flag.split()[0] in commands}
    assert not [flag for flag in added if new[flag][0]], "a new flag cannot be required"
