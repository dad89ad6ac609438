"""The sizes of a live separation, decided without importing JAX."""

from typing import NamedTuple

from jaxbss.planning import limits
from jaxbss.planning.frames import FRAME_SECONDS, exact_frame
from jaxbss.planning.options import concrete, require_channels, require_count
from jaxbss.planning.plan import require_rate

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
