"""Filters are learned on long frames and applied in the time domain, so the latency is short."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.core.recipes import build
from jaxbss.kernels import small
from jaxbss.kernels.numerics import abs2, peak, tiny
from jaxbss.kernels.programs import program
from jaxbss.kernels.pytree import pytree, static
from jaxbss.notes import Keyword, Message
from jaxbss.options import require_reference
from jaxbss.separation.plan import StreamPlan, plan_stream
from jaxbss.separation.streaming.recent import Filters, Recent
from jaxbss.separation.streaming.textbook import Textbook
from jaxbss.signal.transform import spectra_at
from jaxbss.signal.windows import rise
from jaxbss.spatial.demixing import Demixing

TEXTBOOK = "online-auxiva"
LOUDEST = 1e20  # a larger sample is taken for a fault, as NaN is
# In nepers of amplitude. A frame this far below the usual is a pause, and teaches nothing. Nor does
# one in which a channel drops out, until that has lasted for 3 s.
PAUSE, RISE, FALL, CHANNEL_FALL = 3.5, 1.0, 0.02, 0.07
DEAD = 1e-6  # of the mean power


class Stream(NamedTuple):
    history: Float[Array, "channels n_fft"]
    turn: Int[Array, ""]  # the pushes since the last frame
    usual: Float[Array, " channels+1"]  # the log of each channel's share, and of the level
    responses: Complex[Array, "sources channels bins"]  # of the filters in use
    memory: Any  # the learner's


@pytree
class Online:
    """A live separator, made by `online`. It and its states are immutable pytrees.

    Attributes:
        block_size: the samples in each push.
        delay: the samples by which the output lags the input.

    Example:
        >>> live = jaxbss.online(2, 16_000)
        >>> live.block_size, live.delay
        (256, 256)
    """

    learner: Recent | Textbook
    n_channels: int = static()
    n_sources: int = static()

    @property
    def block_size(self) -> int:
        return self.learner.plan.block_size

    @property
    def delay(self) -> int:
        return self.learner.plan.delay

    def init(self) -> Stream:
        """The state before any sound. Its size never changes."""
        return _init(self)

    def push(
        self, state: Stream, block: Float[ArrayLike, "channels block_size"]
    ) -> tuple[Stream, Float[Array, "sources block_size"]]:
        """The next state, and the next block of each source, `delay` samples late. It is pure.

        NaN and infinity count as zeros.
        """
        samples: Any = block if hasattr(block, "shape") else np.asarray(block)
        expected = (self.n_channels, self.block_size)
        if samples.shape != expected or np.dtype(samples.dtype).kind in "cbOSU":
            raise ValueError(
                f"expected real samples of (channels, block_size) = {expected}, but got "
                f"{samples.dtype} {samples.shape}: pad a last short block with zeros"
            )
        shape = (self.n_sources, self.n_channels, self.learner.plan.n_fft // 2 + 1)
        if not isinstance(state, Stream) or state.responses.shape != shape:
            raise ValueError("expected this separator's state, from init or push, before the block")
        with np.errstate(over="ignore"):
            return _push(self, state, samples.astype(np.float32))


def online(
    n_channels: int,
    sample_rate: float,
    n_sources: int | None = None,
    latency: float = 0.032,
    *,
    method: str | Algorithm | None = None,
    ref_mic: int | Literal["best"] = "best",
) -> Online:
    """A blind separator for sound as it arrives. `push` works under `jit`, `scan` and `vmap`.

    Args:
        n_channels: 2 to 8.
        sample_rate: in hertz.
        n_sources: at most the number of channels, which is the default.
        latency: in seconds, from 0.008 to 1. `block_size` and `delay` add up to no more.
        method: a demixing `Algorithm` or its name, such as "m-ilrma" or `demixing(your_model)`.
            It is run on the last 5 s, on a few bins at a time. By default, Gaussian AuxIVA.
            "online-auxiva" is the textbook's recursive method, as a baseline.
        ref_mic: the channel that all sources are given at; they then add up to it. With "best",
            a source leaves channel 0 for one that hears it clearly better, as a lapel's does.

    Example:
        >>> live = jaxbss.online(2, 16_000)
        >>> state, y = live.push(live.init(), np.zeros((2, live.block_size)))
        >>> y.shape
        (2, 256)
    """
    n_sources = getattr(method, "n_sources", None) if n_sources is None else n_sources
    n_sources = n_channels if n_sources is None else n_sources
    plan = plan_stream(n_channels, sample_rate, n_sources, latency)
    require_reference(ref_mic, n_channels, ("best",))
    reference = None if ref_mic == "best" else int(ref_mic)
    if isinstance(method, str) and method.lower().replace("_", "-") == TEXTBOOK:
        if n_sources != n_channels:
            cause = f"{TEXTBOOK} gives one source for each channel"
            raise ValueError(Message(cause, ": leave out ", Keyword("n_sources")))
        return Online(Textbook(reference, plan), n_channels, n_sources)
    algo: Any = build("auxiva", model="gauss") if method is None else method
    algo = build(algo) if isinstance(algo, str) and algo != "auto" else algo
    if not isinstance(spatial := getattr(algo, "spatial", None), Demixing) or spatial.n_taps:
        raise ValueError(
            f"method must be {TEXTBOOK}, or a demixing method without taps, such as "
            f'"m-ilrma" or m_ilrma(), but got {getattr(method, "name", method)!r}'
        )
    learner = Recent(dataclasses.replace(algo, n_sources=None), n_sources, reference, plan)
    return Online(learner, n_channels, n_sources)


@program()
def _init(live: Online) -> Stream:
    n_fft = live.learner.plan.n_fft
    shared = jnp.zeros((live.n_sources, live.n_channels, n_fft // 2 + 1), jnp.complex64)
    shared = shared.at[:, live.learner.ref_mic or 0].set(1 / live.n_sources)
    return Stream(
        jnp.zeros((live.n_channels, n_fft), jnp.float32),
        jnp.int32(0),
        jnp.asarray([np.log(DEAD) / 2] * live.n_channels + [-np.log(LOUDEST)], jnp.float32),
        _delayed(shared, live.learner.plan),
        live.learner.init(shared),
    )


@program()
def _push(live: Online, state: Stream, block: Array) -> tuple[Stream, Array]:
    size, _, n_fft, _, cycle = plan = live.learner.plan
    block = jnp.where(abs(block) < LOUDEST, block, 0)
    history = jnp.concatenate([state.history[:, size:], block], 1)
    scaled = history / (level := peak(history))

    # Every frame is learned from at unit power, so that no level can spoil the state.
    frame = spectra_at(scaled, np.zeros(1, np.int32), n_fft)[..., 0]
    amplitude = jnp.sqrt(abs2(frame).mean() + tiny(frame))
    shares = jnp.log(abs2(frame).mean(1) / amplitude**2 + DEAD) / 2
    heard = jnp.append(shares, jnp.log(amplitude) + jnp.log(level))
    is_due = (state.turn % (cycle // 2) == 0) & (history != 0).any(0).reshape(4, -1).any(1).all()
    falls = np.array([CHANNEL_FALL] * live.n_channels + [FALL], np.float32)
    usual = jnp.where(is_due, heard.clip(state.usual - falls, state.usual + RISE), state.usual)
    is_new = is_due & (heard > usual - PAUSE).all()
    frame = small.scaled(frame, 1 / amplitude)
    memory, filters = live.learner.learn(state.memory, frame, is_new)

    # New filters are taken when all their bins are done, and are faded in over the block.
    responses = jnp.where(state.turn == cycle - 1, _delayed(filters, plan), state.responses)
    spectra = small.matvec(jnp.stack([state.responses, responses]), jnp.fft.rfft(scaled)[None])
    old, new = jnp.fft.irfft(spectra, n_fft)[..., -size:] * level
    turn = (state.turn + 1) % cycle
    return Stream(history, turn, usual, responses, memory), old + rise(size)[None] * (new - old)


def _delayed(filters: Filters, plan: StreamPlan) -> Filters:
    turns = np.arange(filters.shape[-1]) * plan.delay / plan.n_fft
    return filters * np.exp(-2j * np.pi * turns).astype(np.complex64)[None, None]
