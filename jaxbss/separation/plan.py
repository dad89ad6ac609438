"""What a separation will do and need, decided from sizes alone and without importing JAX.

There is a plan for a whole recording, one for the blocks of a long recording, and one for a stream.
"""

from numbers import Integral
from typing import Any, NamedTuple

from jaxbss import catalogue, limits
from jaxbss.notes import Keyword, Message, Note
from jaxbss.options import (
    Options,
    concrete,
    require_channels,
    require_choice,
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
LIKELY_KILOHERTZ = 200

# The blocks of a long recording.
SHORTEST_SECONDS, LONGEST_SECONDS = 8, 41
FEWEST_SAMPLES = 2**14
FEWEST_FRAMES = 16  # of a length that the user chose
MEMORY_PER_CHANNEL, MOST_MEMORY = 2**29, 2**32  # bytes, as `plan` estimates them
ANCHOR_SHARE, FADE_SHARE = 0.2, 0.025
EXCERPTS_PER_SOURCE = 2

# A stream.
LONGEST_BLOCK = 0.032  # seconds; more latency goes to looking ahead
LONGEST_FRAME = 6400  # samples: all the bins of such a frame can be learned in one cycle


class Plan(NamedTuple):
    """All that selects the program which separates a recording."""

    method: str
    n_sources: int
    frames: tuple[Frame, ...]  # `auto` tries several
    n_iter: int
    n_basis: int | None
    sample_rate: float
    memory: int  # an estimate of the working memory, in bytes
    decimation: int  # `auto` does most of its work at the sample rate over this
    tile: Tile | None  # the shape in which `auto` learns demixing filters
    regroups: bool = True  # `auto` sorts the bins by note too, as instruments need
    with_losses: bool = False


class Demands(NamedTuple):
    """What a plan must know of a method. An `Algorithm`'s parts say it, whatever its name."""

    name: str
    determined: bool
    fields: int  # as the catalogue counts them
    n_basis: int | None
    n_taps: int = 0


def plan(n_channels: int, n_samples: int, sample_rate: float, options: Options) -> Plan:
    """Check `separate`'s options and fill in their defaults, or raise `ValueError`."""
    method, _, n_iter, n_fft, hop_length, n_basis, ref_mic, seed, order = options
    require_channels(n_channels)
    require_rate(sample_rate)
    demands = _demands(method, n_basis, n_channels)
    name, n_sources = demands.name, _count_sources(method, options.n_sources, n_channels)
    if demands.determined:
        require_determined(n_sources, n_channels)
    underdetermined = n_sources > n_channels
    if n_iter is None:  # methods that start from sources which are apart gain nothing from more
        n_iter = 10 if underdetermined else 20 if name == "auto" else 100
    require_count("n_iter", n_iter, least=0, most=limits.MAX_ITERATIONS)
    require_reference(ref_mic, n_channels, ("auto", "best", None))
    require_seed(seed)
    has_own_rule = callable(getattr(getattr(method, "spatial", None), "update", None))
    _require_order(order, name, demands.determined and n_sources < n_channels and not has_own_rule)

    free = name == "auto" and n_fft is None and hop_length is None
    decimation = choose_decimation(n_samples, float(sample_rate)) if free else 1
    length, rate = n_samples // decimation, float(sample_rate) / decimation
    frames = choose_frames(name, n_channels, underdetermined, length, rate, n_fft, hop_length)
    tile = choose_tile(length, rate, frames) if name == "auto" and not underdetermined else None
    frames = tuple(frame.times(decimation) for frame in frames)
    if n_samples < (shortest := frames[0].n_fft):
        raise ValueError(
            f"the recording has {n_samples} samples, and the shortest usable length is one "
            f"frame: {shortest} samples ({shortest / sample_rate:.3g} s)"
        )
    # Where "auto" needs every microphone, which few recordings do, it is planned again.
    n_outputs = n_sources * (n_channels if ref_mic in (None, "best") else 1)
    memory = max(_memory(demands, n_channels, n_sources, n_outputs, n_samples, f) for f in frames)
    if memory > limits.MAX_MEMORY:
        raise ValueError(
            f"this needs about {memory / 2**30:.0f} GiB of working memory, and the limit is "
            f"{limits.MAX_MEMORY // 2**30} GiB: use fewer channels, a longer hop or a shorter "
            "clip (separate_long and the command work through long recordings in blocks)"
        )
    return Plan(
        name, n_sources, frames, int(n_iter), n_basis, float(sample_rate), memory, decimation, tile
    )


def rate_notes(sample_rate: float) -> tuple[Note, ...]:
    message = f"the sample rate is {sample_rate:g} Hz: give it in hertz, not kilohertz"
    return (Note("low-rate", message),) if sample_rate < LIKELY_KILOHERTZ else ()


def _count_sources(method: Any, n_sources: int | None, n_channels: int) -> int:
    """The option's number, or the algorithm's own, or one for each channel."""
    own = getattr(method, "n_sources", None)
    if None not in (n_sources, own) and n_sources != own:
        raise ValueError(
            f"n_sources is {n_sources}, but the method was made for {own}: give it in one place"
        )
    n_sources = (own or n_channels) if n_sources is None else n_sources
    require_count("n_sources", n_sources, most=limits.MAX_SOURCES)
    return int(n_sources)


def _require_order(order: Any, name: str, is_grouped: bool) -> None:
    require_choice("order", order, ("loudest-first", "model"))
    if order == "model" and name == "auto":
        raise ValueError('order="model" needs one model, and "auto" blends several: give a method')
    if order == "model" and is_grouped:
        raise ValueError(
            'order="model" is lost where a demixing method groups its outputs into fewer sources: '
            "leave out n_sources, and take the outputs that you need"
        )


def _demands(method: Any, n_basis: int | None, n_channels: int) -> Demands:
    if hasattr(method, "step"):
        if n_basis is not None:
            raise ValueError("n_basis is for NMF methods given by name; a recipe takes its own")
        return _demands_of_parts(method, n_channels)
    if callable(method):
        call = f"{getattr(method, '__name__', 'recipe')}()"
        raise ValueError(f"method is a recipe that has not been called: write {call}")
    entry = catalogue.entry(name := catalogue.method_name(method))
    if n_basis is not None:
        require_count("n_basis", n_basis, most=limits.MAX_BASES)
        if name != "auto" and "n_basis" not in entry.settings:
            cause = f" is for NMF methods, and {name} has no bases: leave it out"
            raise ValueError(Message(Keyword("n_basis"), cause))
    return Demands(name, entry.determined, entry.fields, n_basis)


def _demands_of_parts(algo: Any, n_channels: int) -> Demands:
    from jaxbss.spatial.full_rank import FullRank  # whoever has an algorithm has imported JAX

    spatial, n_basis = algo.spatial, getattr(algo.source, "n_basis", None)
    if getattr(spatial, "activity", None) is not None:
        raise ValueError(
            "activity belongs to the frames of one spectrogram, and separate cuts its own: "
            "use stft, run, and then the recipe's images, or its masks with beamform"
        )
    require_taps(n_taps := getattr(spatial, "n_taps", 0), getattr(spatial, "delay", 1), n_channels)
    fields = catalogue.entry("mnmf" if isinstance(spatial, FullRank) else algo.name).fields
    return Demands(algo.name, spatial.determined, fields, n_basis, n_taps)


def _memory(
    demands: Demands, n_channels: int, n_sources: int, n_outputs: int, n_samples: int, frame: Frame
) -> int:
    """Bytes in float32: planes of bins by frames, and the factors and matrices along them."""
    bins, frames = frame.n_fft // 2 + 1, count_frames(padded_length(n_samples), *frame)
    models = max(n_sources, n_channels)
    planes = n_channels**2 * demands.fields + 16 * models + 8 * n_outputs
    per_bin = 8 * models * (n_channels**2 + (demands.n_basis or 0))
    if demands.n_taps:
        entries = n_channels * (demands.n_taps + 1)
        planes += 10 * entries
        per_bin += 8 * n_channels * entries**2 * bins // (bins + frames)
    return 4 * (bins * frames * planes + (bins + frames) * per_bin)


def memory_at_once(n_channels: int, n_samples: int, plan: Plan) -> int:
    """Bytes of `auto` on an accelerator, which learns all tiles, and then refits all bins."""
    assert plan.tile is not None
    frames = [frame.times(1 / plan.decimation) for frame in plan.frames]
    points = sum(frame.n_fft // 2 + 1 for frame in frames) * plan.tile.n_frames
    # At a hop of a quarter frame, a spectrogram has two points for each sample.
    images = 2 * n_samples * 8 * plan.n_sources * n_channels * (len(frames) + 4)
    refit = 2 * n_samples // plan.decimation * refit_bytes(n_channels, plan.n_sources)
    return images + max(points * tile_bytes(n_channels), refit)


def tile_bytes(n_channels: int) -> int:
    """For each point: the products of channels, every output's images, and the NMF's planes."""
    return 4 * (5 * n_channels**2 + 16 * n_channels)


def refit_bytes(n_channels: int, n_sources: int) -> int:
    """For each point: nine frames of every channel, as they are and with each source's weights."""
    return 8 * 9 * n_channels * (1 + 2 * n_sources)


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
    """The most samples that `separate_blocks` separates at once."""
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


class StreamPlan(NamedTuple):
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


def plan_stream(n_channels: int, sample_rate: float, n_sources: int, latency: float) -> StreamPlan:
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
    return StreamPlan(block, delay, n_fft, n_taps, 2 * round(n_fft / 4 / block))
