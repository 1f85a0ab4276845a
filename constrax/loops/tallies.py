"""What one batch shows of the constraints at a run's answer, in a form that batches can share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from constrax._compile.inspection import has_callbacks
from constrax._core import reductions, trees
from constrax._core.control import computed_if
from constrax._core.types import PyTree
from constrax.constraints import Constraints, Rows, scans
from constrax.constraints.base import OnPart
from constrax.constraints.grids import Indexed, as_grid
from constrax.constraints.groups import Groups, is_maximum
from constrax.constraints.proxies import Proxied
from constrax.constraints.regions.family import as_for_all
from constrax.constraints.residuals import returned_in
from constrax.constraints.streams import depends_on_batch, streams_of
from constrax.constraints.unions import labels, members_of, names_of
from constrax.loops import means, tolerance
from constrax.loops.batches import Peak
from constrax.rates.counting import Counts
from constrax.rates.family import as_rates


class Tally(NamedTuple):
    """A member's rows. Those that are means are kept with their signs; of others, only the worst.

    Attributes:
        violation: The worst of the rows that are not means.
        fails: 1 if one of those exceeds its tolerance.
        means: The excesses of the others.
        squares: Their squares.
        cubes: Their cubes.
        allowed: Their tolerances, if `tried`, and else 0.
        tried: 1 on a batch where those were found.
    """

    violation: Peak
    fails: Peak
    means: jax.Array
    squares: jax.Array
    cubes: jax.Array
    allowed: jax.Array
    tried: jax.Array


class Ruler(NamedTuple):
    """How rows are tallied.

    Attributes:
        has_tol: The caller gave a tolerance, so the rows need none of their own.
        is_early: Whether this is one of the batches on which means find their tolerance.
    """

    has_tol: bool
    is_early: jax.Array | bool = False

    def tallies(
        self,
        rows_at: Callable[[PyTree], tuple[PyTree, dict[str, Rows]]],
        params: PyTree,
        is_mean: dict[str, np.ndarray],
    ) -> tuple[PyTree, dict[str, Tally]]:
        """What `rows_at` returns at `params`, with a tally in place of each set of rows."""

        def excesses(params: PyTree) -> tuple[PyTree, dict[str, jax.Array]]:
            other, found = rows_at(params)
            return other, {label: excess(rows) for label, rows in found.items()}

        at, may_raise = _traced_once(excesses, params)
        other, here = at(params)
        flags = {k: np.broadcast_to(is_mean[k], x.shape) for k, x in here.items()}
        limits, passed = jax.tree.map(jnp.zeros_like, here), jax.tree.map(lambda x: x <= 0, here)
        if not self.has_tol:
            wish = jnp.where(self.is_early, jnp.inf, 0)
            needed = {k: jnp.where(_compact(flags[k]), wish, x) for k, x in here.items()}
            flat = trees.flat(here), trees.flat(needed)
            found = tolerance.allowed(lambda x: trees.flat(at(x)[1]), params, *flat, may_raise)
            limits, passed = (trees.arranged(vector, here) for vector in found)
        return other, {k: self._tally(x, limits[k], passed[k], flags[k]) for k, x in here.items()}

    def _tally(
        self, here: jax.Array, limits: jax.Array, passed: jax.Array, is_mean: np.ndarray
    ) -> Tally:
        worst = reductions.largest(jnp.where(_compact(is_mean), 0, here).reshape(-1))
        fails = ~jnp.all(passed | _compact(is_mean))
        kept, tried = np.nonzero(is_mean), jnp.asarray(self.is_early, here.dtype)
        shared = *(here[kept] ** power for power in (1, 2, 3)), tried * limits[kept], tried
        return Tally(Peak(worst), Peak(fails.astype(here.dtype)), *shared)

    def of_family(
        self, constraints: Constraints, params: PyTree, data: PyTree, *, is_sampled: bool
    ) -> dict[str, Tally | Counts]:
        """By label, those of the members that the loss does not return. Rates give their counts."""
        found: dict[str, Tally | Counts] = {}
        for label, member in labelled(constraints).items():
            if rates := as_rates(member):
                found[label] = rates.statement.counts(params, data)
            elif grid := as_grid(member):
                found[label] = self._of_grid(grid, params)
            elif whole := as_for_all(member):
                # The trials of a tolerance keep the points, and need no search of their own.
                found[label] = self._of_rows(whole.at_worst(params).evaluate, params, False)
            elif not returned_in(member):
                can_be_means = is_sampled and depends_on_batch(member)
                is_mean = means.of_family(member, params, data) if can_be_means else False
                found[label] = self._of_rows(_rows_on(member, data), params, is_mean)
        return found

    def _of_rows(self, rows_at: Callable[[PyTree], Rows], params: PyTree, is_mean: Any) -> Tally:
        return self.tallies(lambda x: (None, {"": rows_at(x)}), params, {"": is_mean})[1][""]

    def _of_grid(self, grid: Indexed, params: PyTree) -> Tally:
        violation, tiling = grid.violation(params), grid.tiling(params)

        def fails(tile: jax.Array) -> jax.Array:
            axes = tiling.axes(tile)
            tally = self._of_rows(lambda x: Rows(grid.on_axes(x, axes)), params, False)
            return tally.fails.value > 0

        failed = violation != 0
        if not self.has_tol:
            failed = computed_if(failed, lambda: scans.any_of(fails, tiling, grid.mesh))
        nothing = jnp.zeros(0, violation.dtype)
        shared = nothing, nothing, nothing, nothing, jnp.zeros_like(violation)
        return Tally(Peak(violation), Peak(failed.astype(violation.dtype)), *shared)


def excess(rows: Rows) -> jax.Array:
    """How far the rows are past their bounds, with a first axis of sides."""
    lower, upper = rows.bounds()
    sides = [jnp.where(upper == jnp.inf, -jnp.inf, rows.output - upper)]
    if rows.lower is not None:
        sides.append(jnp.where(lower == -jnp.inf, -jnp.inf, lower - rows.output))
    return jnp.stack(sides)


def labelled(constraints: Constraints) -> dict[str, Constraints]:
    """The members by name, or else by place."""
    members = map(_row_by_row, members_of(constraints))
    return dict(zip(labels(names_of(constraints)), members, strict=True))


def _row_by_row(member: Constraints) -> Constraints:
    """Without a proxy or the maxima of `aggregate`, which would lend a row another's tolerance."""
    if isinstance(member, Proxied):
        return _row_by_row(member.truth)
    if isinstance(member, OnPart):
        return member._replace(family=_row_by_row(member.family))
    if isinstance(member, Groups) and is_maximum(member) and member.present is None:
        return _row_by_row(member.family)
    return member


def _rows_on(member: Constraints, data: PyTree) -> Callable[[PyTree], Rows]:
    """The member's rows on the data. Those whose id is negative are padding, and always hold."""
    family = member.given(data) if depends_on_batch(member) else member
    ids = [jnp.ravel(s.index(data)) for s in streams_of(member) if s.index is not None]

    def rows_at(params: PyTree) -> Rows:
        rows = family.evaluate(params)
        if ids and ids[0].shape == rows.output.shape:
            return rows._replace(output=jnp.where(ids[0] < 0, 0, rows.output))
        return rows

    return rows_at


def _compact(flags: np.ndarray) -> np.ndarray:
    """One flag if all agree, so that a program holds no constant for each of a million rows."""
    return flags if flags.any() != flags.all() else np.array(flags.any())


def _traced_once(fn: Callable[[PyTree], PyTree], params: PyTree) -> tuple[Callable[..., Any], bool]:
    """`fn` as a program, and whether that has callbacks."""
    program, types = jax.make_jaxpr(fn, return_shape=True)(params)
    call = jax.extend.core.jaxpr_as_fun(program)

    def again(params: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(types), call(*jax.tree.leaves(params)))

    return again, has_callbacks(program.jaxpr)
