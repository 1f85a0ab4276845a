"""Linear combinations of rates as a family of constraints.

Values count the predictions, and gradients are those of a sigmoid in their place: the
proxy-Lagrangian of Cotter et al. (JMLR 2019).
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from constrax._core import checks, trees
from constrax._core.node import Node
from constrax._core.reductions import dot
from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, Rows
from constrax.constraints.streams import Streamed
from constrax.rates import counting
from constrax.rates.counting import Census, Population, Rate, Score, Sums

# The sigmoid's width, as a share of the scores' mean magnitude, so that their unit does not matter.
_WIDTH = 0.25
# Running means weigh step t by t³, as the answer of `constrain` does, and so forget the start.
_RECENT = 4
# Such a mean is as accurate as a plain one over this share of the steps.
_EFFECTIVE_SHARE = (2 * _RECENT - 1) / _RECENT**2
# Training aims so far inside the bounds that, were the batches drawn independently, their noise
# would leave some row outside with at most this chance (Bonferroni's bound). Shuffled passes are
# much less noisy. On census data a chance of 0.02 cost a point of recall.
_RISK = 0.1
# The margin leaves at least this share of the room between two bounds.
_LEAST_ROOM = 0.25


class RunningSums(NamedTuple):
    """Recent means over the batches, which stand in for the whole data.

    Attributes:
        count: The batches so far.
        sums: Of one batch.
        magnitude: The mean of |score|.
    """

    count: jax.Array  # type: ignore[assignment]
    sums: Sums
    magnitude: jax.Array

    def wants_data_check(self) -> bool:
        """Asks `run` to check the rates against all the data, which no batch shows."""
        return True

    def including(self, sums: Sums, magnitude: jax.Array) -> "RunningSums":
        """With one more batch, unless that is not finite."""
        rate = _RECENT / (_RECENT + self.count.astype(self.magnitude.dtype))
        means = trees.between((self.sums, self.magnitude), (sums, magnitude), rate)
        moved = trees.cast_like(RunningSums(optax.safe_increment(self.count), *means), self)
        return optax.tree.where(jnp.isfinite(trees.flat(means)).all(), moved, self)


class Statement(Node):
    """`lower <= matrix · rates <= upper`, where the rates are `Sums.ratios` laid flat."""

    score: Score
    rates: tuple[Rate, ...]
    population: Population
    matrix: jax.Array
    lower: Any
    upper: Any


class Rates(Streamed):
    """A `Statement`, waiting for a batch."""

    @property
    def statement(self) -> Statement:
        return self.build.args[0]

    def warm_start(self, params: PyTree) -> RunningSums:
        statement, dtype = self.statement, trees.working_dtype(params)
        shape = len(statement.rates), statement.population.num_groups + 1
        sums = Sums(*(jnp.zeros(shape, dtype) for _ in Sums._fields))
        return RunningSums(jnp.zeros((), jnp.int32), sums, jnp.zeros((), dtype))


def as_family(statement: Statement) -> Constraints:
    """The family that `given` turns into rows."""
    return Rates(Partial(Measured, statement), (len(statement.matrix),))


class Measured(Constraints):
    """A `Statement` on all the data or, with `running`, on a batch in training."""

    statement: Statement
    batch: PyTree
    running: RunningSums | None = None

    def size(self, params: PyTree) -> int:
        return len(self.statement.matrix)

    def _read(self, params: PyTree) -> tuple[jax.Array, Census, tuple[Sums, jax.Array]]:
        """The scores, the examples, and what `RunningSums` takes in."""
        statement = self.statement
        scores = counting.scores(statement.score, params, self.batch)
        census = Census.of(statement.rates, statement.population, self.batch, len(scores))
        fixed = jax.lax.stop_gradient(scores)
        return scores, census, (census.sums(counting.positive(fixed)), jnp.mean(jnp.abs(fixed)))

    def sums(self, params: PyTree) -> Sums:
        """The counts of the batch."""
        return self._read(params)[2][0]

    def near(self, params: PyTree, warm_start: RunningSums) -> tuple[Constraints, RunningSums]:
        running = warm_start.including(*self._read(params)[2])
        return self._replace(running=running), running

    def evaluate(self, params: PyTree) -> Rows:
        scores, census, own = self._read(params)
        whole, magnitude = own if self.running is None else self.running[1:]
        soft = jax.nn.sigmoid(scores / (_WIDTH * jnp.where(magnitude > 0, magnitude, 1)))
        sums = census.sums(counting.positive(scores) + (soft - jax.lax.stop_gradient(soft)))
        # The ratio, linearised about the whole data's. It is linear in the batch's sums, and so has
        # no bias however few of a group the batch holds. On the whole data it is exact.
        ratios, absent = whole.ratios(), whole.total == 0
        ratios += (sums.hits - ratios * sums.total) / jnp.where(absent, 1, whole.total)

        matrix = self.statement.matrix.astype(ratios.dtype)
        output = dot(matrix, ratios.reshape(-1)).astype(trees.working_dtype(params))
        rows = Rows(output, self.statement.lower, self.statement.upper)
        if self.running is not None:
            errors = jnp.sqrt(whole.variances() / (1 + _EFFECTIVE_SHARE * self.running.count))
            quantile = NormalDist().inv_cdf(1 - _RISK / len(matrix))
            rows = _tightened(rows, quantile * dot(jnp.abs(matrix), errors.reshape(-1)))
        else:
            output += check_examples(self.statement, whole).astype(output.dtype)
        return _met_if_absent(rows._replace(output=output), matrix, whole)


def on_counts(statement: Statement, sums: Sums) -> Rows:
    """The rows, without a gradient, on data with these counts."""
    output = dot(statement.matrix, sums.ratios().reshape(-1)) + check_examples(statement, sums)
    return _met_if_absent(Rows(output, statement.lower, statement.upper), statement.matrix, sums)


def _met_if_absent(rows: Rows, matrix: jax.Array, sums: Sums) -> Rows:
    """A group with no example asks for nothing."""
    vacuous = jnp.any((matrix != 0) & (sums.total == 0).reshape(1, -1), axis=1)
    met = jnp.clip(0 * rows.output, *rows.bounds())
    return rows._replace(output=jnp.where(vacuous, met, rows.output))


def check_examples(statement: Statement, sums: Sums) -> jax.Array:
    """Raises if the whole data has no example for a rate. If traced, that gives NaN, and else 0."""
    lacking = jnp.zeros((), bool)
    for rate, total in zip(statement.rates, sums.total[:, -1], strict=True):
        if not rate.of_predicted:
            if checks.anywhere(lambda count: count == 0, total):
                raise ValueError(
                    f"the data has no {rate.examples} at all, so their rate is undefined; check "
                    f"what {rate.names[0]} and weight return"
                )
            lacking |= total == 0
    return jnp.where(lacking, jnp.nan, 0)


def _tightened(rows: Rows, margin: jax.Array) -> Rows:
    lower, upper = rows.bounds()
    margin = jnp.minimum(margin, (1 - _LEAST_ROOM) * (upper - lower) / 2).astype(lower.dtype)
    return Rows(rows.output, lower + margin, upper - margin)
