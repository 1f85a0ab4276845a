"""A statement about rates as a family of constraints, estimated from batches."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from constrax._core import trees
from constrax._core.node import static
from constrax._core.part import Part
from constrax._core.reductions import dot
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, OnPart, Rows, check_family
from constrax.constraints.schedules import Scheduled
from constrax.constraints.streams import Streamed
from constrax.constraints.unions import labels, members_of, names_of
from constrax.rates.counting import Counts, Moments, Sums
from constrax.rates.predictors import Quantity, Score, narrowing
from constrax.rates.statement import Statement

# Running means weigh step t by t³, as the answer of `constrain` does, and so forget the start.
_RECENT = 4
# Such a mean is as accurate as a plain one over this share of the steps.
_EFFECTIVE_SHARE = (2 * _RECENT - 1) / _RECENT**2
# Training aims so far inside the bounds that, were the batches drawn independently, their noise
# would leave some row outside with at most this chance (Bonferroni's bound). Shuffled passes are
# much less noisy. On census data a chance of 0.02 cost a point of recall.
_RISK = 0.1
# Rates that ask for no label count every example, and so can afford this share of the magnitude for
# their sigmoid. The whole of it blurs the gradient: parity then costs a network 0.7 points of
# error, and a Gaussian chance misses its answer by over 1%. At a sixth, some runs diverge.
_WITHOUT_LABELS = 0.5
# The margin leaves at least this share of the room between two bounds.
_LEAST_ROOM = 0.25
# Absent predictions have a precision this far above its floor. More would bias a run in which their
# number drifts.
_PAST_FLOOR = 0.03


class RunningSums(NamedTuple):
    """Recent means over the batches, which stand in for the whole data.

    Attributes:
        count: The batches so far.
        sums: Of one batch.
        magnitude: Of the scores.
    """

    count: jax.Array  # type: ignore[assignment]
    sums: Counts
    magnitude: jax.Array

    @classmethod
    def start(cls, statement: Statement, params: PyTree) -> "RunningSums":
        """Before the first batch."""
        dtype = trees.working_dtype(params)

        def zeros(fields: int) -> list[jax.Array]:
            return [jnp.zeros(statement.coefficients.shape[1:], dtype) for _ in range(fields)]

        sums = Sums(*zeros(3))
        counts = Moments(sums, *zeros(3)) if isinstance(statement.predictor, Quantity) else sums
        return cls(jnp.zeros((), jnp.int32), counts, jnp.zeros((), dtype))

    def wants_data_check(self) -> bool:
        """Asks `run` to check the rates against all the data, which no batch shows."""
        return True

    def including(self, sums: Counts, magnitude: jax.Array) -> "RunningSums":
        """With one more batch, unless that is not finite."""
        rate = _RECENT / (_RECENT + self.count.astype(self.magnitude.dtype))
        if isinstance(sums, Moments) and isinstance(old := self.sums, Moments):
            # The cubes of large numbers overflow, and training does not use them.
            sums = sums._replace(third=jnp.where(jnp.isfinite(sums.third), sums.third, old.third))
        means = trees.between((self.sums, self.magnitude), (sums, magnitude), rate)
        moved = trees.cast_like(RunningSums(optax.safe_increment(self.count), *means), self)
        return optax.tree.where(jnp.isfinite(trees.flat(means)).all(), moved, self)

    def margins(self, matrix: jax.Array) -> jax.Array:
        """For each row, what the batches so far leave uncertain."""
        errors = jnp.sqrt(self.sums.variances() / (1 + _EFFECTIVE_SHARE * self.count))
        quantile = NormalDist().inv_cdf(1 - _RISK / len(matrix))
        return quantile * dot(jnp.abs(matrix).astype(errors.dtype), errors.reshape(-1))


class Rates(Streamed):
    """A `Statement`, waiting for a batch. `build` takes that as its first argument."""

    @property
    def statement(self) -> Statement:
        return self.build.args[0]

    def restated(self, statement: Statement) -> "Rates":
        """The same kind of family for another statement."""
        return self._replace(build=Partial(self.build.func, statement, *self.build.args[1:]))

    def judged(self, params: PyTree, counts: Counts) -> tuple[Rows, Counts | None]:
        """The rows of a run's answer, from its counts on the run's data; and those, if used."""
        return self.statement.on_counts(counts), counts

    def warm_start(self, params: PyTree) -> PyTree:
        return RunningSums.start(self.statement, params)


class Measured(Constraints):
    """A `Statement` on all the data or, with `running`, on a batch in training.

    Attributes:
        narrows: Whether a precision takes its magnitude from the positive predictions alone. A high
            floor leaves a thin tail of them, which a wider sigmoid would blur. If not, it narrows
            only as they get rare.
    """

    statement: Statement
    batch: PyTree
    running: RunningSums | None = None
    narrows: bool = static(default=True)

    def size(self, params: PyTree) -> int:
        return len(self.statement.matrix)

    def near(self, params: PyTree, warm_start: RunningSums) -> tuple["Measured", RunningSums]:
        running = warm_start.including(*self._seen(self.scores(params), warm_start.magnitude))
        return self._replace(running=running), running

    def evaluate(self, params: PyTree) -> Rows:
        if self.running is not None:
            return self.aimed(params, 0.0, 0.0)
        rows, whole = self.estimated(params)
        lacking = self.statement.check_examples(whole).astype(rows.output.dtype)
        return rows._replace(output=rows.output + lacking)

    def aimed(self, params: PyTree, below: Scalar, above: Scalar) -> Rows:
        """In training, the rows between bounds that leave these margins and one for the noise."""
        assert self.running is not None
        statement, noise = self.statement, self.running.margins(self.statement.matrix)
        lower, upper = Rows(noise, statement.lower, statement.upper).bounds()
        below, above = below + noise, above + noise
        # No precision is above 1, and one that is aimed near it is met only by predicting nothing.
        ceiling = jnp.minimum(upper, 1) if statement.is_precision else upper
        room = (1 - _LEAST_ROOM) * (ceiling - lower)
        needed = below + jnp.where(upper < jnp.inf, above, 0)
        share = jnp.where(needed > room, room / needed, 1)
        aim = statement._replace(lower=lower + share * below, upper=upper - share * above)
        return self._replace(statement=aim).estimated(params)[0]

    def estimated(self, params: PyTree) -> tuple[Rows, Counts]:
        """The rows with no margin, and the counts that stand for the whole data."""
        statement, scores = self.statement, self.scores(params)
        whole, magnitude = self._seen(scores) if self.running is None else self.running[1:]
        if all(rate.among is None for rate in statement.rates):
            magnitude *= _WITHOUT_LABELS
        own = statement.census(statement.predictor.predicted(scores, magnitude), self.batch).sums()
        # The ratio, linearised about the whole data's. It is linear in the batch's sums, and so has
        # no bias however few of a group the batch holds. On the whole data it is exact.
        ratios, total = whole.ratios(), jnp.where(whole.total == 0, 1, whole.total)
        linearised = ratios + (own.hits - ratios * own.total) / total
        if self.running is not None and statement.is_precision:
            # A model that stops predicting positives would keep its last precision, and be pushed
            # further for ever. So the predictions that a batch lacks count as meeting the floor.
            floors = dot(statement.lower, statement.matrix).reshape(ratios.shape)
            lacking = jax.lax.stop_gradient(1 - own.total / total)
            linearised += lacking * (jnp.minimum(floors + _PAST_FLOOR, 1) - ratios)
        return statement.rows(linearised.astype(trees.working_dtype(params)), whole), whole

    def scores(self, params: PyTree) -> jax.Array:
        """Of the batch."""
        return self.statement.predictor.scores(params, self.batch)

    def _seen(self, scores: jax.Array, earlier: Scalar = 0.0) -> tuple[Counts, jax.Array]:
        """What `RunningSums` takes in. A batch that shows no magnitude leaves the `earlier`."""
        predictor, scores = self.statement.predictor, jax.lax.stop_gradient(scores)
        census = self.statement.census(predictor.predicted(scores), self.batch)
        magnitude = predictor.magnitude(scores)
        if not self.statement.is_precision or predictor.classes > 1:
            return census.sums(), magnitude
        count = jnp.sum(scores > 0, dtype=scores.dtype)
        if not self.narrows:
            # Half an example on each side keeps the odds finite.
            return census.sums(), magnitude * narrowing((len(scores) - count + 0.5) / (count + 0.5))
        of_tail = jnp.sum(jnp.maximum(scores, 0)) / jnp.maximum(count, 1)
        otherwise = jnp.where(earlier > 0, earlier, magnitude)
        return census.sums(), jnp.where(count > 0, of_tail, otherwise)


def as_rates(member: Constraints) -> Rates | None:
    """A member that bounds rates, with `.on` and `with_bound` folded into its statement."""
    if not isinstance(member, OnPart | Scheduled):
        return member if isinstance(member, Rates) else None
    if (inner := as_rates(member.family)) is None:
        return None
    statement = inner.statement
    if isinstance(member, OnPart):
        score = Partial(_on_part, member.part, statement.predictor.score)
        statement = statement._replace(predictor=statement.predictor._replace(score=score))
    else:
        lower, upper = jax.tree.map(member.bound.__radd__, (statement.lower, statement.upper))
        statement = statement._replace(lower=lower, upper=upper)
    return inner.restated(statement)


def each_of(family: Constraints, caller: str) -> dict[str, Rates]:
    """The members by name or place, which must all bound rates."""
    check_family(family, "family")
    found = {}
    for label, member in zip(labels(names_of(family)), members_of(family), strict=True):
        if (rates := as_rates(member)) is None:
            raise TypeError(
                f"{caller} takes families from constrax.rates, before any .given(...), and member "
                f"{label} is not one. State a bound on an average with rates.mean, and one on a "
                "probability with rates.chance; concatenate other families afterwards"
            )
        found[label] = rates
    return found


def _on_part(part: Part, score: Score, params: PyTree, batch: PyTree) -> jax.Array:
    return score(part.get(params), batch)
