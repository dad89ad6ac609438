"""A spatial model and a source model, joined into one algorithm."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.algorithm.arguments import checked_spectrogram, require_finite_spectrogram, require_key
from jaxbss.algorithm.bound import Bound, Models
from jaxbss.linalg import small
from jaxbss.linalg.pytree import pytree, static
from jaxbss.planning.options import require_count
from jaxbss.source.model import SourceModel
from jaxbss.source.nmf import NMF, NMFState
from jaxbss.spatial.demixing import Demixing
from jaxbss.spatial.model import CovarianceModel, Images
from jaxbss.spatial.whitening import Spectrogram, Whitening, fit_whitening, prepare


class State(NamedTuple):
    """An algorithm's state: an immutable pytree, with nothing of a spectrogram's size in it.

    Its arrays are in the algorithm's own coordinates, and their layout is not public. Read it
    with `Algorithm.images`, `Algorithm.filters` and `Algorithm.factors`.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> isinstance(jaxbss.auxiva().init(X, jax.random.key(0)), jaxbss.State)
        True
    """

    whitening: Whitening
    spatial: Any
    source: Any

    @property
    def models(self) -> Models:
        return self.spatial, self.source


@pytree
class Algorithm:
    """An immutable pytree of options, made by a recipe such as `m_ilrma`.

    Its methods are pure and compiled. `X` is always one mixture's complex spectrogram,
    (channels, bins, frames); `jax.vmap` makes the batch.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> state = algo.step(algo.init(X, jax.random.key(0)), X)
        >>> algo.images(state, X).shape[:3]
        (2, 2, 513)
    """

    spatial: Demixing | CovarianceModel
    source: SourceModel
    name: str = static()
    n_sources: int | None = static()
    start: Callable[[Bound, PRNGKeyArray], Models] = static()

    def init(self, X: Spectrogram, key: PRNGKeyArray) -> State:
        """The first state. `key` is a JAX random key, such as `jax.random.key(0)`."""
        require_finite_spectrogram(X)
        return self._init(X, key)

    @jax.jit
    def init_from(
        self, previous: "Algorithm", state: State, X: Spectrogram, key: PRNGKeyArray
    ) -> State:
        """A first state that carries on from `state`, which belongs to the method `previous`.

        What the two methods share is kept as it is. The rest is fitted to the sources so far.
        """
        require_key(key)
        old, new = previous._resume(state, X), self._bind(state.whitening, X)
        return State(state.whitening, *new.take_over(old, state.models, key))

    @jax.jit
    def step(self, state: State, X: Spectrogram) -> State:
        """One iteration."""
        models = self._resume(state, X).step(state.models)
        return State(state.whitening, *models)

    @jax.jit
    def loss(self, state: State, X: Spectrogram) -> Float[Array, ""]:
        """The objective that `step` lowers, for the mixture scaled to unit power."""
        return self._resume(state, X).loss(state.models)

    def images(
        self, state: State, X: Spectrogram, mics: Sequence[int] | Int[Array, " mics"] | None = None
    ) -> Images:
        """Each source as each microphone hears it: (sources, channels, bins, frames).

        They add up to `X`. Give `mics`, such as `[0]`, to compute only those channels.
        """
        every_mic = range(_count_mics(state))
        return self._images(state, X, _checked_mics(state, every_mic if mics is None else mics))

    def filters(
        self, state: State, X: Spectrogram, ref_mic: int = 0
    ) -> Complex[Array, "sources channels bins"]:
        """A demixing method's filters W, (sources, channels, bins).

        `einsum("nmf,mft->nft", W, X)` gives the sources as `ref_mic` hears them.
        """
        if not isinstance(self.spatial, Demixing):
            raise ValueError(
                f"{self.name} filters each frame differently, so it has no demixing filters: "
                "use images, or a demixing method such as m_ilrma"
            )
        return self._filters(state, X, _checked_mics(state, [ref_mic]))

    def factors(
        self, state: State, *, ref_mic: int = 0
    ) -> tuple[Float[Array, "sources bins bases"], Float[Array, "sources bases frames"]]:
        """An NMF method's basis (sources, bins, bases) and activation (sources, bases, frames).

        Their product models each source's |STFT| ** domain at `ref_mic`, in the input's scale; the
        domain is 2 unless the recipe sets it. A demixing method has one pair per channel.
        """
        if not isinstance(self.source, NMF):
            raise ValueError(f"{self.name} has no NMF factors: use an NMF method such as m_ilrma")
        self._require_own(state)
        rows = state.whitening.inverse[_checked_mics(state, [ref_mic])]
        gain = self.spatial.gains(state.spatial, rows)
        scale = (jnp.sqrt(gain) * state.whitening.level) ** self.source.likelihood.domain
        return (state.source.basis * scale).swapaxes(1, 2), state.source.activation

    @jax.jit
    def _init(self, X: Spectrogram, key: PRNGKeyArray) -> State:
        require_key(key)
        whitening = fit_whitening(checked_spectrogram(X))
        return State(whitening, *self.start(self._bind(whitening, X), key))

    @jax.jit
    def _images(self, state: State, X: Spectrogram, mics: Array) -> Images:
        images = self._resume(state, X).images(state.models, state.whitening.inverse[mics])
        return small.scaled(images, state.whitening.level)

    @jax.jit
    def _filters(self, state: State, X: Spectrogram, mics: Array) -> Array:
        filters = self._resume(state, X).filters(state.spatial, state.whitening.inverse[mics])
        return small.matmul(filters[:, 0], state.whitening.matrix)

    def _resume(self, state: State, X: Spectrogram) -> Bound:
        self._require_fit(state, X)
        return self._bind(state.whitening, X)

    def _require_fit(self, state: State, X: Spectrogram) -> None:
        self._require_own(state)
        matrix = state.whitening.matrix
        if checked_spectrogram(X).shape[:2] != matrix.shape[1:] or X.dtype != matrix.dtype:
            raise ValueError(
                f"the state is for {matrix.dtype} with (channels, bins) = {matrix.shape[1:]}, "
                f"but got {X.dtype} {X.shape}: pass the spectrogram that made it"
            )
        has_factors = isinstance(state.source, NMFState)
        if has_factors and (n_frames := state.source.activation.shape[-1]) != X.shape[-1]:
            raise ValueError(f"the state is for {n_frames} frames, but got {X.shape[-1]}")

    def _require_own(self, state: State) -> None:
        n_mics = _count_mics(state)
        fits = isinstance(state.spatial, self.spatial.state_type)
        if fits and isinstance(self.source, NMF):
            n_models = n_mics if isinstance(self.spatial, Demixing) else self.n_sources or n_mics
            fits = self.source.can_continue(state.source) and len(state.source.basis) == n_models
        if not fits:
            raise ValueError(
                f"the state is not one of {self.name} with these options: convert it with init_from"
            )

    def _bind(self, whitening: Whitening, X: Spectrogram) -> Bound:
        X = checked_spectrogram(X)

        def typed(leaf: Any) -> Any:
            is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, X.real.dtype) if is_real else leaf

        source, n_sources = jax.tree.map(typed, self.source), self.n_sources or len(X)
        return Bound(self.spatial, source, n_sources, whitening, prepare(whitening, X), X)


def _count_mics(state: State) -> int:
    if not isinstance(state, State):
        raise ValueError(
            "expected a State from init or run: it goes before X, and run_with_losses returns "
            "(state, losses)"
        )
    return len(state.whitening.matrix)


def _checked_mics(state: State, mics: Any) -> Int[Array, " mics"]:
    """JAX would clamp a wrong index silently."""
    if isinstance(mics, jax.core.Tracer):
        return mics
    for mic in mics.tolist() if hasattr(mics, "tolist") else mics:
        if not isinstance(mic, jax.Array):
            require_count("a microphone", mic, least=0, most=_count_mics(state) - 1)
    return jnp.asarray(mics, jnp.int32)
