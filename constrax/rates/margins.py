"""How far a row may be from its estimate on a sample, in closed form and so under `jit`.

These steer training. Only the limits of `intervals` are a guarantee.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from constrax._core.reductions import root
from constrax._core.types import Scalar
from constrax.rates.counting import Counts, Moments
from constrax.rates.statement import Statement

# Below this many examples on its far side, Paulson's formula fails and the limit is 0 or 1.
_FEWEST = 0.5


def margins(
    statement: Statement, counts: Counts, samples: Sequence[tuple[Scalar, Scalar]]
) -> tuple[jax.Array, jax.Array]:
    """How far below and how far above its estimate each row may be.

    Groups share no example, so their distances add in squares, as in Newcombe's (1998) interval
    for a difference. Rates may share examples, and theirs add up.

    Args:
        statement: The rows.
        counts: Those of some data.
        samples: For each sample whose error is allowed for: its size as a multiple of that data's,
            and a normal quantile.
    """
    ratios = low = high = counts.ratios()
    for growth, quantile in samples:
        sizes = growth * counts.sizes()
        if isinstance(counts, Moments):
            low += _past_mean(counts, sizes, -quantile)
            high += _past_mean(counts, sizes, quantile)
        else:
            low, high = 1 - _binomial(1 - low, sizes, quantile), _binomial(high, sizes, quantile)
    factors, down, up = statement.coefficients.astype(ratios.dtype), ratios - low, high - ratios
    if statement.population.num_groups:
        # Everyone's rate is a weighted mean of the groups'.
        shares = counts.total[:, :-1] / jnp.where(counts.total == 0, 1, counts.total)[:, -1:]
        factors = factors[..., :-1] + factors[..., -1:] * shares[None]
        down, up = down[:, :-1], up[:, :-1]

    def combined(if_positive: jax.Array, if_negative: jax.Array) -> jax.Array:
        each = factors * jnp.where(factors > 0, if_positive[None], if_negative[None])
        return jnp.sum(root(jnp.sum(each**2, axis=2)), axis=1)

    return combined(down, up), combined(up, down)


def _binomial(rate: jax.Array, size: jax.Array, quantile: Scalar) -> jax.Array:
    """The upper limit of Clopper and Pearson, by Paulson's (1942) quantile of the F distribution.

    At up to 99.9%, the count that it allows is within one example of the exact one.
    """
    hits, misses = size * rate + 1, size * (1 - rate)
    a, b = 1 / (9 * hits), 1 / (9 * jnp.maximum(misses, _FEWEST))
    spread = root(jnp.maximum((1 - a) ** 2 * b + (1 - b) ** 2 * a - a * b * quantile**2, 0))
    above, below = (1 - a) * (1 - b) + quantile * spread, (1 - b) ** 2 - b * quantile**2
    limit = hits * above**3 / (hits * above**3 + misses * below**3)
    return jnp.where((misses > _FEWEST) & (below > 0), limit, 1)


def _past_mean(counts: Moments, size: jax.Array, quantile: Scalar) -> jax.Array:
    """The normal limit with Johnson's (1978) term: a skewed sample's mean tends to fall short."""
    steps = jnp.sqrt(jnp.maximum(size, 1))
    # A sample's skewness is below √n, unless it is rounding error.
    skew = jnp.clip(counts.skewness() / steps, -1, 1) * (2 * quantile**2 + 1) / 6
    quantile += jnp.where(skew * quantile > 0, skew, 0)
    return quantile * counts.deviations() / steps
