"""The roots that the minimum-volume step needs."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.backend import once
from jaxbss.kernels.numerics import tiny
from jaxbss.kernels.pytree import iterate

Coefficient = Float[Array, "*shape"]

NEWTON_STEPS = 8  # enough for float64, on coefficients over 20 orders of magnitude
THIRD_TERM = 0.2  # octaves: the term that a guess leaves out moves the root by up to 0.55
MEAN_SAG = 0.043  # half the largest gap between log₂(1 + m) and m


def general_root(a: Coefficient, b: Coefficient, c: Coefficient, order: ArrayLike) -> Coefficient:
    """The positive root of ar + b − c/rᵒʳᵈᵉʳ, for order ≥ 1, a ≥ 0, c > 0, and b > 0 where a = 0.

    In log r, the logarithm of the positive terms over the negative is convex or concave, with a
    slope of at least 1. So Newton's method converges from anywhere.
    """
    terms = a, jnp.maximum(b, 0), jnp.maximum(-b, 0), c
    log_a, above, below, log_c = (jnp.log(term + tiny(c) ** 2) for term in terms)

    def newton(t: Coefficient) -> Coefficient:
        rising, falling = log_a + t, log_c - order * t
        slope = jax.nn.sigmoid(rising - above) + order * jax.nn.sigmoid(falling - below)
        return t - (jnp.logaddexp(rising, above) - jnp.logaddexp(falling, below)) / slope

    return jnp.exp(iterate(newton, jnp.zeros_like(c), NEWTON_STEPS)[0])


@jax.custom_jvp
def positive_root(a: Coefficient, b: Coefficient, c: Coefficient) -> Coefficient:
    """The largest root of ar³ + br² − c, for a ≥ 0 and c ≥ 0, with b > 0 wherever a = 0.

    Any two of the three terms give a root, and the deciding pair's is a guess within 25%. Halley's
    method on the cubic over r then gains digits about fourfold a step. Cardano's formula would
    cancel badly for small a, and `general_root` costs several times as much.
    """
    log_a, log_b, log_c = _rough_log2(a), _rough_log2(abs(b)), _rough_log2(c)
    without_b = (log_c - log_a) * (1 / 3)
    log_guess = jnp.where(
        b > 0,
        jnp.minimum(without_b, (log_c - log_b) * 0.5) - THIRD_TERM,
        jnp.maximum(without_b, log_b - log_a) + THIRD_TERM,
    )
    guess = _rough_exp2(log_guess)
    # In units of the guess all three coefficients are about 1 at most, so nothing overflows.
    size = a * guess + abs(b)
    scale = 1 / size
    cubic, square, constant = a * guess * scale, b * scale, c / (size * guess * guess)
    root = jnp.ones_like(guess)
    for _ in range(3 if guess.dtype == jnp.float64 else 2):
        third, second = cubic * root**3, square * root**2
        value, slope = third + second - constant, 2 * third + second + constant
        root -= root * value * slope / (slope * slope - value * (third - constant))
    return once(jnp.where((c == 0) & (b >= 0), 0, guess * root))


@positive_root.defjvp
def _implicit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, c), (da, db, dc) = primals, tangents
    root = positive_root(a, b, c)
    slope = (3 * a * root + 2 * b) * root
    return root, (dc - (da * root + db) * root**2) * (1 / jnp.where(slope > 0, slope, jnp.inf))


def _rough_log2(x: Coefficient) -> Coefficient:
    """Within 0.05: read as an integer, a float is its exponent and then a linear mantissa."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    return bits.astype(x.dtype) * 2.0**-info.nmant - (info.maxexp - 1 - MEAN_SAG)


def _rough_exp2(x: Coefficient) -> Coefficient:
    info = jnp.finfo(x.dtype)
    bits = (x + (info.maxexp - 1 - MEAN_SAG)) * 2.0**info.nmant
    return jax.lax.bitcast_convert_type(bits.astype(f"int{info.bits}"), x.dtype)
