"""The options of a separation and their checks, which need neither JAX nor NumPy."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from jaxbss import limits
from jaxbss.notes import Keyword, Message


class Options(NamedTuple):
    """The keywords of `jaxbss.separate`, as given. `plan` checks them and fills in defaults."""

    method: Any = "auto"
    n_sources: int | None = None
    n_iter: int | None = None
    n_fft: int | None = None
    hop_length: int | None = None
    n_basis: int | None = None
    ref_mic: int | Literal["auto", "best"] | None = "auto"
    seed: Any = 0
    order: Literal["loudest-first", "model"] = "loudest-first"

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        if unknown := sorted(keywords.keys() - cls._fields):
            raise TypeError(f"no option {unknown[0]!r}: the options are {', '.join(cls._fields)}")
        return cls(**keywords)


def require_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(Message(Keyword(name), f" must be a whole number, but got {value!r}"))
    if not least <= int(value) <= most:
        bound = f"least {least}" if int(value) < least else f"most {most}"
        raise ValueError(Message(Keyword(name), f" must be at {bound}, but got {value}"))


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, but got {value!r}")


def concrete(name: str, value: Any) -> float | None:
    """A real option's value, or None while JAX traces it."""
    if hasattr(value, "shape") and value.shape != ():
        raise ValueError(
            f"{name} must be one number, but got shape {value.shape}; sweep it with jax.vmap"
        )
    if not isinstance(value, Real) and not hasattr(value, "shape"):
        raise ValueError(f"{name} must be a number, but got {value!r}")
    try:
        return float(value)
    except TypeError:
        return None
    except OverflowError:
        return math.inf


def require_positive(
    name: str, value: Any, *, or_zero: bool = False, most: float = math.inf
) -> None:
    number = concrete(name, value)
    if number is None or (or_zero and number == 0):
        return
    if not (math.isfinite(number) and 0 < number <= most):
        lower = "zero or more" if or_zero else "above zero"
        upper = f"at most {most:g}" if math.isfinite(most) else "finite"
        raise ValueError(f"{name} must be {lower} and {upper}, but got {number:g}")


def require_frame(n_fft: Any, hop_length: Any) -> None:
    require_count("n_fft", n_fft, least=limits.MIN_FRAME, most=limits.MAX_FRAME)
    require_count("hop_length", hop_length)
    if hop_length > n_fft // 2:
        limit = Message("half of ", Keyword("n_fft"), f" ({n_fft // 2})")
        raise ValueError(
            Message(Keyword("hop_length"), " must be at most ", limit, f", but got {hop_length}")
        )


def require_channels(n_channels: int, most: int = limits.MAX_CHANNELS) -> None:
    if n_channels < 2:
        raise ValueError(
            f"separation needs two microphones or more, but the input has {n_channels} channel"
        )
    if n_channels > most:
        raise ValueError(
            f"the input has {n_channels} channels, and the limit is {most}: select some of them"
        )


def require_reference(ref_mic: Any, n_channels: int, words: tuple[str | None, ...]) -> None:
    if ref_mic is not None and not isinstance(ref_mic, str):
        require_count("ref_mic", ref_mic, least=0, most=n_channels - 1)
    elif ref_mic not in words:
        others = " or ".join(map(repr, words)).replace("'", '"')
        raise ValueError(f"ref_mic must be a whole number, {others}, but got {ref_mic!r}")


def require_seed(seed: Any) -> None:
    if str(getattr(seed, "dtype", "")).startswith("key"):
        raise ValueError("seed must be a whole number, not a JAX key: write seed=0")
    if getattr(seed, "shape", None) != () or seed.dtype.kind not in "iu":
        require_count("seed", seed, least=0, most=2**32 - 1)


def require_determined(n_sources: int, n_channels: int) -> None:
    if n_sources > n_channels:
        raise ValueError(
            f"a demixing method cannot find {n_sources} sources in {n_channels} channels: "
            "use auto, mnmf, m-mnmf, fastmnmf or m-fastmnmf"
        )


def require_taps(n_taps: Any, delay: Any, n_channels: int) -> None:
    require_count("n_taps", n_taps, least=0, most=limits.MAX_TAPS)
    require_count("delay", delay, most=limits.MAX_DELAY)
    if n_taps * n_channels > limits.MAX_PAST:
        raise ValueError(
            f"{n_taps} taps on {n_channels} channels make {n_taps * n_channels}, and the limit is "
            f"{limits.MAX_PAST}: use fewer of either"
        )


def require_rate(sample_rate: Any) -> None:
    if not isinstance(sample_rate, Real) or not 0 < float(sample_rate) <= limits.MAX_SAMPLE_RATE:
        raise ValueError(
            f"sample_rate must be a plain number of hertz up to {limits.MAX_SAMPLE_RATE}, "
            f"but got {sample_rate!r}; under jit, make it a static argument"
        )
