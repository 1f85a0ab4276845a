"""Reading what a loss returns: its value, its residuals by name, and its auxiliary result."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import internals
from constrax._core import trees
from constrax._core.types import PyTree
from constrax.algorithms.constrain.examples import Examples
from constrax.algorithms.constrain.state import ConstrainState, Named
from constrax.constraints import Rows
from constrax.constraints.examples import of_examples, shape_errors


def parts_of(result: Any, has_aux: bool) -> tuple[jax.Array, dict[str, PyTree] | None, PyTree]:
    """The value, the residuals if there are any, and the auxiliary result of a loss, checked."""
    value, residuals, aux = result, None, None
    if has_aux:
        if not _is_pair(result):
            raise TypeError(f"with has_aux, loss must return (value, aux), not {result!r:.60}")
        value, aux = result
    if _is_pair(value) and isinstance(value[1], Mapping) and not _is_pair(value[0]):
        value, residuals = value[0], dict(value[1])
    if isinstance(value, tuple | list | dict) or value is None or jnp.ndim(value) != 0:
        fix = "pass has_aux=True" if _is_pair(value) and not has_aux else "take its mean"
        raise TypeError(f"loss must return one number, not {value!r:.60}; {fix}")
    return jnp.asarray(value) * 1.0, residuals, aux


def output_of(
    name: str, named: Named, residuals: dict[str, PyTree], dtype: np.dtype
) -> tuple[jax.Array, jax.Array | None]:
    """A name's residual, checked and laid flat, and its ids if it has any."""
    residual, ids = residuals[name], None
    if isinstance(named.rule, Examples) and named.rule.multipliers is not None:
        if not _is_pair(residual):
            raise TypeError(f"{name!r} is in by_id, so the loss must return it as (residuals, ids)")
        residual, ids = residual
    leaves = jax.tree.leaves(residual)
    if not leaves or not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves):
        raise TypeError(
            f"the residual {name!r} must be floating: for a <= b return the difference a - b, and "
            "for a pair (residuals, ids) list the name in by_id"
        )
    output = trees.flat(residual).astype(dtype)
    if not isinstance(named.rule, Examples) and output.size != trees.size(named.violations):
        raise ValueError(
            f"the residual {name!r} has {output.size} entries, but its size was declared as "
            f"{trees.size(named.violations)}. Correct that; with an entry for each example, "
            "declare None, or the number of examples and by_id="
        )
    return output, ids


def state_that_returns(state: PyTree) -> ConstrainState:
    """The one state of `constrain` with returned constraints, wherever it sits."""
    found = trees.find(state, lambda node: isinstance(node, ConstrainState))
    found = [node for node in found if node.returned()]
    if len(found) != 1:
        raise ValueError(
            "state must be that of one constrain(optimizer, constraints.returned(...)), but it "
            f"holds {len(found)}; without returned constraints, use jax.value_and_grad"
        )
    return trees.unboxed(found[0])


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def as_declared(residuals: Any, members: dict[str, Any], has_aux: bool) -> dict[str, PyTree]:
    """The residuals, once they are known to have the declared names."""
    if residuals is None:
        form = "((value, residuals), aux)" if has_aux else "(value, residuals)"
        raise TypeError(f"loss must return {form}, with residuals named {sorted(members)}")
    if residuals.keys() != members.keys():
        raise ValueError(
            f"loss returned residuals named {sorted(residuals)}, but constraints.returned "
            f"declared {sorted(members)}; anything else belongs in aux, with has_aux=True"
        )
    return residuals


def names_per_example(
    residuals: Callable[[PyTree], dict[str, PyTree]], batch: PyTree, members: dict[str, Named]
) -> frozenset[str]:
    """The names without ids whose entries are each one example's.

    A filter over the batches would mix different examples, and so hold only their mean.
    """
    names = [name for name, named in members.items() if not isinstance(named.rule, Examples)]

    def output(batch: PyTree) -> list[jax.Array]:
        found = residuals(batch)
        return [trees.flat(found[name]) for name in names]

    sizes = [trees.size(members[name].violations) for name in names]
    if (grows := of_examples(output, batch, sizes)) is not None:
        return frozenset(itertools.compress(names, grows))
    arrays = jax.tree.leaves(batch)
    if all(isinstance(x, jax.Array | np.ndarray) for x in arrays):
        lengths = {len(x) for x in arrays if x.ndim}
        is_table = len(lengths) == 1 and any(x.ndim > 1 for x in arrays)
        for place, name in enumerate(names if is_table else ()):
            if {sizes[place]} == lengths != {1} and _reads(output, place, batch):
                warnings.warn(
                    f"the loss takes no larger batch, so the entries of {name!r} are held on "
                    "average. If each is an example's, declare its size as None",
                    stacklevel=2,
                )
    return frozenset()


def _reads(output: Callable[[PyTree], list[jax.Array]], place: int, batch: PyTree) -> bool:
    with contextlib.suppress(*shape_errors()):
        return any(jax.tree.leaves(internals.reads(lambda b: output(b)[place], batch)))
    return False


def final_rows(
    loss: Callable[..., Any],
    has_aux: bool,
    params: PyTree,
    args: tuple[Any, ...],
    members: dict[str, Any],
) -> tuple[jax.Array, dict[str, Rows]]:
    """The loss, and by name the rows under their final bounds."""
    value, returned, _ = parts_of(loss(params, *args), has_aux)
    residuals = as_declared(returned, members, has_aux)
    found = {}
    for name, named in members.items():
        output, ids = output_of(name, named, residuals, trees.working_dtype(params))
        rows = named.residual.rows(output, final=True)
        if ids is not None:
            rows = rows._replace(output=jnp.where(jnp.ravel(ids) < 0, 0, rows.output))
        found[name] = rows
    return value, found
