"""Each stage of `find_talkers` alone, on a clip at 16 kHz that fits in memory."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.algorithm.waveform import on_host
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.threads import one_blas_thread
from jaxbss.planning.checks import require_finite, require_waveform
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import InMemory
from jaxbss.planning.talkers import TalkerOptions
from jaxbss.source.network.bands import SAMPLE_RATE
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.weights import load_weights
from jaxbss.talkers import blocks
from jaxbss.talkers.cleaning import Touch, cleaned
from jaxbss.talkers.filtering import SECOND, filtered
from jaxbss.talkers.finding import concrete_recording
from jaxbss.talkers.listening import count_ticks, gains_of
from jaxbss.talkers.roster import Roster, roster_of
from jaxbss.talkers.rounds import outputs_of
from jaxbss.talkers.turns import turns_of


@one_blas_thread()
def screen(x: Float[ArrayLike, "channels samples"]) -> tuple[list[int], tuple[Note, ...]]:
    """The channels that are working microphones, and a `Note` for each fault.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> live, notes = jaxbss.talkers.screen(np.stack([x[0], 0 * x[0], x[1]]))
        >>> live
        [0, 2]
    """
    live, _, _, notes = blocks.screened(_source(x), "best")
    return live.tolist(), notes


@one_blas_thread()
def count(x: Float[ArrayLike, "channels samples"], n_talkers: int | None = None) -> Roster:
    """Find the talkers, when each is active, and the microphone that hears each best.

    Example:
        >>> len(jaxbss.talkers.count(jaxbss.demo_recording().mixture).activity)
        2
    """
    source = _source(x, n_talkers)
    require_finite(whole := source.read(0, source.n_samples))
    return roster_of(source, gains_of(whole.var(1, np.float64)), load_weights(), n_talkers)


@one_blas_thread()
def separate(
    x: Float[ArrayLike, "channels samples"],
    roster: Roster,
    guesses: Float[ArrayLike, "talkers samples"] | None = None,
) -> Float[Any, "talkers samples"]:
    """Each talker at their microphone, through linear filters of all channels.

    Given `guesses` of that result, it fits the filters to them once, and then works under `jit`,
    `vmap` and `grad`, with `roster` held fixed. Otherwise it makes and improves its own.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.talkers.separate(x, jaxbss.talkers.count(x)).shape == x.shape
        True
    """
    samples = _floats(x) if guesses is not None else _floats(concrete_recording(x))
    require_waveform(samples)
    shape, mics = (len(roster.microphones), samples.shape[1]), roster.microphones[:, None]
    if roster.activity.shape[1] != count_ticks(shape[1]) or (mics >= len(samples)).any():
        raise ValueError("the roster is another recording's: give the one that count made of x")
    if not shape[0]:
        return samples[:0]
    if guesses is None:
        return outputs_of(samples, roster, mics, load_weights(), dry=False).outputs[:, 0]
    if (given := _floats(guesses)).shape != shape:
        raise ValueError(f"expected guesses of {shape}, one for each talker, but got {given.shape}")
    return filtered(samples, given, turns_of(roster.activity), mics, SECOND)[:, 0]


@one_blas_thread()
def clean(
    outputs: Float[ArrayLike, "talkers samples"],
    heard: Float[ArrayLike, "talkers samples"],
    dry: bool = False,
    weights: Weights | None = None,
) -> tuple[Float[Any, "talkers samples"], Float[Any, "talkers ticks"]]:
    """Let the network take out what is not each talker. Works under `jit`, `vmap` and `grad`.

    Args:
        outputs: what `separate`, or any spatial filter, gave for each talker.
        heard: the channel at which each is given.
        dry: also take out the late echo.
        weights: as `SpeechModel` holds them; by default those that ship with jaxbss.

    Returns:
        The talkers, and the probability that each speaks, every 32 ms.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> signals, presence = jaxbss.talkers.clean(jaxbss.separate(x, 16_000), x[[0, 0]])
    """
    given, mics = _floats(outputs), _floats(heard)
    if given.ndim != 2 or given.shape != mics.shape or not given.size:
        raise ValueError(
            f"expected two of (talkers, samples), but got {given.shape} and {mics.shape}"
        )
    weights = load_weights() if weights is None else weights
    touch = Touch.last(dry, quietness=0.5)
    results = [cleaned(*pair, weights, touch) for pair in zip(given, mics, strict=True)]
    signals, presence = (namespace(*parts).stack(parts) for parts in zip(*results, strict=True))
    return signals, presence


def _source(x: Any, n_talkers: int | None = None) -> InMemory:
    source = InMemory(concrete_recording(x), SAMPLE_RATE)
    TalkerOptions(n_talkers).check(source.n_channels, source.n_samples, SAMPLE_RATE)
    return source


def _floats(x: Any) -> Any:
    x = on_host(x)
    return (x if hasattr(x, "astype") else np.asarray(x)).astype(np.float32)
