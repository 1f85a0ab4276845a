"""The base of sets, proximal terms and constraint families: frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declares a field that belongs to the tree's structure instead of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Makes every subclass a frozen dataclass and registers it with JAX.

    JAX rebuilds a node around tracers and placeholders, so arguments are checked in the factory
    functions and never in a constructor.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _register(cls: Any) -> None:
    """Makes a dataclass a pytree whose structure equals that of no other class.

    After `jax.tree_util.register_dataclass`, classes with like fields have equal structures, and
    `jit` now and then runs the program of one on the other: an ℓ2 ball's for an ℓ1 ball.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in traced], tuple(getattr(node, n) for n in fixed)

    def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
        return cls(**dict(zip(fixed + traced, (*settings, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
