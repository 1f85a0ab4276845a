"""Primitives that move entries about. JAX applies them to the wires' numbers."""

import jax
import jax.numpy as jnp
import numpy as np

from constrax.certification.enclosures import Array
from constrax.certification.graph import numbered
from constrax.certification.primitives import Call, Translation, UnsupportedError, wires_of

# float32 counts exactly up to here.
_MOST_ENTRIES = 2**24


def _moved(call: Call, arrays: int | None = None, **changes: int) -> Array | list[Array]:
    """The first `arrays` operands hold entries, by default all. The others are indices."""
    entries = [wires_of(call.graph, x).astype(np.int32) for x in call.operands[:arrays]]
    indices = [call.fixed(place, "index") for place in range(len(entries), len(call.operands))]
    result = call.equation.primitive.bind(*entries, *indices, **(call.params | changes))
    return jax.tree.map(lambda wires: np.asarray(wires, int), result)


def _gather(call: Call) -> Array | list[Array]:
    fill = call.params["fill_value"]
    return _moved(call, 1, fill_value=int(call.graph.constant(np.nan if fill is None else fill)))


def _scattered(call: Call) -> tuple[Array, Array, Array]:
    """The flat operand, the updates that land in it, and the place of each."""
    indices = call.fixed(1, "index")
    x, updates = (wires_of(call.graph, call.operands[place]) for place in (0, 2))
    if x.size >= _MOST_ENTRIES:
        raise UnsupportedError(f"a scatter into {x.size} entries")

    def added(updates: jax.Array) -> jax.Array:
        # Even under a promise that no index is out of bounds, XLA drops those that are.
        mode = "clip" if call.params["mode"] == jax.lax.GatherScatterMode.CLIP else "drop"
        layout = call.params["dimension_numbers"]
        return jax.lax.scatter_add(
            jnp.zeros(x.shape, np.float32), indices, updates, layout, mode=mode
        )

    # The transpose fetches for each update the entry that it lands on, or 0 if it is dropped.
    fetch = jax.linear_transpose(added, jax.ShapeDtypeStruct(updates.shape, np.float32))
    places = np.asarray(fetch(np.asarray(numbered(x.shape) + 1, np.float32))[0], int) - 1
    return x.flatten(), updates[places >= 0], places[places >= 0]


def _scatter(call: Call) -> Array:
    if call.params["update_jaxpr"] is not None:
        raise UnsupportedError("scatter with a function")
    x, updates, places = _scattered(call)
    if len(np.unique(places)) < len(places):
        raise UnsupportedError("scatter with a repeated index")
    x[places] = updates
    return x


def scatter_add(call: Call) -> Array:
    x, updates, places = _scattered(call)
    rows = np.concatenate([np.arange(x.size), places])
    return call.graph.combine(np.concatenate([x, updates]), 1, rows, np.arange(rows.size), x.size)


_COPIES = "copy", "name", "optimization_barrier", "stop_gradient"
_LAYOUTS = (
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
)

MOVES: dict[str, Translation] = {
    **dict.fromkeys(_COPIES, Call.wires),
    **dict.fromkeys(_LAYOUTS, _moved),
    "dynamic_slice": lambda call: _moved(call, 1),
    "dynamic_update_slice": lambda call: _moved(call, 2),
    "gather": _gather,
    "scatter": _scatter,
}
