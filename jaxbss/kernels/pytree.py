"""Frozen dataclasses that JAX can trace, and the loop that carries them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field of a `pytree` that selects the compiled program, such as a size.

    Example:
        >>> @jaxbss.pytree
        ... class Smoothed(jaxbss.SourceModel):
        ...     n_frames: int = jaxbss.static(default=3)
        >>> jax.tree.leaves(Smoothed())
        []
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose numbers and arrays `vmap` and `grad` reach.

    A field is not traced if it is `static`, or holds a string or a function.

    Example:
        >>> @jaxbss.pytree
        ... class Sparse(jaxbss.source.Prior):
        ...     weight: float = 0.1
        >>> jax.tree.leaves(Sparse())
        [0.1]
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, fixed = [], []
        for field in fields:
            value = getattr(node, field.name)
            is_function = callable(value) and any(one is value for one in jax.tree.leaves(value))
            if field.metadata.get("static") or isinstance(value, str) or is_function:
                fixed.append((field.name, value))
            else:
                children.append((jax.tree_util.GetAttrKey(field.name), value))
        return children, (tuple(key.name for key, _ in children), tuple(fixed))

    def unflatten(layout: tuple[Any, ...], children: Any) -> T:
        # Not by `__init__`, whose checks are for a user's values.
        node, (traced, fixed) = object.__new__(cls), layout
        vars(node).update([*fixed, *zip(traced, children, strict=True)])
        return node

    # Not by `register_dataclass`: JAX takes two such classes with the same fields for one
    # structure, and `jit` then now and again runs the other's program.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@pytree
class Label:
    """What a state's arrays mean, where their shapes cannot tell. It adds no leaf."""

    value: Any = static()


def shapes(tree: Any) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]


def iterate(
    step: Callable[[T], T], state: T, n_iter: int, record: Callable[[T], Any] = lambda _: None
) -> tuple[T, Any]:
    """Apply `step` repeatedly. The backward pass keeps each state and recomputes the rest."""

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: T, _: None) -> tuple[T, Any]:
        state = step(state)
        return state, record(state)

    return jax.lax.scan(body, state, length=n_iter)
