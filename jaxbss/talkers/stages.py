"""The stages of `find_talkers`: `screen`, `count`, `extract` and `timeline`, in that order.

`extract` is `separate` and `clean`, a minute at a time. Those two can be traced.
"""

from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.kernels.arrays import namespace
from jaxbss.notes import Note
from jaxbss.separation.waveform import on_host
from jaxbss.signal.checks import require_waveform
from jaxbss.talkers.beamforming import SECOND, beamformed
from jaxbss.talkers.dereverberation import dereverberated
from jaxbss.talkers.extraction import Block, Tracks, extract_blocks
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.network.weights import WeightsLike, as_weights, on_device
from jaxbss.talkers.options import Count, TalkerOptions, require_speech_rate
from jaxbss.talkers.postfilter import PostFilter, postfiltered
from jaxbss.talkers.presence import count_vad_frames
from jaxbss.talkers.recording import Recording, as_recording, reader_of, screened
from jaxbss.talkers.roster import Roster, roster_of
from jaxbss.talkers.rounds import outputs_of
from jaxbss.talkers.turns import at_samples, floor_of, turns_of
from jaxbss.talkers.upper_band import at_full_rate
from jaxbss.threads import one_blas_thread

Channels = Float[ArrayLike, "channels samples"]


@one_blas_thread()
def screen(x: Channels, sample_rate: float = SAMPLE_RATE) -> tuple[list[int], tuple[Note, ...]]:
    """The channels that are working microphones, and a `Note` for each fault.

    Of channels that hold one signal, as when mono is saved as stereo, it gives only one.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> live, notes = jaxbss.talkers.screen(np.stack([x[0], 0 * x[0], x[1]]))
        >>> live
        [0, 2]
    """
    recording, _, notes = screened(reader_of(x, sample_rate), TalkerOptions())
    return recording.channels, notes


@one_blas_thread()
def count(
    x: Channels | Recording,
    n_talkers: Count = None,
    sample_rate: float = SAMPLE_RATE,
    weights: WeightsLike = None,
) -> Roster:
    """The diarization: who is there, when each is active, and the microphone that hears each best.

    Args:
        x: the working channels, (channels, samples).
        n_talkers: how many there are, or a pair of the least and the most.
        sample_rate: in hertz.
        weights: as for `find_talkers`.

    Example:
        >>> len(jaxbss.talkers.count(jaxbss.demo_recording().mixture).activity)
        2
    """
    options = TalkerOptions(n_talkers)
    return roster_of(as_recording(x, sample_rate, options), options.bounds, on_device(weights))


def extract(
    x: Channels | Recording,
    roster: Roster,
    sample_rate: float = SAMPLE_RATE,
    ref_mic: int | Literal["best"] = "best",
    dry: bool = False,
    weights: WeightsLike = None,
) -> Tracks:
    """A clean track for each talker of a roster, from a recording of any length.

    Args:
        x: the working channels, (channels, samples).
        roster: what `count` made of them.
        sample_rate: in hertz.
        ref_mic: as for `find_talkers`, among these channels.
        dry: also move the room's late reverberation from the talkers to the background.
        weights: as for `find_talkers`.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> tracks = jaxbss.talkers.extract(x, jaxbss.talkers.count(x))
        >>> segments = jaxbss.talkers.timeline(tracks.presence)
    """
    recording, done = as_recording(x, sample_rate, TalkerOptions(None, ref_mic, dry)), 0
    _require_own(roster, len(recording.channels), recording.working.n_samples)
    signals = np.empty((len(roster.activity), recording.reader.n_samples), np.float32)
    background = np.empty(recording.reader.n_samples, np.float32)

    def append(block: Block) -> None:
        nonlocal done
        span = slice(done, done := done + block.shape[1])
        signals[:, span], background[span] = block[:-1], block[-1]

    with one_blas_thread(lapack=dry is True):
        found = extract_blocks(recording, roster, ref_mic, dry, on_device(weights), append)
    return Tracks(signals, background, *found)


def separate(
    x: Channels,
    roster: Roster,
    guesses: Float[ArrayLike, "talkers samples"] | None = None,
    sample_rate: float = SAMPLE_RATE,
    dry: bool = False,
    weights: WeightsLike = None,
) -> Float[Any, "talkers samples"]:
    """Each talker at their microphone, through beamformers; with one channel, their turns.

    Args:
        x: the working channels, (channels, samples), of a clip of a few minutes at most.
        roster: what `count` made of them.
        guesses: of the result. Given these, it fits the beamformers to them once, and then works
            under `jit`, `vmap` and `grad`, with `roster` held fixed. Otherwise it makes its own.
        sample_rate: in hertz.
        dry: first take the late reverberation out of the channels, by `wpe`.
        weights: as for `find_talkers`. They are used only to make its own guesses.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.talkers.separate(x, jaxbss.talkers.count(x)).shape == x.shape
        True
    """
    require_waveform(samples := _floats(x))
    require_speech_rate(sample_rate)
    shape, mics = (len(roster.microphones), samples.shape[1]), roster.microphones[:, None]
    _require_own(roster, len(samples), int(np.ceil(shape[1] * SAMPLE_RATE / sample_rate)))
    if not shape[0]:
        return samples[:0]
    given = None if guesses is None else _floats(guesses)
    if given is not None and given.shape != shape:
        raise ValueError(f"expected guesses of {shape}, one for each talker, but got {given.shape}")
    with one_blas_thread(lapack=dry is True):
        if given is None and len(samples) > 1:
            recording = as_recording(x, sample_rate, TalkerOptions(dry=dry))
            return _unguided(recording, roster, on_device(weights), dry)
        heard = dereverberated(samples, mics, sample_rate) if dry else samples
        if len(samples) == 1:
            floor = floor_of(roster.activity)
            return heard * np.stack([at_samples(one, shape[1], sample_rate) for one in floor])
        turns = turns_of(roster.activity)
        return beamformed(heard, given, turns, mics, SECOND, sample_rate)[:, 0]


@one_blas_thread()
def clean(
    outputs: Float[ArrayLike, "talkers samples"],
    heard: Float[ArrayLike, "talkers samples"],
    dry: bool = False,
    weights: WeightsLike = None,
    sample_rate: float = SAMPLE_RATE,
) -> tuple[Float[Any, "talkers samples"], Float[Any, "talkers vad_frames"]]:
    """Let the network take out what is not each talker. Works under `jit`, `vmap` and `grad`.

    Args:
        outputs: what `separate`, or any spatial filter, gave for each talker.
        heard: the channel at which each is given.
        dry: also take out the late reverberation.
        weights: as for `find_talkers`.
        sample_rate: in hertz.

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
    require_speech_rate(sample_rate)
    weights = as_weights(weights)
    settings, pairs = PostFilter.of(dry, quietness=0.5), zip(given, mics, strict=True)
    results = [postfiltered(*pair, weights, settings, None, sample_rate) for pair in pairs]
    signals, presence = (namespace(*parts).stack(parts) for parts in zip(*results, strict=True))
    return signals, presence


def _unguided(recording: Recording, roster: Roster, weights: Weights, dry: bool) -> np.ndarray:
    x, lower = (one.read(0, one.n_samples) for one in (recording.reader, recording.working))
    mics, rate = roster.microphones, recording.reader.sample_rate
    heard = dereverberated(lower, mics) if dry else lower
    outputs = outputs_of(heard, roster, mics[:, None], weights, dry).outputs[:, 0]
    return np.stack(
        [at_full_rate(y, lower[k], x[k], rate) for y, k in zip(outputs, mics, strict=True)]
    )


def _require_own(roster: Roster, n_channels: int, n_samples: int) -> None:
    """`n_samples` is at the network's rate."""
    has_mics = (roster.microphones < n_channels).all()
    if roster.activity.shape[1] != count_vad_frames(n_samples) or not has_mics:
        raise ValueError(
            "the roster is another recording's: give the one that count made of x, and give both "
            "the same sample_rate"
        )


def _floats(x: Any) -> Any:
    x = on_host(x)
    return (x if hasattr(x, "astype") else np.asarray(x)).astype(np.float32)
