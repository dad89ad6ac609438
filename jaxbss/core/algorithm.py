"""A spatial model and a source model, joined into one algorithm."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.core.bound import Bound, Models, bind
from jaxbss.core.padding import at_any_length
from jaxbss.kernels import small
from jaxbss.kernels.pytree import pytree, static
from jaxbss.observation import Observation, Support
from jaxbss.options import require_count
from jaxbss.signal.transform import checked_spectrogram, require_spectrogram
from jaxbss.source.model import SourceModel
from jaxbss.spatial.model import Images, Masks, SpatialModel
from jaxbss.spatial.whitening import Spectrogram, Whitening, fit_whitening


class State(NamedTuple):
    """An algorithm's state: an immutable pytree, with nothing of a spectrogram's size in it.

    Its arrays are in the algorithm's own coordinates: read it with `Algorithm.images`,
    `masks`, `filters` and `factors`, and store it with `save`. What its fields hold is not public.
    The order of its leaves is kept, so that a stored list of them still loads.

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

    spatial: SpatialModel
    source: SourceModel
    name: str = static()
    n_sources: int | None = static()
    start: Callable[[Bound, PRNGKeyArray], Models] = static()

    def init(self, X: Spectrogram, key: PRNGKeyArray) -> State:
        """The first state. `key` is a JAX random key, such as `jax.random.key(0)`."""
        require_spectrogram(X)
        return self._init(X, key)

    @at_any_length(always=True)
    def init_from(
        self, previous: "Algorithm", state: State, X: Spectrogram, key: PRNGKeyArray
    ) -> State:
        """A first state that carries on from `state`, which belongs to the method `previous`.

        What the two methods share is kept as it is. The rest is fitted to the sources so far.
        """
        _require_key(key)
        old, new = resume(previous, state, X), bind(self, state.whitening, X)
        return State(state.whitening, *new.take_over(old, state.models, key))

    @at_any_length()
    def step(self, state: State, X: Spectrogram) -> State:
        """One iteration."""
        models = resume(self, state, X).step(state.models)
        return State(state.whitening, *models)

    @at_any_length()
    def loss(self, state: State, X: Spectrogram) -> Float[Array, ""]:
        """The objective that `step` lowers, for the mixture scaled to unit power."""
        return resume(self, state, X).loss(state.models)

    def images(
        self, state: State, X: Spectrogram, mics: Sequence[int] | Int[Array, " mics"] | None = None
    ) -> Images:
        """Each source as each microphone hears it: (sources, channels, bins, frames).

        They add up to `X`, less the reverberation that taps remove. Give `mics`, such as `[0]`,
        to compute only those channels.
        """
        every_mic = range(count_mics(state))
        return self._images(state, X, _checked_mics(state, every_mic if mics is None else mics))

    @at_any_length(gives_frames=True)
    def masks(self, state: State, X: Spectrogram) -> Masks:
        """Each source's share of each point: (sources, bins, frames), adding up to 1.

        They are `cacgmm`'s posteriors, and for other methods the shares of the images' power over
        all microphones. `beamform` and `locate` take them.
        """
        return resume(self, state, X).masks(state.models)

    def filters(
        self, state: State, X: Spectrogram, ref_mic: int = 0
    ) -> Complex[Array, "sources channels bins"]:
        """A demixing method's filters W, (sources, channels, bins).

        `einsum("nmf,mft->nft", W, X)` gives the sources as `ref_mic` hears them.
        """
        if not hasattr(self.spatial, "filters"):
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
        if not hasattr(self.source, "factors"):
            raise ValueError(f"{self.name} has no NMF factors: use an NMF method such as m_ilrma")
        mics = _checked_mics(state, [ref_mic])
        _require_spatial(self, state)
        spatial: Any = self.spatial
        gain = spatial.gains(state.spatial, state.whitening.inverse[mics])
        if not self.spatial.determined and len(gain) != (self.n_sources or count_mics(state)):
            raise ValueError(f"the state has {len(gain)} sources: pass the recipe that made it")
        return self.source.factors(state.source, jnp.sqrt(gain) * state.whitening.level)

    @at_any_length(always=True)
    def _init(self, X: Spectrogram, key: PRNGKeyArray) -> State:
        _require_key(key)
        whitening = fit_whitening(checked_spectrogram(X))
        return State(whitening, *self.start(bind(self, whitening, X), key))

    @at_any_length(gives_frames=True)
    def _images(self, state: State, X: Spectrogram, mics: Array) -> Images:
        images = resume(self, state, X).images(state.models, state.whitening.inverse[mics])
        return small.scaled(images, state.whitening.level)

    @at_any_length()
    def _filters(self, state: State, X: Spectrogram, mics: Array) -> Array:
        bound, rows = resume(self, state, X), state.whitening.inverse[mics]
        spatial: Any = bound.spatial
        filters = spatial.filters(state.spatial, bound.mixture, rows, bound.n_sources)
        return small.matmul(filters[:, 0], state.whitening.matrix)


def resume(algo: Algorithm, state: State, X: Spectrogram) -> Bound:
    require_fit(algo, state, X)
    return bind(algo, state.whitening, X)


def require_fit(algo: Algorithm, state: State, X: Spectrogram) -> None:
    """Refuse a state that another method, or another spectrogram, made."""
    n_mics = count_mics(state)
    matrix = state.whitening.matrix
    _require_spatial(algo, state)
    if checked_spectrogram(X).shape[:2] != matrix.shape[1:] or X.dtype != matrix.dtype:
        raise ValueError(
            f"the state is for {matrix.dtype} with (channels, bins) = {matrix.shape[1:]}, "
            f"but got {X.dtype} {X.shape}: pass the spectrogram that made it"
        )
    power = X[0].real
    n_models = n_mics if algo.spatial.determined else algo.n_sources or n_mics
    observed = Observation.of_power([power] * n_models, Support(power[:, 0], power[0]), n_mics)
    if reason := algo.source.mismatch(state.source, observed):
        raise ValueError(
            f"the state is not one of {algo.name} with these options, as {reason}: pass the "
            "recipe and spectrogram that made it, or convert it with init_from"
        )


def _require_spatial(algo: Algorithm, state: State) -> None:
    if not algo.spatial.can_continue(state.spatial):
        raise ValueError(
            f"the state is not one of {algo.name} with these options: convert it with init_from"
        )


def count_mics(state: State) -> int:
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
            require_count("a microphone", mic, least=0, most=count_mics(state) - 1)
    return jnp.asarray(mics, jnp.int32)


def _require_key(key: Any) -> None:
    dtype = getattr(key, "dtype", np.dtype(object))
    is_raw_key = dtype == np.uint32 and key.ndim == 1
    if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or is_raw_key):
        raise ValueError("expected a random key, not a seed: write jax.random.key(seed)")
