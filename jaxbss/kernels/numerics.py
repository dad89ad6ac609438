"""Every floor of the library, scaled to the floating-point type, and exact products."""

import math
import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Inexact, PRNGKeyArray

from jaxbss.kernels.arrays import namespace, stop_gradient
from jaxbss.kernels.backend import once

T = TypeVar("T")
Array = Any  # JAX's or NumPy's: a result is of the same kind


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def power_floor(like: Array) -> float:
    """The least variance of a model whose data has unit power: 1e-8 in float32."""
    return epsilon(like) / 12


def loading(like: Array) -> float:
    """The share of a matrix's trace that, added to its diagonal, outweighs its rounding."""
    return 16 * epsilon(like)


def tiny(like: Array) -> float:
    """A guard for divisions. Its cube is in range, so their derivatives stay finite."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


def ratio(numerator: Float[Array, "*a"], denominator: Float[Array, "*a"]) -> Float[Array, "*a"]:
    """A multiplicative step's ratio. The guard only moves it towards 1, so it still descends."""
    guard = tiny(numerator)
    return (numerator + guard) / (denominator + guard)


def rsqrt(value: Float[Array, "*a"]) -> Float[Array, "*a"]:
    """1/√value, for a value that rounding may have taken to zero or below."""
    return jax.lax.rsqrt(jnp.maximum(value, tiny(value) ** 2))


def raised(base: Float[Array, "*a"], exponent: Any) -> Float[Array, "*a"]:
    """base ** exponent, for a positive base. XLA vectorises roots, exp and log, but not pow."""
    is_root = isinstance(exponent, float) and exponent == 0.5
    return jnp.sqrt(base) if is_root else jnp.exp(exponent * jnp.log(base))


def share(parts: Float[Array, "parts *a"]) -> Float[Array, "parts *a"]:
    """Nonnegative parts scaled to add up to 1; equal shares where all are zero."""
    parts = parts + tiny(parts)
    return parts / total(parts)[None]


def with_sum(parts: Inexact[Array, "parts *a"], whole: Inexact[Array, "*a"]) -> Array:
    """The parts, each with an equal share of what they leave of the whole."""
    return parts + (whole - total(parts))[None] * (1 / len(parts))


def unit(vectors: Float[Array, "*a n"]) -> Float[Array, "*a n"]:
    """Vectors scaled to length 1; zero stays zero."""
    return vectors * (
        1 / namespace(vectors).sqrt((vectors**2).sum(-1, keepdims=True) + tiny(vectors))
    )


def abs2(z: Inexact[Array, "*a"]) -> Float[Array, "*a"]:
    """|z|². JAX's takes no square root, which would spoil its derivative at zero."""
    if isinstance(z, np.ndarray):  # its `abs` is vectorised, and so beats two strided passes
        size = abs(z)
        size *= size
        return size
    return z.real**2 + z.imag**2


def magnitude(z: Inexact[Array, "*a"]) -> Float[Array, "*a"]:
    """|z|, with a finite derivative at zero."""
    return namespace(z).sqrt(abs2(z) + tiny(z))


def peak(z: Inexact[Array, "*a"]) -> Float[Array, ""]:
    """A scale to divide by before squaring; 1 for silence. Callers' results do not depend on it."""
    xp = namespace(z)
    largest = (xp.maximum(abs(z.real), abs(z.imag)) if xp.iscomplexobj(z) else abs(z)).max()
    return stop_gradient(xp.where(largest > jnp.finfo(z.dtype).tiny, largest, 1))


def sounding(X: Inexact[Array, "channels bins frames"]) -> Float[Array, " frames"]:
    """1 for each frame that is not digital silence, at about unit scale; for all, if all are."""
    heard = total(abs2(X)).max(0) > tiny(X) ** 2
    return (heard | ~heard.any()).astype(X.real.dtype)


def zero_unless_finite(z: Inexact[Array, "*a"]) -> Inexact[Array, "*a"]:
    """One bad value silences its whole mixture: traced code has no way to refuse it."""
    if namespace(z) is np:
        return z if np.isfinite(z).all() else np.zeros_like(z)
    return jnp.where(jnp.isfinite((z.real * 0 + z.imag * 0).sum()), z, 0)


def pad_last(x: Array, before: int, after: int) -> Array:
    """Pad the last axis; a negative amount crops."""
    if namespace(x) is np:
        padded = np.zeros((*x.shape[:-1], max(before + x.shape[-1] + after, 0)), x.dtype)
        kept = x[..., max(-before, 0) : max(x.shape[-1] + after, 0)]
        padded[..., max(before, 0) :][..., : kept.shape[-1]] = kept
        return padded
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(before, after, 0)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def total(terms: Iterable[Array]) -> Array:
    """A sum over a short axis, written out so that it fuses with what makes the terms."""
    return reduce(operator.add, terms)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at full precision, which accelerators do not give by default."""
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: Inexact[Array, "*batch m k"], b: Inexact[Array, "*batch k n"]) -> Array:
    """A stack of large products. XLA's complex ones are slow on a CPU, so real ones make them."""
    if namespace(a, b) is np:
        return a @ b
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
    parts = einsum("a...ik,b...kj->ab...ij", *(jnp.stack([z.real, z.imag]) for z in (a, b)))
    return jax.lax.complex(parts[0, 0] - parts[1, 1], parts[0, 1] + parts[1, 0])


def averaged(x: Float[Any, "*shape"], width: int, axis: int = -1) -> Float[Any, "*shape"]:
    """The mean over an odd number of neighbours, mirrored at the ends."""
    xp, length, axis = namespace(x), x.shape[axis], axis % x.ndim
    margins = [(width // 2,) * 2 if one == axis else (0, 0) for one in range(x.ndim)]
    padded, before = xp.pad(x, margins, "symmetric"), (slice(None),) * axis
    return total(padded[*before, k : k + length] for k in range(width)) * (1 / width)


def uniform_rows(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "rows *rest"]:
    """U(0.1, 1) in any type alike. Each row has its own key, so more rows change no earlier one."""

    # jax.random.uniform and split count with 64-bit integers, which accelerators only emulate.
    def keys(key: Array, count: int) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))

    each_value = jax.vmap(keys, (0, None))(keys(key, shape[0]), math.prod(shape[1:]))
    words = jax.random.key_data(each_value)
    fractions = ((words[..., 0] ^ words[..., 1]) >> 9).astype(jnp.float32) * 2.0**-23
    return once(0.1 + 0.9 * fractions).astype(dtype).reshape(shape)


def into_simplex(h: Float[Array, "bases frames"]) -> Float[Array, "bases frames"]:
    """The nearest point with h ≥ 0 and Σh ≤ 1."""
    h = once(h)  # computed twice, an entry could round to less than itself
    above = (h[:, None] >= h[None]).astype(h.dtype)
    shifts = ((above * h[:, None]).sum(0) - 1) / above.sum(0)
    return jnp.maximum(h - jnp.maximum(shifts.max(0, keepdims=True), 0), 0)
