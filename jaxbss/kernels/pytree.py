"""Frozen dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that selects the compiled program, such as a size or a name."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` an immutable pytree whose leaves are its fields that are not `static`.

    Not by `register_dataclass`: JAX takes two such classes with the same fields for one structure,
    and `jit` then now and again runs the other's program.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(values: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip([*fixed, *traced], [*values, *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@pytree
class Label:
    """What a state's arrays mean, where their shapes cannot tell. It adds no leaf."""

    value: Any = static()
