"""Filters are learned on long frames and applied in the time domain, so the latency is short."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.core.recipes import build
from jaxbss.kernels import hermitian, small
from jaxbss.kernels.matrices import bins_first, bins_last, unpacked
from jaxbss.kernels.numerics import abs2, loading, peak, tiny
from jaxbss.kernels.passes import PerSource
from jaxbss.kernels.programs import program
from jaxbss.kernels.pytree import pytree, static
from jaxbss.notes import Keyword, Message
from jaxbss.options import require_reference
from jaxbss.separation.plan import StreamPlan, plan_stream
from jaxbss.separation.reference import HIDDEN, best_microphones
from jaxbss.separation.streaming.recent import Filters, Recent, cut_short
from jaxbss.signal.transform import spectra_at
from jaxbss.signal.windows import rise
from jaxbss.spatial.demixing import Demixing, ip

FORGETTING = 0.99
FIRST_COVARIANCE = 1e-3


class TextbookState(NamedTuple):
    demixing: Filters
    covariances: PerSource
    heard: Float[Array, "sources channels"]  # each one's recent power at each microphone
    microphones: Int[Array, " sources"]


@pytree
class Textbook:
    """Online AuxIVA, the baseline: one step for each frame, on covariances that forget.

    Taniguchi, Ono, Kawamura and Sagayama, "An auxiliary-function approach to online independent
    vector analysis for real-time blind source separation", HSCMA 2014.
    """

    ref_mic: int | None = static()  # None for each source's best
    plan: StreamPlan = static()

    def init(self, first: Filters) -> TextbookState:
        identity = small.identity(jnp.zeros((len(first), *first.shape), jnp.float32))
        matrices = identity[0].astype(first.dtype), FIRST_COVARIANCE * identity
        microphones = jnp.full(len(first), self.ref_mic or 0, jnp.int32)
        return TextbookState(*matrices, jnp.zeros(first.shape[:2], jnp.float32), microphones)

    def learn(
        self, state: TextbookState, frame: Complex[Array, "channels bins"], is_new: Array
    ) -> tuple[TextbookState, Filters]:
        before, heard, microphones = state[:2], state.heard, state.microphones
        demixing, covariances = jax.lax.cond(is_new, lambda: step(*before, frame), lambda: before)
        steering = small.inverse(demixing)[0].swapaxes(0, 1)
        if self.ref_mic is None:
            power = abs2(steering * small.matvec(demixing, frame)[:, None]).sum(-1)
            heard = jnp.where(is_new, FORGETTING * heard + power, heard)
            microphones = best_microphones(heard, microphones, HIDDEN)
        gains = steering[jnp.arange(len(steering), dtype=jnp.int32), microphones]
        filters = cut_short(gains[:, None] * demixing, self.plan)
        return TextbookState(demixing, covariances, heard, microphones), filters


def step(
    demixing: Filters, covariances: PerSource, x: Complex[Array, "channels bins"]
) -> tuple[Filters, PerSource]:
    """For the Laplace model, whose variance is the norm of a source's frame."""
    norms = jnp.sqrt(abs2(small.matvec(demixing, x)).sum(-1) + tiny(x))
    products = hermitian.loaded(hermitian.outer(x.real, x.imag), loading(x), loading(x) ** 2)
    added = products[None] / norms[:, None, None, None]
    covariances = FORGETTING * covariances + (1 - FORGETTING) * added
    return bins_last(ip(bins_first(demixing), unpacked(covariances))), covariances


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
