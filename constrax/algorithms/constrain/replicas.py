"""Data parallelism: replicas that hold the same parameters, and each see part of a batch.

Each replica checks its own part. Whatever then enters the state or the update is averaged over
them, so that they stay identical.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from constrax._core import trees
from constrax._core.types import PyTree

AxisName: TypeAlias = Hashable | Sequence[Hashable]

# No collective can name this axis, so its replicas cannot have averaged their gradients.
_UNNAMED_PMAP = "_internal_pmap_axis_name"


class Replicas(NamedTuple):
    """For each mapped axis, whether the replicas along it train one model."""

    together: dict[Hashable, jax.Array | bool]

    @classmethod
    def find(cls, axis_name: AxisName | None, shared: PyTree, own: PyTree) -> "Replicas":
        """Those along `axis_name`; by default, those that agree on `shared` and not on `own`."""
        if axis_name is not None:
            names = axis_name if isinstance(axis_name, tuple | list) else (axis_name,)
            return cls(dict.fromkeys(names, True))
        together: dict[Hashable, jax.Array | bool] = dict.fromkeys(invariant_axes(shared), True)
        for axis in _device_axes():
            if not _is_typed(axis):
                together[axis] = _agree(shared, axis) & ~_agree(own, axis)
        return cls(together)

    def mean(self, tree: PyTree) -> PyTree:
        """The mean of each leaf over the replicas. Of counters, which agree, it is the greatest."""

        def one(leaf: Any) -> jax.Array:
            is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            for axis, together in self.together.items():
                mean = (jax.lax.pmean if is_float else jax.lax.pmax)(local(leaf, (axis,)), axis)
                leaf = mean if together is True else jnp.where(together, mean, leaf)
            return leaf

        return jax.tree.map(one, tree)

    def joined(self, vector: jax.Array) -> jax.Array:
        """The replicas' vectors end to end. Those of other models are zero."""
        for axis, together in self.together.items():
            is_own = jnp.arange(jax.lax.axis_size(axis)) == jax.lax.axis_index(axis)
            own = jnp.where(is_own[:, None], vector[None], 0).reshape(-1)
            # Unlike that of `all_gather`, the type of a sum says that all replicas hold the same.
            every = jax.lax.psum(own, axis)
            vector = every if together is True else jnp.where(together, every, own)
        return vector


def invariant_axes(tree: PyTree) -> tuple[Hashable, ...]:
    """The axes of `shard_map` along which the type of a tree says that it does not vary."""
    varying = {axis for leaf in jax.tree.leaves(tree) for axis in _varying(leaf)}
    return tuple(axis for axis in _device_axes() if _is_typed(axis) and axis not in varying)


def local(tree: PyTree, axes: Sequence[Hashable]) -> PyTree:
    """Each replica's own copy, for which `shard_map` does not sum gradients over the replicas."""
    typed = [axis for axis in axes if axis in _device_axes() and _is_typed(axis)]

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in typed if axis not in _varying(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def checksum(tree: PyTree) -> jax.Array:
    """A number that tells the batches of replicas apart; 0 where there are no replicas."""
    total = jnp.zeros((), jnp.float32)
    for leaf in (
        trees.find(tree, lambda node: isinstance(node, jax.Array)) if _device_axes() else ()
    ):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        # Weights by place, since the plain sum of one-hot rows is the same for any.
        entries = jnp.nan_to_num(leaf.reshape(-1).astype(jnp.float32), posinf=0, neginf=0)
        total += jnp.sum(entries * jnp.cos(jnp.arange(leaf.size, dtype=jnp.float32)))
    return total


def _device_axes() -> list[Hashable]:
    return [axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis != _UNNAMED_PMAP]


def _varying(leaf: Any) -> frozenset[Hashable]:
    return jax.typeof(leaf).manual_axis_type.varying


def _is_typed(axis: Hashable) -> bool:
    """Whether types tell what varies along an axis. Under `pmap` they do not."""
    return axis in _varying(jax.lax.axis_index(axis))


def _agree(tree: PyTree, axis: Hashable) -> jax.Array:
    number = jnp.nan_to_num(jax.lax.stop_gradient(checksum(tree)))
    return jax.lax.pmax(number, axis) == jax.lax.pmin(number, axis)
