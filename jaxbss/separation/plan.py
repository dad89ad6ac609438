"""What a separation will do and need, decided from sizes alone and without importing JAX."""

from numbers import Integral
from typing import Any, NamedTuple

from jaxbss import catalogue, limits
from jaxbss.catalogue import method_name
from jaxbss.notes import Keyword, Message
from jaxbss.options import (
    Options,
    concrete,
    require_channels,
    require_count,
    require_determined,
    require_rate,
    require_reference,
    require_seed,
    require_taps,
)
from jaxbss.signal.frames import (
    FRAME_SECONDS,
    Frame,
    Tile,
    choose_decimation,
    choose_frames,
    choose_tile,
    count_frames,
    exact_frame,
    padded_length,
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


# The sizes of a live separation, decided without importing JAX.

TEXTBOOK = "online-auxiva"
LONGEST_BLOCK = 0.032  # seconds; more latency goes to looking ahead
LONGEST_FRAME = 6400  # samples: all the bins of such a frame can be learned in one cycle


class Timing(NamedTuple):
    """In samples, but for the last."""

    block_size: int
    delay: int
    n_fft: int
    n_taps: int  # of a filter
    cycle: int  # the blocks after which the filters change, and two new frames have come

    @property
    def n_tiles(self) -> int:
        """One is learned in each push. At high rates, a bin's turn comes less often."""
        return self.cycle * -(-self.n_fft // LONGEST_FRAME)


def plan_stream(n_channels: int, sample_rate: float, n_sources: int, latency: float) -> Timing:
    require_count("n_channels", n_channels)
    require_channels(n_channels, limits.MAX_LIVE_CHANNELS)
    require_rate(sample_rate)
    require_count("n_sources", n_sources)
    if n_sources > n_channels:
        raise ValueError(
            f"a live filter cannot find {n_sources} sources in {n_channels} channels: "
            "use more microphones, or separate the finished recording"
        )
    shortest, longest = limits.LATENCIES
    if not shortest <= (concrete("latency", latency) or 0) <= longest:
        raise ValueError(f"latency must be {shortest} to {longest} seconds, but got {latency}")
    if (samples := int(latency * sample_rate + 1e-6)) < 8:
        raise ValueError(f"sample_rate is {sample_rate:g}: give it in hertz, not kilohertz")
    n_fft = exact_frame(FRAME_SECONDS, sample_rate).n_fft
    block = min(samples // 2, int(LONGEST_BLOCK * sample_rate))
    delay = min(samples - block, 3 * n_fft // 8)
    n_taps = min(delay + n_fft * 9 // 16, n_fft - block)
    return Timing(block, delay, n_fft, n_taps, 2 * round(n_fft / 4 / block))


def live_reference(ref_mic: int | str, n_channels: int) -> int | None:
    """None for "best"."""
    if ref_mic == "best":
        return None
    if isinstance(ref_mic, bool) or ref_mic not in range(n_channels):
        raise ValueError(f'ref_mic must be 0 to {n_channels - 1}, or "best", but got {ref_mic!r}')
    return int(ref_mic)


# How a recording is cut into blocks of one shape, decided without importing JAX.

LONGEST_SECONDS = 41
SHORTEST_SECONDS = 8
FEWEST_SAMPLES = 2**14
FEWEST_FRAMES = 16  # of a length that the user chose
MEMORY_PER_CHANNEL = 2**29  # bytes, as `plan` estimates them
MOST_MEMORY = 2**32
ANCHOR_SHARE = 0.2
FADE_SHARE = 0.025
EXCERPTS_PER_SOURCE = 2


class Tiling(NamedTuple):
    """What is separated at once: an anchor of excerpts, then a block. Lengths are in samples."""

    n_sources: int
    excerpt: int
    block: int
    fade: int

    @classmethod
    def of(cls, at_once: int, n_sources: int) -> "Tiling":
        n_excerpts = n_sources * EXCERPTS_PER_SOURCE
        excerpt = int(ANCHOR_SHARE * at_once / n_excerpts)
        return cls(n_sources, excerpt, at_once - n_excerpts * excerpt, int(FADE_SHARE * at_once))

    @property
    def n_excerpts(self) -> int:
        return self.n_sources * EXCERPTS_PER_SOURCE

    @property
    def anchor(self) -> int:
        return self.n_excerpts * self.excerpt

    def scan_length(self, n_samples: int) -> int:
        """Levels are measured in excerpts, or in the whole recording if it is one block."""
        return n_samples if self.anchor + self.block == n_samples else self.excerpt

    def next_length(self, left: int) -> int:
        """What is left is shared evenly, so that the last block is no scrap."""
        count = -(-(left - self.fade) // (self.block - self.fade))
        return -(-(left - self.fade) // count) + self.fade


def tiling_of(n_channels: int, n_samples: int, sample_rate: int, options: Options) -> Tiling:
    at_once = block_length(n_channels, n_samples, sample_rate, options)
    return Tiling.of(at_once, plan(n_channels, at_once, sample_rate, options).n_sources)


def block_length(n_channels: int, n_samples: int, sample_rate: int, options: Options) -> int:
    """The most samples that `separate_blocks` separates at once. Does not import JAX."""
    chosen: list[Any] = [options.n_fft, options.hop_length]
    frame = max((int(size) for size in chosen if isinstance(size, Integral)), default=0)
    fewest = max(FEWEST_SAMPLES, FEWEST_FRAMES * min(frame, limits.MAX_FRAME))
    length = padded_length(max(int(SHORTEST_SECONDS * sample_rate), fewest))
    budget = min(MEMORY_PER_CHANNEL * n_channels, MOST_MEMORY)
    while length < n_samples:
        longer = padded_length(length + 1)
        memory = plan(n_channels, length, sample_rate, options).memory * longer / length
        if longer > LONGEST_SECONDS * sample_rate or memory > budget:
            return length
        length = longer
    return n_samples
