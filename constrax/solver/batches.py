"""What `jax.vmap` makes of a projection onto a small dense polyhedron: see `plan.for_batch`.

Mapping the whole pipeline would make every member wait for the slowest, through every method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from constrax._compile import compiled
from constrax._core import checks, trees
from constrax._core.types import PyTree
from constrax.solver import pipeline, plan
from constrax.solver.model.outcome import Outcome
from constrax.solver.model.task import Task
from constrax.solver.pipeline import Solved, WarmStart
from constrax.solver.verdict import judge

# A matrix with more entries is best judged at once, while it is still in the cache.
_CACHED_ENTRIES = 2**11


def solve(task: Task, start: WarmStart) -> Solved:
    """`pipeline.solve`; under `vmap`, something faster where there is such a thing."""
    if checks.is_traced(task, start) and plan.is_batched_apart(task):
        return _mappable(task, start)
    return _alone(task, start)


def _alone(task: Task, start: WarmStart) -> Solved:
    return pipeline.solve(task, start)._replace(stages=())


_mappable = jax.custom_batching.custom_vmap(_alone)


@_mappable.def_vmap
def _mapped(count: int, batched: list[Any], tasks: Task, starts: PyTree) -> tuple[Solved, PyTree]:
    matrices = jax.tree.leaves(batched[0].constraints, lambda node: hasattr(node, "matrix"))
    shared = not any(family.matrix.entries for family in matrices)
    flags = tuple(jax.tree.leaves(batched))
    solved = compiled.call(_solve_all, tasks, starts, flags=flags, count=count, shared=shared)
    return solved, jax.tree.map(lambda _: True, solved)


def _solve_all(
    tasks: Task, starts: PyTree, *, flags: tuple[bool, ...], count: int, shared: bool
) -> Solved:
    """`flags` says which leaves have a member along their first axis."""
    leaves, structure = jax.tree.flatten((tasks, starts))
    first, *later = plan.for_batch(tasks.method, shared=shared)

    def member(index: jax.Array) -> tuple[Task, WarmStart]:
        picked = [leaf[index] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return jax.tree.unflatten(structure, picked)

    def each(fn: Callable[..., PyTree], *more: PyTree) -> PyTree:
        def of_leaves(leaves: list[Any], *more: PyTree) -> PyTree:
            return fn(*jax.tree.unflatten(structure, leaves), *more)

        axes = [0 if flag else None for flag in flags], *(0 for _ in more)
        return jax.vmap(of_leaves, axes, axis_size=count)(leaves, *more)

    def proposed(task: Task, start: WarmStart) -> Outcome:
        problem = task.problem()
        guess = pipeline.first_guess(problem, start)
        return pipeline.propose(problem, guess, task.limits(), first)[0]

    def judged(task: Task, _: WarmStart, outcome: Outcome) -> Solved:
        problem = task.problem()
        verdict = judge.of(task, problem, outcome, first.method)
        return Solved(judge.result(task, problem, verdict), verdict)

    places = jnp.arange(count, dtype=jnp.int32)
    if shared or not count:
        solved = each(judged, each(proposed))
    elif trees.size(jax.eval_shape(member, 0)[0].constraints) > _CACHED_ENTRIES:
        solved = jax.lax.map(lambda i: judged(*member(i), proposed(*member(i))), places)
    else:
        solved = each(judged, jax.lax.map(lambda index: proposed(*member(index)), places))

    if not later or not count:
        return solved

    def after(index: jax.Array | int) -> jax.Array:
        return jnp.min(jnp.where(solved.verdict.unfinished & (places > index), places, count))

    def redo(carry: tuple[jax.Array, Solved]) -> tuple[jax.Array, Solved]:
        index, batch = carry
        verdict = jax.tree.map(lambda leaf: leaf[index], solved.verdict)
        new = pipeline.resume(member(index)[0], None, verdict, stages=tuple(later))
        return after(index), jax.tree.map(lambda leaf, new: leaf.at[index].set(new), batch, new)

    return jax.lax.while_loop(lambda c: c[0] < count, redo, (after(-1), solved))[1]
