import inspect
import json

import pytest

import jaxbss
from jaxbss.catalogue import CATALOGUE, parse_settings, recipe_name, settings_of
from jaxbss.core.recipes import build
from jaxbss.options import Options
from jaxbss.separation.plan import plan


@pytest.mark.parametrize("name", CATALOGUE)
def test_an_entry_lists_what_its_exported_recipe_takes(name):
    recipe = getattr(jaxbss, recipe_name(name))
    assert recipe() == build(name)
    assert recipe().name == name
    assert set(inspect.signature(recipe).parameters) == set(CATALOGUE[name].settings)


def test_settings_are_typed_and_read_in_any_case():
    texts = ["gamma=9", "Gamma = 1", "START=Separated", "n-basis=3", "update=IP2", "eta=5e-1"]
    settings = parse_settings("M_ILRMA", texts)
    assert json.dumps(settings) == (
        '{"gamma": 1.0, "start": "separated", "n_basis": 3, "update": "ip2", "eta": 0.5}'
    )
    assert settings_of(build("m-ilrma", **settings)).items() >= settings.items()
    assert parse_settings("auto", []) == {}
    settings = parse_settings("ilrma", ["n_taps=5", "delay=3", "partitioned=True", "update=IPA"])
    assert build("ilrma", **settings) == jaxbss.ilrma(
        n_taps=5, delay=3, partitioned=True, update="ipa"
    )


@pytest.mark.parametrize(
    ("method", "texts", "message"),
    [
        ("auto", ["gamma=1"], "auto has no settings: choose a method, one of auxiva"),
        ("ilrma", ["gamma=1"], "no setting 'gamma': it has .*n_basis.*update"),
        ("m-ilrma", ["gamma"], "name=value"),
        ("m-ilrma", ["gamma="], "name=value"),
        ("m-ilrma", ["gamma=much"], "gamma must be a number"),
        ("m-ilrma", ["gamma=nan"], "finite"),
        ("m-ilrma", ["gamma=-1"], "zero or more"),
        ("ilrma", ["n_basis=2.5"], "whole number"),
        ("ilrma", ["n_basis=513"], "at most 512"),
        ("ilrma", ["update=newton"], "one of ip, ip2, iss"),
        ("ggd-ilrma", ["beta=4", "update=iss"], "with beta=4"),
        ("pca", [], "method must be one of"),
    ],
)
def test_a_wrong_setting_is_named(method, texts, message):
    with pytest.raises(ValueError, match=message):
        parse_settings(method, texts)


def test_a_recipe_is_planned_as_its_name_is():
    def memory(**options):
        return plan(32, 2**18, 16_000, Options(**options)).memory

    by_name = {"method": "fastmnmf", "n_basis": 512}
    assert memory(method=jaxbss.fastmnmf(n_basis=512)) == memory(**by_name)
    assert memory(**by_name) > memory(method="fastmnmf")
    with pytest.raises(ValueError, match="GiB"):
        plan(
            2,
            2**17,
            16_000,
            Options(jaxbss.fastmnmf(n_basis=512), 32, n_fft=2**17, hop_length=2**13),
        )
