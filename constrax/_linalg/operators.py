"""Linear operators behind one interface, whether they are stored or known only by products."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core.draws import Draws
from constrax._core.node import Node, static

LinearMap = Callable[[jax.Array], jax.Array]

# The mean of this many squared random products is within a factor of two or so of its expectation.
_PROBES = 8
_PROBE_SEED = np.array([3, 4], np.uint32)
# `tabulate` makes at most so many products at once, with at most so many numbers between them.
_MAX_BATCH = 128
_BATCH_ENTRIES = 2**22


class Operator(Node):
    """A matrix A of shape (`out_size`, `in_size`). Results take the dtype of the vector."""

    out_size: int = static()
    in_size: int = static()

    def matvec(self, x: jax.Array) -> jax.Array:
        """A x."""
        raise NotImplementedError

    def rmatvec(self, y: jax.Array) -> jax.Array:
        """Aᵀ y."""
        like = jax.ShapeDtypeStruct((self.in_size,), y.dtype)
        return jax.linear_transpose(self.matvec, like)(y)[0]

    def map(self, fn: Callable[[jax.Array], jax.Array]) -> "Operator":
        """A stored operator with `fn` applied to each entry. `fn(0)` must be 0."""
        raise NotImplementedError

    def row_norms(self, scales: jax.Array) -> jax.Array:
        """The Euclidean norms of the rows of A diag(scales)."""
        return jnp.sqrt(self.map(jnp.square).matvec(scales**2))

    def column_norms(self, scales: jax.Array) -> jax.Array:
        """The Euclidean norms of the columns of diag(scales) A."""
        return jnp.sqrt(self.map(jnp.square).rmatvec(scales**2))

    def diagonal(self) -> jax.Array:
        """The diagonal of a stored square operator."""
        raise NotImplementedError

    def dense(self) -> jax.Array:
        """The entries of a dense or diagonal operator, or of a stack of those."""
        raise NotImplementedError

    def gram(self, weights: jax.Array) -> jax.Array:
        """Aᵀ diag(weights) A as a dense matrix."""
        raise NotImplementedError


class Diagonal(Operator):
    """A diagonal matrix."""

    entries: jax.Array

    @classmethod
    def identity(cls, like: jax.Array) -> "Diagonal":
        return cls(like.size, like.size, jnp.ones_like(like))

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.entries * x

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.entries * y

    def map(self, fn: Callable[[jax.Array], jax.Array]) -> Operator:
        return self._replace(entries=fn(self.entries))

    def diagonal(self) -> jax.Array:
        return self.entries

    def dense(self) -> jax.Array:
        return jnp.diag(self.entries)

    def gram(self, weights: jax.Array) -> jax.Array:
        return jnp.diag(weights * self.entries**2)


class MatrixFree(Operator):
    """A linear function, within one trace. Its norms are estimated from random products.

    Attributes:
        backward: The transpose, if there is a cheaper one than JAX would derive.
        norms: The row norms, if they are known. They serve for scales that are all equal.
    """

    forward: LinearMap = static()
    backward: LinearMap | None = static(default=None)
    norms: jax.Array | None = None

    def matvec(self, x: jax.Array) -> jax.Array:
        return finite(self.forward(x))

    def rmatvec(self, y: jax.Array) -> jax.Array:
        if self.backward is not None:
            return self.backward(y)
        like = jax.ShapeDtypeStruct((self.in_size,), y.dtype)
        return finite(jax.linear_transpose(self.forward, like)(y)[0])

    def row_norms(self, scales: jax.Array) -> jax.Array:
        if self.norms is not None:
            return self.norms * jnp.sqrt(jnp.mean(scales**2))
        return probed_norms(self.matvec, scales)

    def column_norms(self, scales: jax.Array) -> jax.Array:
        return probed_norms(self.rmatvec, scales)


class Transposed(Operator):
    """The transpose of another operator."""

    inner: Operator

    def matvec(self, x: jax.Array) -> jax.Array:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return self.inner.matvec(y)

    def row_norms(self, scales: jax.Array) -> jax.Array:
        return self.inner.column_norms(scales)

    def column_norms(self, scales: jax.Array) -> jax.Array:
        return self.inner.row_norms(scales)


class Stack(Operator):
    """Operators on top of each other."""

    blocks: tuple[Operator, ...]

    def _split(self, y: jax.Array) -> Sequence[jax.Array]:
        return jax.lax.split(y, [block.out_size for block in self.blocks])

    def _sum(self, method: str, y: jax.Array) -> list[jax.Array]:
        pairs = zip(self.blocks, self._split(y), strict=True)
        return [getattr(block, method)(part) for block, part in pairs]

    def matvec(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([block.matvec(x) for block in self.blocks])

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, self._sum("rmatvec", y))

    def map(self, fn: Callable[[jax.Array], jax.Array]) -> Operator:
        return self._replace(blocks=tuple(block.map(fn) for block in self.blocks))

    def row_norms(self, scales: jax.Array) -> jax.Array:
        return jnp.concatenate([block.row_norms(scales) for block in self.blocks])

    def column_norms(self, scales: jax.Array) -> jax.Array:
        return jnp.sqrt(sum(norms**2 for norms in self._sum("column_norms", scales)))

    def dense(self) -> jax.Array:
        return jnp.concatenate([block.dense() for block in self.blocks])

    def gram(self, weights: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, self._sum("gram", weights))


def stack(blocks: Sequence[Operator], *, empty: bool = False) -> Operator:
    """The operators on top of each other. Those without rows are kept only if `empty`."""
    blocks = [block for block in blocks if block.out_size or empty] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    return Stack(sum(block.out_size for block in blocks), blocks[0].in_size, tuple(blocks))


def probed_norms(product: LinearMap, scales: jax.Array) -> jax.Array:
    """The row norms of A diag(scales) to a small factor, from products with random vectors."""

    def add(i: jax.Array, squares: jax.Array) -> jax.Array:
        return squares + product(scales * probe(scales, i)) ** 2

    zeros = jnp.zeros_like(jax.eval_shape(product, scales))
    return jnp.sqrt(jax.lax.fori_loop(0, _PROBES, add, zeros) / _PROBES)


def largest_eigenvalue(product: LinearMap, like: jax.Array, steps: int) -> jax.Array:
    """That of a semidefinite map, from below, by the power method."""

    def power(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        size = jnp.linalg.norm(image := product(carry[0]))
        return image / size, size

    return jax.lax.fori_loop(0, steps, power, (probe(like, 0), jnp.ones((), like.dtype)))[1]


def probe(like: jax.Array, label: int | jax.Array) -> jax.Array:
    """Fixed random numbers near ±1. Their sizes vary so that no difference of two vanishes."""
    draws = Draws.at(jnp.asarray(_PROBE_SEED), label)
    uniform = draws.uniform(jnp.arange(like.size, dtype=jnp.int32)).astype(like.dtype) - 0.5
    return uniform + jnp.where(uniform < 0, -0.75, 0.75).astype(like.dtype)


def tabulate(
    product: LinearMap, like: jax.Array, work: int, colors: jax.Array | None = None, count: int = 0
) -> jax.Array:
    """The products with the unit vectors, one a row.

    Args:
        product: The linear map.
        like: A vector that it takes.
        work: About how many numbers of memory one product needs.
        colors: A label below `count` for each entry. Unit vectors of one color are summed first.
        count: The number of colors.
    """
    count = like.size if colors is None else count
    labels = np.arange(like.size, dtype=np.int32) if colors is None else colors
    batches = -(-count // max(1, min(_MAX_BATCH, _BATCH_ENTRIES // work)))
    batch = -(-count // batches)

    def block(first: jax.Array | int) -> jax.Array:
        wanted = first + np.arange(batch, dtype=np.int32)
        return jax.vmap(product)((wanted[:, None] == labels[None]).astype(like.dtype))

    if batches == 1:
        return block(0)
    blocks = jax.lax.map(block, batch * jnp.arange(batches, dtype=jnp.int32))
    return blocks.reshape(batches * batch, blocks.shape[-1])[:count]


def finite(derivative: jax.Array) -> jax.Array:
    """Zeros for derivatives that do not exist, such as that of a norm at 0."""
    return jax.lax.select(jax.lax.is_finite(derivative), derivative, jnp.zeros_like(derivative))
