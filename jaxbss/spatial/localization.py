"""Directions of arrival, by steered response power with the phase transform (SRP-PHAT)."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float

from jaxbss import limits
from jaxbss.kernels import small
from jaxbss.kernels.arrays import argmax, as_complex, cuts, in_blocks
from jaxbss.kernels.covariance import Matrices, covariances, filtered
from jaxbss.kernels.lengths import with_shared_frames
from jaxbss.kernels.numerics import abs2, epsilon, matmul, pad_last, peak, tiny, total
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.options import require_count, require_rate
from jaxbss.signal.checks import checked_masks, require_spectrogram
from jaxbss.signal.transform import as_weights, at_unit_peak
from jaxbss.spatial.mixture import audible

SPEED_OF_SOUND = 343.0  # metres a second
WIDEST = 30.0  # metres: beyond it, positions are surely in another unit
EDGE = 8  # frames that may overlap a cut; but at most an eighth of all are left out at each end
MIRRORS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]], np.float32)
REACH = 64  # bins: further off, a Hann window leaks less than rounding
# Flat over a tone's main lobe, and then falling more slowly than what it leaks.
AROUND = 1 / (1 + (np.arange(-REACH, REACH + 1, dtype=np.float32) / 4) ** 4)
CLIMBS = 6  # from the best direction of the grid to the peak beside it
OVERLAP = 4  # frames that count as one independent draw, as at a hop of an eighth
# In standard deviations. The second takes bins as independent, and so is a half too large: in noise
# the best direction has about 3.5.
CHANCE_IN_BIN, CHANCE_IN_SUM = 5.0, 9.0

STEP = math.radians(4.5)  # between the directions that are tried
# Directions in the array's plane are also tried at these lengths, which stand for an array that is
# larger than its positions say.
SIZES = (1.08, 1.16, 1.24)
THIN = 1e-2  # of its length: an array with less width is a line, and with less thickness a plane
SOLID = 0.2  # of its width: a thinner array tells the side of a source, but hardly how far out
SIDE = np.array([-0.706, 0.708, 0], np.float32)  # of two mirror images, that nearer 135° is given

Direction = Float[Array, " 3"]  # along the array's length, width and thickness


def _ring(length: float, height: float) -> Float[np.ndarray, "directions 3"]:
    count = 4 * max(round(min(length, 1) * np.pi / 2 / STEP), 1)
    turns = 2 * np.pi * np.arange(count) / count
    return np.stack([length * np.cos(turns), length * np.sin(turns), np.full(count, height)], 1)


# It holds each direction's mirror images, so that only the sound decides between them.
GRID = np.concatenate(
    [_ring(np.cos(angle), np.sin(angle)) for angle in STEP * np.r_[0:20, -19:0]]
    + [_ring(size, 0) for size in SIZES],
    dtype=np.float32,
)


def locate(
    X: Complex[ArrayLike, "channels bins frames"],
    positions: Float[ArrayLike, "channels 2_or_3"],
    sample_rate: float,
    *,
    masks: Float[ArrayLike, "sources bins frames"] | None = None,
    n_sources: int | None = None,
) -> Float[Array, " sources"]:
    """Each source's azimuth in degrees, from x towards y. Works under `jit`, `vmap` and `grad`.

    It is SRP-PHAT, for sources that are far away against the size of the array: DiBiase, Silverman
    and Brandstein, "Robust localization in reverberant rooms", 2001. The weights are our own:
    onsets count most, since they arrive ahead of their reflections, and bins of mere noise do not
    count against a narrow band. The array may have any shape and tilt, and a source any elevation.
    A level array may be a quarter larger than stated.

    Microphones in one plane cannot tell a source from its mirror image in that plane, which has
    another azimuth unless the plane is level. The result is the one nearer to level. For an upright
    plane, it is the one from 0° to 180° if the plane runs along x, and from 90° to 270° along y.

    A line of microphones, and so any pair, hears only the angle to that line, and is vague near its
    ends. The result is the direction at that angle that is nearest to level, on the same side.

    Args:
        X: the spectrogram, (channels, bins, frames), with every bin from 0 Hz to half the rate.
        positions: of the microphones in metres, (channels, 2) or (channels, 3).
        sample_rate: in hertz.
        masks: (sources, bins, frames), as `Algorithm.masks` gives them: one direction for each.
            That of an empty mask means nothing.
        n_sources: without masks, how many directions to find, strongest first; 1 by default.
            Each is sought in the points that those before it do not explain.

    Returns:
        (sources,), from 0 to 360.

    Raises:
        ValueError: for a wrong shape, a NaN, or positions that cannot be those of an array.

    Example:
        >>> voice = jaxbss.demo_recording().dry[0]
        >>> X = jaxbss.stft(np.stack([voice[2:], voice[:-2]]), n_fft=512)
        >>> jaxbss.locate(X, [[0.043, 0], [-0.043, 0]], 16_000).round().tolist()
        [60.0]
    """
    require_spectrogram(X)
    require_rate(sample_rate)
    positions = _checked_positions(positions, np.shape(X)[0])
    if n_sources is not None:
        require_count("n_sources", n_sources, most=limits.MAX_SOURCES)
    if masks is not None:
        masks = checked_masks(masks, X, count=n_sources)
    X, masks = with_shared_frames(X, masks)
    return _locate(X, positions, sample_rate / SPEED_OF_SOUND, masks, n_sources or 1)


def _checked_positions(positions: ArrayLike, n_channels: int) -> Float[Array, "channels 2_or_3"]:
    places: Any = (jnp if is_traced(positions) else np).asarray(positions, float)
    if places.shape not in ((n_channels, 2), (n_channels, 3)):
        raise ValueError(
            f"expected positions of ({n_channels} channels, 2 or 3), but got {places.shape}: give "
            "one row for each microphone, and transpose those of pyroomacoustics"
        )
    if is_traced(places):
        return places
    if not (np.isfinite(places).all() and 0 < np.ptp(places[:, :2], 0).max() < WIDEST):
        raise ValueError(
            f"positions must be finite, in metres, and differ in x or y by less than {WIDEST:g}"
        )
    return places - places[:1]  # before float32 rounds them


@compiled("n_sources")
def _locate(
    X: Array, positions: Array, samples_per_metre: float, masks: Array | None, n_sources: int
) -> Array:
    X, _, frames = at_unit_peak(X)
    x = X.swapaxes(0, 1)
    power, places = total(abs2(X)), (positions * samples_per_metre).astype(x.real.dtype)
    array = Geometry.of(pad_last(places, 0, 3 - places.shape[1]))
    phases = small.scaled(x, jax.lax.rsqrt(abs2(x) + tiny(x)))
    onsets = power / (power + pad_last(power, 1, -1) + pad_last(power, 2, -2) + tiny(x))
    inner = _inner(frames)[None]
    weights = onsets**2 * inner * _unleaked((power * inner).sum(1))[:, None]
    turns = np.linspace(0, np.pi, len(x), dtype=power.dtype)  # radians a sample

    def directions(weights: Float[Array, "bins sources frames"]) -> Float[Array, "sources 3"]:
        sums = covariances(phases, weights) * ~np.eye(len(X), dtype=bool)[None, None]
        best, counts = _search(array, turns, *jax.lax.stop_gradient((sums, weights)))
        return jax.vmap(partial(_climb, array, turns), (1, 0))(sums * counts[..., None, None], best)

    def fits(found: Float[Array, "sources 3"]) -> Float[Array, "bins sources frames"]:
        """1 for a point that comes from just there."""
        return abs2(filtered(array.steering(turns, found).conj().mT, phases)) / len(X) ** 2

    def find_next(left: Array, _: None) -> tuple[Array, Array]:
        found = directions(left[:, None])
        # Reflections blur a source's points, so those that only roughly fit must go too.
        return left * (1 - fits(found)[:, 0] ** 2) ** 2, found[0]

    if masks is None:
        found = jax.lax.scan(find_next, jax.lax.stop_gradient(weights), length=n_sources)[1]
        masks = jax.nn.one_hot(argmax(fits(found), 1), n_sources, axis=0)
    masks = jax.vmap(lambda mask: mask / peak(mask))(as_weights(masks, power))
    return jax.vmap(array.azimuth)(directions(weights[:, None] * masks.swapaxes(0, 1)))


def _inner(frames: Float[Array, " frames"]) -> Bool[Array, " frames"]:
    """Not the frames at the ends: a cut is a click that reaches all microphones at once."""
    before, count = jnp.cumsum(frames) - frames, frames.sum()
    return jnp.minimum(before, count - 1 - before) >= jnp.minimum(count // EDGE, EDGE)


def _unleaked(power: Float[Array, " bins"]) -> Float[Array, " bins"]:
    """Each bin's share of the power around it. What a tone leaks has the phases of another bin."""
    power = jax.lax.stop_gradient(power)
    starts = np.arange(len(power), dtype=np.int32)
    around = matmul(cuts(pad_last(power, REACH, REACH), starts, len(AROUND)), AROUND)
    return audible(power) * power / (around + tiny(power) ** 2)


class Geometry(NamedTuple):
    """What an array can hear of a direction, and which direction stands for the rest.

    A plane hears only a direction's first two parts, and a line only the first.
    """

    places: Float[Array, "channels 3"]  # on its own axes
    axes: Float[Array, "3 3"]  # as rows
    extents: Float[Array, " 3"]  # along them, over the first

    @classmethod
    def of(cls, positions: Float[Array, "channels 3"]) -> "Geometry":
        places = positions - positions.mean(0, keepdims=True)
        fixed = jax.lax.stop_gradient(places)
        spreads, vectors = jnp.linalg.eigh(matmul(fixed.T, fixed))
        axes, extents = vectors.T[::-1], jnp.sqrt(abs(spreads[::-1] / spreads[-1]))
        return cls(matmul(places, axes.T), axes, extents)

    @property
    def is_heard(self) -> Bool[Array, " 3"]:
        _, width, thickness = self.extents
        return jnp.stack([True, width > THIN, thickness > jnp.maximum(SOLID * width, THIN)])

    def steering(self, turns: Any, towards: Float[Any, "n 3"]) -> Complex[Array, "bins channels n"]:
        angles = turns[:, None, None] * matmul(self.places, towards.T)[None]
        return as_complex(jnp.cos(angles), jnp.sin(angles))

    def response(self, towards: Float[Any, "n 3"], turns: Any, sums: Matrices) -> Array:
        """The steered power aᴴRa, (bins, sources, n)."""
        a = self.steering(turns, towards)
        return (filtered(sums, a) * a.conj()[:, None]).real.sum(2)

    def completed(self, direction: Direction) -> Direction:
        """With the parts that are not heard set to give length 1, as near to level as can be."""
        heard = jnp.where(self.is_heard, direction, 0)
        left = _root(1 - (heard**2).sum())
        # The vertical and the preferred side, as far as the array does not hear them.
        up = jnp.where(self.is_heard, 0, self.axes[:, 2])
        side = jnp.where(self.is_heard, 0, matmul(self.axes, SIDE))
        height, tilt = (heard * self.axes[:, 2]).sum(), _root((up**2).sum())

        across = jnp.stack([0, up[2], -up[1]]) / tilt
        drop = jnp.clip(height / tilt, -left, left)
        across *= _sign((across * side).sum())
        off_line = across * _root(left**2 - drop**2) - drop * up / tilt

        leaning = jnp.where(tilt > THIN, -height * up[2], side[2])
        leaning = jnp.where(self.extents[2] > THIN, direction[2], leaning)
        off_plane = jnp.where(self.is_heard, 0, _sign(leaning) * left)
        return heard + jnp.where(self.is_heard[1], off_plane, off_line)

    def azimuth(self, direction: Direction) -> Float[Array, ""]:
        x, y, _ = matmul(direction, self.axes)
        return (jnp.degrees(jnp.arctan2(y, x + tiny(x))) + 360) % 360


def _root(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, tiny(square)))


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def _search(
    array: Geometry, turns: Any, sums: Matrices, weights: Float[Array, "bins sources frames"]
) -> tuple[Float[Array, "sources 3"], Float[Array, "bins sources"]]:
    """Each source's best direction on the grid, and how much each bin counts.

    The phase transform makes noise as loud as a tone. So the bins that are each no more coherent
    than chance count only if together they point somewhere.
    """
    n_pairs, energy = math.comb(sums.shape[-1], 2), abs2(sums).sum((2, 3))
    whole = weights.sum(2) + tiny(weights)
    coherence = jnp.minimum(energy / (2 * n_pairs * whole**2), 1 - epsilon(energy))
    n_frames = 1 / (OVERLAP * ((weights / whole[..., None]) ** 2).sum(2) + tiny(weights))
    evidence = -n_frames * jnp.log1p(-coherence)
    # In noise it is gamma distributed, so its cube root is near normal (Wilson and Hilferty 1931).
    is_faint = evidence ** (1 / 3) < 1 + CHANCE_IN_BIN / (3 * n_pairs**0.5)

    size = sums.shape[1] * sums.shape[2] * len(GRID)
    srp = in_blocks(partial(array.response, GRID), size, turns, sums)
    clear, faint = ((srp * part[..., None]).sum(0) for part in (~is_faint, is_faint))
    spread = jnp.sqrt((energy * is_faint).sum(0))
    counts = (faint.max(1) > CHANCE_IN_SUM * spread) | is_faint.all(0)
    best = jnp.asarray(GRID, energy.dtype)[argmax(clear + counts[:, None] * faint, 1)]
    return best, (counts[None] | ~is_faint).astype(energy.dtype)


def _climb(
    array: Geometry, turns: Any, sums: Complex[Array, "bins channels channels"], start: Direction
) -> Direction:
    """To the top of a parabola along each axis that is heard, time after time.

    The grid is too coarse to tell mirror images in a thin array apart, so it starts from each.
    """
    steps = STEP / 2 / jnp.maximum(array.extents, 0.1)
    offsets = jnp.concatenate([-jnp.diag(steps), jnp.zeros_like(steps)[None], jnp.diag(steps)])

    def climb(direction: Direction, _: None) -> tuple[Direction, Array]:
        # At the peak, the last step alone has the peak's derivative.
        direction = jax.lax.stop_gradient(direction)
        srp = array.response(direction[None] + offsets, turns, sums[:, None]).sum((0, 1))
        before, top, after = jnp.split(srp, [3, 4])
        shift = (after - before) / (2 * jnp.maximum(2 * top - before - after, tiny(srp)))
        return array.completed(direction + steps * shift.clip(-0.5, 0.5) * array.is_heard), top[0]

    starts = jax.vmap(array.completed)(start[None] * MIRRORS)
    ends, heights = jax.lax.scan(jax.vmap(climb), starts, length=CLIMBS)
    return ends[argmax(heights[-1])]
