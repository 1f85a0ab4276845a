"""Training under bounds that are to hold on new data.

The parameters follow gradients on the training batches, and the multipliers follow the rates on
rows that are held out, as in Cotter et al., "Training Well-Generalizing Classifiers for Fairness
Metrics and Other Data-Dependent Constraints" (ICML 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from constrax._core import checks, rows, trees
from constrax._core.draws import Draws
from constrax._core.node import Node
from constrax._core.types import PyTree, Scalar
from constrax.constraints.base import Constraints, Rows
from constrax.constraints.proxies import Proxied
from constrax.rates import support
from constrax.rates.counting import Counts
from constrax.rates.family import Measured, Rates, RunningSums, each_of
from constrax.rates.margins import margins
from constrax.rates.predictors import Quantity
from constrax.rates.statement import Statement

# An audit's interval for two groups is as wide as a normal one at a third of the risk, and its
# interval for weights or a mean as one at a hundredth.
_PAIR_COST, _BETTING_COST = 3, 100
# The labels are smoothed by up to the first share, once the training rows' rate of mistakes is
# below the second share of the held-out rows'. Smoothing any sooner costs a point of error.
_SMOOTHING, _MEMORISED = 0.5, 0.02


def on_new_data(
    family: Constraints,
    held_out: PyTree,
    *,
    confidence: float = 0.95,
    audit_rows: int | None = None,
) -> Constraints:
    """A family of rates whose bounds are to hold on new data, and not only on the training rows.

    Training aims inside each bound, by as much as the held-out rows leave uncertain. A step reads
    as many of them as its batch has rows. Since they steer training, the confidence is
    approximate: for a guarantee, `audit` the model on rows that it has never met.

    `.violation(params)`, and `run(..., constraints=family)`, measure the held-out rows with that
    margin. `.given(data)` measures other data against the plain bounds.

    Examples:
        >>> import numpy as np, constrax as cx
        >>> demand = np.linspace(0, 10, 1001)
        >>> shortage = cx.rates.chance(lambda stock, demand: demand - stock, at_most=0.05)
        >>> sure = cx.rates.on_new_data(shortage, demand)
        >>> print(f"{sure.violation(9.555):.3f}")  # 4.5% of the days are short, but 5.7% may be
        0.007

    Args:
        family: From `constrax.rates`, or a concatenation of such.
        held_out: Arrays shaped like a batch, whose rows are drawn as new data will be and are not
            trained on.
        confidence: That all the bounds hold together.
        audit_rows: Aim further inside, so that an `audit` of this many new rows at the same
            confidence says "holds" with about that probability.

    Raises:
        ValueError: If so few rows could show a bound of no model. Parity that they could show only
            of rates near 0 or 1 gives a warning.
    """
    members = each_of(family, "on_new_data")
    held_out = rows.as_rows("held_out", held_out)
    risk = risk_of_a_row(confidence, members)
    if audit_rows is not None:
        checks.traceable_count("audit_rows", audit_rows)
    for member in members.values():
        if isinstance(member, OnNewData):
            raise ValueError("family has held-out rows already; pass the plain one")
        support.check(member.statement, held_out, risk, audit_rows)

    def steered(member: Rates) -> OnNewData:
        build = Partial(Steered, member.statement, HeldOut(held_out, risk, audit_rows))
        return OnNewData(build, member.declared)

    def is_rates(node: PyTree) -> bool:
        return isinstance(node, Rates)

    return jax.tree.map(lambda x: steered(x) if is_rates(x) else x, family, is_leaf=is_rates)


def risk_of_a_row(confidence: Scalar, members: dict[str, Rates]) -> Scalar:
    """An equal share of what the confidence leaves, which is Bonferroni's bound."""
    if not checks.is_traced(confidence) and checks.scalar("confidence", confidence) >= 1:
        raise ValueError(f"confidence={confidence:g} must be below 1; for 95%, pass 0.95")
    confidence = checks.scalar("confidence", confidence, at_least=0.5, below=1)
    return (1 - confidence) / sum(len(member.statement.matrix) for member in members.values())


class HeldOut(Node):
    """The rows, the risk that each bound may take, and the size of an audit to come."""

    data: PyTree
    risk: Scalar
    audit_rows: Scalar | None

    def window(self, start: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        """The next rows of a cycle through all, and where the ones after them start.

        The order is shuffled in case they are sorted, and then fixed, so that the windows' noise
        cancels over each pass.
        """
        length = rows.length(self.data)
        if size >= length:
            return self.data, start
        places = (start.astype(jnp.uint32) + jnp.arange(size + 1, dtype=jnp.uint32)) % length
        chosen = Draws.at(jnp.zeros(2, jnp.uint32), 0).shuffled(places[:-1], length)
        return jax.tree.map(lambda x: rows.take(x, chosen), self.data), jnp.int32(places[-1])

    def margins(
        self, statement: Statement, counts: Counts, size: int
    ) -> tuple[jax.Array, jax.Array]:
        """Below and above each row, from the counts on `size` of the rows."""
        length, quantile = rows.length(self.data), -ndtri(self.risk)
        if self.audit_rows is None:
            return margins(statement, counts, [(length / size, quantile)])
        # The audit's estimate differs from this by the errors of both, and has an interval too.
        both = 1 / (1 / length + 1 / self.audit_rows)
        of_audit = self.audit_rows / size, -ndtri(self.risk / _cost_of_rigour(statement))
        return margins(statement, counts, [(both / size, quantile), of_audit])


class HeldOutSums(NamedTuple):
    """What is carried from step to step.

    Attributes:
        training: Of the batches.
        held_out: Of the windows.
        start: Of the next window.
    """

    training: RunningSums
    held_out: RunningSums
    start: jax.Array


class OnNewData(Rates):
    """A `Statement` with its `HeldOut` rows, on which it can be evaluated without a batch."""

    @property
    def held_out(self) -> HeldOut:
        return self.build.args[1]

    def evaluate(self, params: PyTree) -> Rows:
        statement, data = self.statement, self.held_out.data
        found, counts = Measured(statement, data).estimated(params)
        below, above = self.held_out.margins(statement, counts, rows.length(data))
        lower, upper = found.bounds()
        below, above = trees.cast_like((below, above), (lower, upper))
        return Rows(found.output, lower + below, upper - above)

    def judged(self, params: PyTree, counts: Counts) -> tuple[Rows, None]:
        return self.evaluate(params), None

    def warm_start(self, params: PyTree) -> HeldOutSums:
        training, held_out = (RunningSums.start(self.statement, params) for _ in range(2))
        return HeldOutSums(training, held_out, jnp.zeros((), jnp.int32))


class Steered(Constraints):
    """The statement on a batch. In training only its gradient is the batch's."""

    statement: Statement
    held_out: HeldOut
    batch: PyTree

    def size(self, params: PyTree) -> int:
        return len(self.statement.matrix)

    def evaluate(self, params: PyTree) -> Rows:
        return Measured(self.statement, self.batch).evaluate(params)

    def near(self, params: PyTree, warm_start: HeldOutSums) -> tuple[Constraints, HeldOutSums]:
        size = jax.eval_shape(self.statement.predictor.scores, params, self.batch).shape[-1]
        window, start = self.held_out.window(warm_start.start, size)
        # A model that overfits leaves no training row within a narrow sigmoid.
        proxy = Measured(self.statement, self.batch, narrows=False)
        proxy, training = proxy.near(params, warm_start.training)
        truth, held_out = Measured(self.statement, window).near(params, warm_start.held_out)
        proxy = proxy._replace(statement=_smoothed(self.statement, training.sums, held_out.sums))
        return Proxied(proxy, Aimed(truth, self.held_out)), HeldOutSums(training, held_out, start)


class Aimed(Constraints):
    """A window's estimate of the rows, between bounds that leave the held-out rows' margin."""

    window: Measured
    held_out: HeldOut

    def evaluate(self, params: PyTree) -> Rows:
        window = self.window
        assert window.running is not None
        size = rows.length(window.batch)
        return window.aimed(
            params, *self.held_out.margins(window.statement, window.running.sums, size)
        )


def _smoothed(statement: Statement, training: Counts, held_out: Counts) -> Statement:
    """With its labels smoothed wherever the training rows have next to none of the mistakes.

    A network can meet any rate on rows that it has memorised, at no cost and with little effect on
    others. With smoothed labels the gradient moves the scores of both classes, as a threshold does.
    """
    ratios, rates = jnp.stack([training.ratios(), held_out.ratios()], axis=1)[..., -1], []
    for rate, both in statement.by_rate(ratios):
        if rate.among is not None and rate.names[0] == "label":
            known, new = (both if rate.negated else 1 - both).T
            left = known / jnp.maximum(_MEMORISED * new, jnp.finfo(new.dtype).tiny)
            rate = rate._replace(smoothing=_SMOOTHING * jnp.maximum(1 - left, 0))
        rates.append(rate)
    return statement._replace(rates=tuple(rates))


def _cost_of_rigour(statement: Statement) -> jax.Array:
    """By how much to divide a risk, for a normal interval to be as wide as an audit's."""
    terms = jnp.max(jnp.count_nonzero(statement.matrix, axis=1))
    cost = jnp.where(terms > 1, _PAIR_COST if statement.population.num_groups else terms, 1)
    is_plain = statement.population.weight is None and not isinstance(statement.predictor, Quantity)
    return cost * (1.0 if is_plain else _BETTING_COST)
