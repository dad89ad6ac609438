"""What a separation will do and need, decided from sizes alone and without importing JAX."""

from numbers import Real
from typing import Any, NamedTuple

from jaxbss.planning import catalogue, limits
from jaxbss.planning.catalogue import method_name
from jaxbss.planning.frames import (
    Frame,
    Tile,
    choose_decimation,
    choose_frames,
    choose_tile,
    count_frames,
    padded_length,
)
from jaxbss.planning.notes import Keyword, Message
from jaxbss.planning.options import (
    Options,
    require_channels,
    require_count,
    require_determined,
    require_reference,
    require_seed,
    require_taps,
)

METHODS = ("auto", *catalogue.CATALOGUE)


class Plan(NamedTuple):
    method: str
    n_sources: int
    frames: tuple[Frame, ...]  # `auto` tries several
    n_iter: int
    n_basis: int | None
    decimation: int  # `auto` does most of its work at the sample rate over this
    memory: int  # an estimate of the working memory, in bytes
    tile: Tile | None = None  # the shape in which `auto` learns demixing filters


def plan(n_channels: int, n_samples: int, sample_rate: float, options: Options) -> Plan:
    """Check `separate`'s options and fill in their defaults, or raise `ValueError`."""
    method, n_sources, n_iter, n_fft, hop_length, n_basis, ref_mic, seed = options
    require_channels(n_channels)
    require_rate(sample_rate)
    name, n_sources = _method_and_sources(method, n_sources, n_channels)
    underdetermined = n_sources > n_channels
    if n_iter is None:
        n_iter = _default_iterations(name, underdetermined)
    require_count("n_iter", n_iter, least=0, most=limits.MAX_ITERATIONS)
    if n_basis is not None:
        require_count("n_basis", n_basis, most=limits.MAX_BASES)
        if name in catalogue.CATALOGUE and "n_basis" not in catalogue.entry(name).settings:
            cause = f" is for NMF methods, and {name} has no bases: leave it out"
            raise ValueError(Message(Keyword("n_basis"), cause))
        if not isinstance(method, str):
            raise ValueError("n_basis is for NMF methods given by name; a recipe takes its own")
    require_reference(ref_mic, n_channels, ("auto", "best", None))
    require_seed(seed)

    free = name == "auto" and n_fft is None and hop_length is None
    decimation = choose_decimation(n_samples, float(sample_rate)) if free else 1
    rate = float(sample_rate) / decimation
    frames = choose_frames(
        name, n_channels, underdetermined, n_samples // decimation, rate, n_fft, hop_length
    )
    tiled = name == "auto" and not underdetermined
    tile = choose_tile(n_samples // decimation, rate, frames) if tiled else None
    frames = tuple(frame.times(decimation) for frame in frames)
    if n_samples < (shortest := frames[0].n_fft):
        raise ValueError(
            f"the recording has {n_samples} samples, and the shortest usable length is one "
            f"frame: {shortest} samples ({shortest / sample_rate:.3g} s)"
        )
    # Where "auto" needs every microphone, which few recordings do, it is planned again.
    n_outputs = n_sources * (n_channels if ref_mic in (None, "best") else 1)
    settings = {"n_basis": n_basis} if isinstance(method, str) else catalogue.settings_of(method)
    if settings.get("activity") is not None:
        raise ValueError(
            "activity belongs to the frames of one spectrogram, and separate cuts its own: "
            "use stft, run, and then the recipe's images, or its masks with beamform"
        )
    require_taps(settings.get("n_taps", 0), settings.get("delay", 1), n_channels)
    memory = max(
        _memory(name, n_channels, n_sources, n_outputs, settings, n_samples, frame)
        for frame in frames
    )
    if memory > limits.MAX_MEMORY:
        raise ValueError(
            f"this needs about {memory / 2**30:.0f} GiB of working memory, and the limit is "
            f"{limits.MAX_MEMORY // 2**30} GiB: use fewer channels, a longer hop or a shorter "
            "clip (separate_long and the command work through long recordings in blocks)"
        )
    return Plan(name, int(n_sources), frames, int(n_iter), n_basis, decimation, memory, tile)


def require_rate(sample_rate: Any) -> None:
    if not isinstance(sample_rate, Real) or not 0 < float(sample_rate) <= limits.MAX_SAMPLE_RATE:
        raise ValueError(
            f"sample_rate must be a plain number of hertz up to {limits.MAX_SAMPLE_RATE}, "
            f"but got {sample_rate!r}; under jit, make it a static argument"
        )


def _method_and_sources(method: Any, n_sources: int | None, n_channels: int) -> tuple[str, int]:
    name = method
    if hasattr(method, "step"):
        name = method.name
        if None not in (n_sources, method.n_sources) and n_sources != method.n_sources:
            raise ValueError(
                f"n_sources is {n_sources}, but the method was made for {method.n_sources}: "
                "give it in one place"
            )
        n_sources = method.n_sources or n_sources
    elif callable(method):
        call = f"{getattr(method, '__name__', 'recipe')}()"
        raise ValueError(f"method is a recipe that has not been called: write {call}")
    else:
        name = method_name(method)
    n_sources = n_channels if n_sources is None else n_sources
    require_count("n_sources", n_sources, most=limits.MAX_SOURCES)
    if catalogue.entry(name).determined:
        require_determined(n_sources, n_channels)
    return name, n_sources


def _default_iterations(name: str, underdetermined: bool) -> int:
    """Methods that start from sources which are already apart gain nothing from more."""
    return 10 if underdetermined else 20 if name == "auto" else 100


def _memory(
    name: str,
    n_channels: int,
    n_sources: int,
    n_outputs: int,
    settings: dict[str, Any],
    n_samples: int,
    frame: Frame,
) -> int:
    """Bytes in float32: planes of bins by frames, and the factors and matrices along them."""
    bins, frames = frame.n_fft // 2 + 1, count_frames(padded_length(n_samples), *frame)
    models = max(n_sources, n_channels)
    planes = n_channels**2 * catalogue.entry(name).fields + 16 * models + 8 * n_outputs
    per_bin = 8 * models * (n_channels**2 + (settings.get("n_basis") or 0))
    if n_taps := settings.get("n_taps"):
        entries = n_channels * (n_taps + 1)
        planes += 10 * entries
        per_bin += 8 * n_channels * entries**2 * bins // (bins + frames)
    return 4 * (bins * frames * planes + (bins + frames) * per_bin)
