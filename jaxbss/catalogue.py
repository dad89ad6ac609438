"""Every method, with the settings that its recipe takes. A new recipe needs one entry here."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from jaxbss import limits
from jaxbss.options import concrete, require_choice, require_count, require_positive


class Setting(NamedTuple):
    kind: type  # what text is read as
    require: Callable[[str, Any], None]  # takes the name and the value
    field: str = ""  # where a model keeps it, if under another name
    choices: tuple[Any, ...] = ()


class Method(NamedTuple):
    settings: Mapping[str, Setting]
    determined: bool = False  # it finds no more sources than there are channels
    fields: int = 2  # spectrogram-sized fields of matrices that a step holds in memory


def choice(*names: str, field: str = "") -> Setting:
    return Setting(str, partial(require_choice, choices=names), field, names)


def count(most: int) -> Setting:
    """A whole number, or None to let the recording decide."""
    return optional(Setting(int, partial(require_count, most=most)))


def positive(**bounds: Any) -> Setting:
    return Setting(float, partial(require_positive, **bounds))


def _require_shape(name: str, beta: Any) -> None:
    if concrete(name, beta) != 4:
        require_positive(f"{name}, unless it is 4,", beta, most=2)


def _require_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, but got {value!r}")


def _require_activity(name: str, value: Any) -> None:
    import numpy as np  # late, since the command's help reads this catalogue

    rows = value if hasattr(value, "dtype") else np.asarray(value)
    if rows.ndim != 2 or 0 in rows.shape or rows.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be an array of (sources, frames), but got {rows.dtype} {rows.shape}"
        )
    require_count(f"the rows of {name}, one for each source,", len(rows), most=limits.MAX_SOURCES)
    with suppress(TypeError):  # traced values cannot be read
        if not (np.isfinite(rows := np.asarray(rows)).all() and rows.min() >= 0 and rows.any()):
            raise ValueError(f"{name} must be finite, never negative, and somewhere above 0")


def optional(setting: Setting) -> Setting:
    """The same, or None for the recipe's own choice."""
    return setting._replace(
        require=lambda name, value: None if value is None else setting.require(name, value)
    )


COMMON = {
    "n_sources": count(limits.MAX_SOURCES),
    "start": choice("plain", "whitened", "separated"),
}
_UPDATE = {"update": choice("ip", "ip2", "iss", "ipa")}
_NMF = {"n_basis": count(limits.MAX_BASES), "nmf_start": choice("random", "snpa", field="start")}
_PRIOR = {"gamma": positive(or_zero=True), "eta": positive()}
_ANNEALING = {
    "gamma": optional(_PRIOR["gamma"]),
    "anneal": optional(positive(or_zero=True, most=1)),
}
_DOMAIN = {"domain": positive(most=limits.MAX_DOMAIN)}
_TAPS = {
    "n_taps": Setting(int, partial(require_count, least=0, most=limits.MAX_TAPS)),
    "delay": Setting(int, partial(require_count, most=limits.MAX_DELAY)),
}
_DEMIXING = COMMON | _UPDATE | _TAPS
_ILRMA = _DEMIXING | _NMF | {"partitioned": Setting(bool, _require_switch, choices=(False, True))}
_CACGMM = {
    "activity": optional(Setting(str, _require_activity)),
    "weights": choice("bin", "frame"),
    "start": choice("plain", "separated"),
}

CATALOGUE = {
    "auxiva": Method(_DEMIXING | {"model": choice("laplace", "gauss")}, determined=True),
    "ilrma": Method(_ILRMA, determined=True),
    "t-ilrma": Method(_ILRMA | _DOMAIN | {"nu": positive()}, determined=True),
    "ggd-ilrma": Method(
        _ILRMA | _DOMAIN | {"beta": Setting(float, _require_shape)}, determined=True
    ),
    "m-ilrma": Method(_ILRMA | _PRIOR | _ANNEALING, determined=True),
    "mnmf": Method(COMMON | _NMF, fields=6),
    "m-mnmf": Method(COMMON | _NMF | _PRIOR, fields=6),
    "fastmnmf": Method(COMMON | _UPDATE | _NMF),
    "m-fastmnmf": Method(COMMON | _UPDATE | _NMF | _PRIOR),
    "cacgmm": Method(COMMON | _CACGMM),
}
# These two are no recipes with a name of their own, but the planner meets them.
_OTHERS = {"auto": Method({}), "demixing": Method(_DEMIXING, determined=True)}


_SETTINGS = {key: one for method in CATALOGUE.values() for key, one in method.settings.items()}
_SETTINGS |= COMMON | _PRIOR  # as the parts take them


def checked(key: str, value: Any) -> Any:
    """A setting's value, with a name in lower case, or a `ValueError`."""
    value = value.lower() if isinstance(value, str) else value
    if key == "update" and isinstance(value, type):
        raise ValueError(
            f"update must be an instance, and not a class: write {value.__name__}(...)"
        )
    if not (key == "update" and callable(value)):
        _SETTINGS[key].require(key, value)
    return value


def check_fields(part: Any, **keys: str) -> None:
    """Check those of a model's fields that are settings. `keys` gives any other names."""
    for name, value in vars(part).items():
        if (key := keys.get(name, name)) in _SETTINGS:
            vars(part)[name] = checked(key, value)


def entry(name: str) -> Method:
    return CATALOGUE.get(name) or _OTHERS.get(name) or Method(COMMON)


def method_name(spelling: Any, option: str = "method") -> str:
    """`auto` or a name in the catalogue, from that name or its recipe's, in any case."""
    name = spelling.lower().replace("_", "-") if isinstance(spelling, str) else spelling
    require_choice(option, name, ["auto", *CATALOGUE])
    return name


def recipe_name(name: str) -> str:
    return name.replace("-", "_")


def checked_settings(name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A method's settings with the names of rules in lower case, or a `ValueError`."""
    found = {key: v.lower() if isinstance(v, str) else v for key, v in settings.items()}
    for key, value in found.items():
        _setting(name, key).require(key, value)
    if concrete("beta", found.get("beta", 2)) == 4:
        require_choice("with beta=4, update", found.get("update", "ip"), ["ip"])
    return found


def parse_settings(method: str, assignments: Iterable[str]) -> dict[str, Any]:
    """Checked numbers, words and booleans from texts such as "gamma=0.02". The last one counts."""
    name, settings = method_name(method), {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise ValueError(f"write a setting as name=value, as in gamma=0.02, not {assignment!r}")
        key = key.lower().replace("-", "_")
        settings[key] = _read(text, _setting(name, key).kind)
    return checked_settings(name, settings)


def settings_of(algo: Any) -> dict[str, Any]:
    """The settings that an `Algorithm` holds now, read from its parts."""
    parts = [*parts_of(algo.spatial), *parts_of(algo.source)]
    found = {
        key: getattr(part, setting.field or key)
        for key, setting in entry(algo.name).settings.items()
        for part in reversed(parts)  # a user's source model must not hide the spatial model's
        if hasattr(part, setting.field or key)
    }
    return found | {"n_sources": algo.n_sources, "start": algo.start}


def parts_of(model: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(model):
        yield model
        for field in dataclasses.fields(model):
            yield from parts_of(getattr(model, field.name))


def _setting(name: str, key: str) -> Setting:
    settings = entry(name).settings
    if not settings:
        raise ValueError(f"{name} has no settings: choose a method, one of {', '.join(CATALOGUE)}")
    if key not in settings:
        raise ValueError(f"{name} has no setting {key!r}: it has {', '.join(sorted(settings))}")
    return settings[key]


def _read(text: str, kind: type) -> Any:
    """Text that is not of its kind stays text, for the setting's own check to refuse."""
    try:
        return {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        return text
