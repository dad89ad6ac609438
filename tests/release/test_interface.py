"""A program written against a release still binds: names may be added, and none changed."""

import pytest

from tests.release import contents
from tests.release.stored import RELEASES, stored

NAMES = [(release, name) for release in RELEASES for name in stored(release, "signatures.json")]

# A default that was printed as a number, but did not act as that number given by hand. The stored
# recipes and states hold both behaviours to what they were.
RESPELLED = {"jaxbss.m_ilrma": ["gamma", "KEYWORD_ONLY", "0.02"]}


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


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_name_keeps_its_parameters_and_defaults(release, name, today):
    old = stored(release, "signatures.json")[name]
    old = [[*p[:2], "None"] if p == RESPELLED.get(name) else p for p in old]
    assert not breaks(old, today[name])


def test_results_unpack_into_as_many_values_as_they_did():
    old, new = stored("0.2.0", "tuples.json"), contents.tuple_lengths()
    assert {name: new.get(name) for name in old} == old


def test_every_kind_of_break_is_seen():
    def of(function):
        return breaks(contents.parameters(lambda x, y, *, n=1: 0), contents.parameters(function))

    assert not of(lambda x, y, z=0, *, m=2, n=1: 0)
    assert of(lambda x, y: 0)
    assert of(lambda y, x, *, n=1: 0)
    assert of(lambda x, y, *, n=2: 0)
    assert of(lambda x, y, *, m, n=1: 0)


@pytest.mark.parametrize("release", RELEASES)
def test_the_commands_keep_their_flags_and_defaults(release):
    old, new = stored(release, "flags.json"), contents.flags()
    assert {flag: new.get(flag) for flag in old} == old
    commands = {flag.split()[0] for flag in old}
    added = {flag for flag in new.keys() - old.keys() if flag.split()[0] in commands}
    assert not [flag for flag in added if new[flag][0]], "a new flag cannot be required"
