"""From a recording of people to one track for each."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.linalg.programs import is_traced
from jaxbss.linalg.threads import one_blas_thread
from jaxbss.planning.checks import require_waveform
from jaxbss.planning.notes import Note, warn_of
from jaxbss.planning.sources import InMemory
from jaxbss.planning.talkers import TalkerOptions
from jaxbss.talkers.blocks import survey, talker_blocks
from jaxbss.talkers.timing import Segment, by_first_word, timeline
from jaxbss.talkers.unheard import unheard_notes


class Talkers(NamedTuple):
    """The result of `find_talkers`.

    Attributes:
        signals: (talkers, samples), in the order in which they first speak.
        background: (samples,), what is nobody's speech: at `ref_mic`, or else the first channel.
        segments: (talker, start, end) for each stretch of speech: a row of `signals`, and seconds.
        microphones: the channel at which each talker is given.
        notes: a `Note` for each warning.

    Example:
        >>> found = jaxbss.find_talkers(jaxbss.demo_recording().mixture, 16_000)
        >>> sorted({talker for talker, start, end in found.segments})
        [0, 1]
    """

    signals: Float[np.ndarray, "talkers samples"]
    background: Float[np.ndarray, " samples"]
    segments: list[Segment]
    microphones: list[int]
    notes: tuple[Note, ...]


def find_talkers(
    x: Float[ArrayLike, "channels samples"],
    sample_rate: float,
    n_talkers: int | None = None,
    ref_mic: int | Literal["best"] = "best",
    dry: bool = False,
    seed: int = 0,
) -> Talkers:
    """Count the talkers in a recording, and give each a clean track. It uses the speech network.

    It cannot be traced, since the count decides the shapes. Beyond the input and the result, its
    memory does not grow with the length.

    Args:
        x: the recording, (channels, samples), with two channels or more.
        sample_rate: in hertz, 4000 or more.
        n_talkers: how many there are, up to 8; by default they are counted.
        ref_mic: the channel that all are given at, or "best" for the one that hears each best.
            With a number, the talkers and the background add up to that channel.
        dry: also move the room's late echo from the talkers to the background.
        seed: is checked, but no step is random: every seed gives the same result.

    Returns:
        `Talkers`, with float32 NumPy arrays of the input's length and level.

    Raises:
        ValueError: for a wrong shape or option, a NaN, or a size past the limits.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> found = jaxbss.find_talkers(x, 16_000, ref_mic=0)
        >>> len(found.signals)
        2
        >>> np.allclose(found.signals.sum(0) + found.background, x[0], atol=1e-5)
        True
    """
    source = InMemory(concrete_recording(x), sample_rate)
    with one_blas_thread(lapack=dry is True):
        found = survey(source, TalkerOptions(n_talkers, ref_mic, dry, seed))
        signals = np.empty((len(found.microphones) + 1, source.n_samples), np.float32)
        presence, unheard, done = [], [], 0
        for block in talker_blocks(found):
            signals[:, done : (done := done + block.signals.shape[1])] = block.signals
            presence.append(block.presence)
            unheard += block.unheard
    segments = timeline(np.hstack(presence), source.n_samples / sample_rate)
    order, segments = by_first_word(segments, len(found.microphones))
    warn_of(notes := found.notes + unheard_notes(unheard))
    microphones = [found.microphones[talker] for talker in order]
    return Talkers(signals[order], signals[-1].copy(), segments, microphones, notes)


def concrete_recording(x: Any) -> Float[np.ndarray, "channels samples"]:
    if is_traced(x):
        raise ValueError(
            "talkers cannot be counted under jit, vmap or grad, since the count decides the "
            "shapes: use jaxbss.separate, or the stages in jaxbss.talkers"
        )
    require_waveform(x := np.asarray(x))
    return x
