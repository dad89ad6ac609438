"""A spatial model and a source model, joined into one algorithm."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.core import starts
from jaxbss.core.padding import at_any_length
from jaxbss.core.starts import Models
from jaxbss.kernels import matrices
from jaxbss.kernels.backend import by_source
from jaxbss.kernels.numerics import share, tiny
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.kernels.pytree import pytree, shapes, static
from jaxbss.kernels.small import scaled
from jaxbss.observation import Observation
from jaxbss.options import require_count
from jaxbss.signal.checks import checked_masks, require_spectrogram
from jaxbss.signal.transform import Spectrogram, checked_spectrogram
from jaxbss.source.model import SourceModel
from jaxbss.source.priors import MinimumVolume, lasting_units
from jaxbss.spatial.mixture import Mixture, Whitening, fit_whitening, no_whitening, prepare
from jaxbss.spatial.model import Images, Masks, SpatialModel


class State(NamedTuple):
    """An algorithm's state: an immutable pytree, with nothing of a spectrogram's size in it.

    Its arrays are in the algorithm's own coordinates: read it with `Algorithm.images`,
    `masks`, `filters`, `demixing` and `factors`, and store it with `save`. What its fields hold is
    not public, but for `spatial` and `source` where the model is your own.
    The order of its leaves is kept, so that a stored list of them still loads.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> isinstance(jaxbss.auxiva().init(X, jax.random.key(0)), jaxbss.State)
        True
    """

    whitening: Any
    spatial: Any
    source: Any

    @property
    def models(self) -> Models:
        return self.spatial, self.source


@pytree
class Algorithm:
    """An immutable pytree of options, made by `combine` or by a recipe such as `m_ilrma`.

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
    start: str = static()

    def init(
        self,
        X: Spectrogram,
        key: PRNGKeyArray,
        *,
        demixing: Complex[Array, "bins sources channels"] | None = None,
        basis: Float[Array, "sources bins bases"] | None = None,
        activation: Float[Array, "sources bases frames"] | None = None,
        masks: Float[Array, "sources #bins frames"] | None = None,
    ) -> State:
        """The first state. What you give takes the place of that part of the recipe's start.

        Args:
            X: the mixture's spectrogram.
            key: a JAX random key, such as `jax.random.key(0)`.
            demixing: D of y = Dx, (bins, sources, channels), or Q of the jointly diagonal model.
                Other models are fitted to the sources that it gives.
            basis: an NMF's W, as `factors` gives it: (sources, bins, bases).
            activation: its H, (sources, bases, frames).
            masks: in place of `demixing`, each source's share of each point, as `masks` gives it.
        """
        require_spectrogram(X)
        if masks is not None:
            if demixing is not None:
                raise ValueError("give demixing or masks, not both: each sets the spatial model")
            masks = checked_masks(masks, X, count=self.n_sources or len(X))
        factors = _checked_start("basis", basis), _checked_start("activation", activation)
        return self._init(X, key, _checked_start("demixing", demixing), *factors, masks)

    @at_any_length(always=True)
    def init_from(
        self, previous: "Algorithm", state: State, X: Spectrogram, key: PRNGKeyArray
    ) -> State:
        """A first state that carries on from `state`, which belongs to the method `previous`.

        What the two methods share is kept as it is. The rest is fitted to the sources so far.
        """
        _require_key(key)
        previous, models, its_mixture = previous._resumed(state, X)
        is_alike = self.spatial.whitened == previous.spatial.whitened
        algo, mixture = self.bound(state.whitening if is_alike else self._whitening(X), X)
        models = starts.take_over(algo, mixture, previous, models, its_mixture, key)
        return State(mixture.whitening, *models)

    @at_any_length()
    def step(self, state: State, X: Spectrogram | Mixture) -> State:
        """One iteration: the source model's update, and then the spatial model's step.

        Its gradient keeps the state and recomputes the rest, so a loop needs little memory.
        """

        @partial(jax.checkpoint, prevent_cse=not isinstance(X, Mixture))
        def stepped(algo: Algorithm, state: State, X: Spectrogram | Mixture) -> Models:
            algo, models, mixture = algo._resumed(state, X)
            return algo.advance(mixture, models)

        return State(checked_state(self, state).whitening, *stepped(self, state, X))

    @at_any_length()
    def loss(self, state: State, X: Spectrogram | Mixture) -> Float[Array, ""]:
        """The objective that `step` lowers, for the mixture scaled to unit power."""
        algo, (spatial, source), mixture = self._resumed(state, X)
        observed = algo.spatial.observe(spatial, mixture)
        likelihood = algo.spatial.loss(spatial, mixture, algo._variances(source, observed))
        jacobian = mixture.support.sum(mixture.whitening.log_det[:, None])
        return likelihood - jacobian + algo.source.penalty(source, observed)

    @compiled()
    def prepare(self, state: State, X: Spectrogram) -> Mixture:
        """What every iteration would compute anew. `step`, `loss` and `run` take it for `X`."""
        return self._resumed(state, X)[2]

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
        algo, models, mixture = self._resumed(state, X)
        heard = dataclasses.replace(mixture, X=mixture.heard)
        return algo.spatial.masks(models[0], heard, algo.variances(mixture, models))

    def filters(
        self, state: State, X: Spectrogram, ref_mic: int = 0
    ) -> Complex[Array, "sources channels bins"]:
        """A demixing method's filters W, (sources, channels, bins).

        `einsum("nmf,mft->nft", W, X)` gives the sources as `ref_mic` hears them.
        """
        if not hasattr(self.spatial, "filters"):
            raise ValueError(
                f"{type(self.spatial).__name__} gives no demixing filters: use images, or a "
                "demixing method such as m_ilrma"
            )
        return self._filters(state, X, _checked_mics(state, [ref_mic]))

    def demixing(self, state: State) -> Complex[Array, "bins outputs channels"]:
        """D of y = Dx, or Q, as `init` and an update rule take it: with no scale restored."""
        count_mics(state)
        if (
            not hasattr(self.spatial, "matrix")
            or type(state.spatial) is not self.spatial.state_type
        ):
            raise ValueError(f"{self.name} has no demixing matrix in this state: use images")
        return matrices.matmul(self.spatial.matrix(state.spatial), state.whitening.forth)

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
        if not isinstance(state.spatial, self.spatial.state_type):
            raise ValueError(f"the state is not one of {self.name}: convert it with init_from")
        gain = self.spatial.gains(state.spatial, state.whitening.back[:, mics])
        n_sources = self.n_sources or count_mics(state)
        if self.spatial.whitened and not self.spatial.determined and len(gain) != n_sources:
            raise ValueError(f"the state has {len(gain)} sources: pass the recipe that made it")
        return self.source.factors(state.source, jnp.sqrt(gain) * state.whitening.level)

    def advance(self, mixture: Mixture, models: Models) -> Models:
        spatial, source = models
        observed = self.spatial.observe(spatial, mixture)
        source = self.source.update(source, observed)
        return self.spatial.step(spatial, mixture, self._variances(source, observed)), source

    def variances(self, mixture: Mixture, models: Models) -> Planes:
        return self._variances(models[1], self.spatial.observe(models[0], mixture))

    def heard(self, mixture: Mixture, models: Models, rows: Array) -> Images:
        # The images, without stand-ins, in the channels that `rows` make of the model's own.
        wanted = dataclasses.replace(mixture, X=mixture.heard, rows=rows)
        images = self.spatial.images(models[0], wanted, self.variances(mixture, models))
        if self.spatial.whitened:
            return images
        if images.shape != (shape := (mixture.n_sources, *mixture.X.shape)):
            raise ValueError(
                f"{type(self.spatial).__name__}.images must be (sources, channels, bins, frames) = "
                f"{shape}, not {images.shape}"
            )
        return jax.vmap(partial(matrices.apply, rows))(images)

    def _variances(self, state: Any, observed: Observation) -> Planes:
        """A user's model may give a list, and zeros where there is silence."""
        variances = jnp.asarray(self.source.variances(state, observed), observed.power.dtype)
        n_sources, _, n_frames = shape = observed.power.shape
        if variances.shape not in (shape, (n_sources, 1, n_frames)):
            raise ValueError(
                f"{type(self.source).__name__}.variances must be (sources, bins or 1, frames) = "
                f"{shape}, not {variances.shape}"
            )
        return _floored(variances)

    @at_any_length(always=True)
    def _init(
        self,
        X: Spectrogram,
        key: PRNGKeyArray,
        demixing: Array | None,
        basis: Array | None,
        activation: Array | None,
        masks: Array | None,
    ) -> State:
        _require_key(key)
        algo, mixture = self.bound(self._whitening(X), X)
        if demixing is not None:
            models = starts.from_matrix(algo, demixing, mixture, key)
        elif masks is not None:
            masks = jnp.broadcast_to(masks, (*masks.shape[:2], X.shape[-1])).astype(X.real.dtype)
            models = starts.from_masks(algo, share(masks), mixture, key)
        else:
            models = starts.STARTS[self.start](algo, mixture, key)
        if basis is not None or activation is not None:
            models = starts.with_factors(algo, models[0], basis, activation, mixture, key)
        return State(mixture.whitening, *models)

    @at_any_length(gives_frames=True)
    def _images(self, state: State, X: Spectrogram, mics: Array) -> Images:
        algo, models, mixture = self._resumed(state, X)
        images = algo.heard(mixture, models, state.whitening.back[:, mics])
        return scaled(images, state.whitening.level)

    @at_any_length()
    def _filters(self, state: State, X: Spectrogram, mics: Array) -> Array:
        algo: Any = self
        algo, (spatial, _), mixture = algo._resumed(state, X)
        wanted = dataclasses.replace(mixture, rows=state.whitening.back[:, mics])
        filters = algo.spatial.filters(spatial, wanted)
        return matrices.matmul(filters, state.whitening.forth[None])[:, :, 0].mT

    def _whitening(self, X: Spectrogram) -> Whitening:
        return (fit_whitening if self.spatial.whitened else no_whitening)(checked_spectrogram(X))

    def bound(self, whitening: Whitening, X: Spectrogram) -> tuple["Algorithm", Mixture]:
        # The algorithm with its real options in the mixture's type, and the mixture prepared.
        mixture = prepare(whitening, checked_spectrogram(X), self.n_sources or len(X))
        return _typed(self, X), self.spatial.prepare(mixture)

    def _resumed(self, state: State, X: Any) -> tuple["Algorithm", Models, Mixture]:
        """As `bound`, but refuse a state that another method, or another spectrogram, made."""
        state = checked_state(self, state)
        given = X.X if isinstance(X, Mixture) else checked_spectrogram(X)
        matrix = state.whitening.matrix
        if given.shape[:2] != matrix.shape[1:] or given.dtype != matrix.dtype:
            raise ValueError(
                f"the state is for {matrix.dtype} with (channels, bins) = {matrix.shape[1:]}, "
                f"but got {given.dtype} {given.shape}: pass the spectrogram that made it"
            )
        if isinstance(X, Mixture):  # `prepare` has checked the rest
            return _typed(self, given), state.models, X
        algo, mixture = self.bound(state.whitening, X)
        made = shapes(jax.eval_shape(algo.spatial.init, mixture, jax.random.key(0)))
        reason: Any = f"its spatial part has the shapes {shapes(state.spatial)[1]}, not {made[1]}"
        if shapes(state.spatial) == made:
            observed = algo.spatial.observe(state.spatial, mixture)
            reason = algo.source.mismatch(state.source, observed)
        if reason:
            raise ValueError(
                f"the state is not one of {self.name} with these options, as {reason}: pass the "
                "recipe and spectrogram that made it, or convert it with init_from"
            )
        return algo, state.models, mixture


@by_source
def _floored(variance: Array) -> Array:
    """One that is negative by more than rounding is a fault, which must show."""
    return jnp.where(variance < -1e-3, jnp.nan, jnp.maximum(variance, tiny(variance)))


def _typed(algo: Algorithm, X: Spectrogram) -> Algorithm:
    def typed(leaf: Any) -> Any:
        for kind, dtype in ((jnp.floating, X.real.dtype), (jnp.complexfloating, X.dtype)):
            if jnp.issubdtype(jnp.result_type(leaf), kind):
                return jnp.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(typed, algo)


def checked_state(algo: Algorithm, state: State) -> State:
    """In today's layout. `jax.tree.unflatten` opens a list of leaves too, so `load` is not enough.

    The first such lists had the minimum-volume prior's fixed weight alone.
    """
    count_mics(state)
    has_prior = isinstance(getattr(algo.source, "prior", None), MinimumVolume)
    if not has_prior or np.ndim(getattr(state.source, "unit_weight", 0)) != 1:
        return state
    units = lasting_units(state.source.unit_weight)
    return state._replace(source=state.source._replace(unit_weight=units))


def _checked_start(name: str, values: Any) -> Any:
    if values is None or is_traced(values):
        return values
    values = np.asarray(values)
    if values.ndim != 3:
        raise ValueError(f"{name} must have three axes, but has the shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but holds a NaN or an infinite value")
    if name != "demixing" and (values.dtype.kind == "c" or (values < 0).any()):
        raise ValueError(f"{name} must be real and nonnegative")
    return values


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
