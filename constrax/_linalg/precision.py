"""What the dtype can resolve, and divisions that stay finite."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from constrax._linalg.operators import probe
from constrax._linalg.tallies import tally

# The horizon is this multiple of the length in whose square the problem's own is lost.
_HORIZON = 6
# A function's noise is its range over so many points, each this share of a rounding away.
_NOISE_SAMPLES, _NOISE_ROUNDINGS = 8, 0.5


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Within it, matrix products keep all their digits. Accelerators default to 8 or 11 bits."""
    with jax.default_matmul_precision("highest"):
        yield


def rounding(like: jax.Array | np.ndarray) -> float:
    """The relative error that is put down to arithmetic: that of a few operations."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def measured_noise(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """A function's rounding error near x, whether or not its terms cancel (Moré and Wild 2011)."""

    def nearby(label: jax.Array) -> jax.Array:
        return fn(x * (1 + _NOISE_ROUNDINGS * rounding(x) * probe(x, label)))

    return jnp.ptp(jax.lax.map(nearby, jnp.arange(_NOISE_SAMPLES)))


def horizon(like: jax.Array) -> float:
    """The multiple of a problem's size that counts as infinite: 9·10³, or 2·10⁸ in float64."""
    return _HORIZON * rounding(like) ** -0.5


def ratio(amount: jax.Array, size: jax.Array) -> jax.Array:
    """amount / size, with 0 / 0 = 0."""
    return jnp.where(amount == 0, 0, amount / size)


def over(amount: jax.Array | float, size: jax.Array) -> jax.Array:
    """amount / size, and 0 where the size is."""
    return jnp.where(size > 0, amount / size, 0)


def positive_or(value: jax.Array, otherwise: jax.Array | float) -> jax.Array:
    """The value where it is positive and finite."""
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def geometric_mean(values: jax.Array) -> jax.Array:
    """Of the positive, finite entries; NaN if there are none."""
    usable = positive_or(values, 0) > 0
    logs, count = tally(sums=[jnp.log(positive_or(values, 1)), usable.astype(values.dtype)])
    return jnp.exp(logs / count)
