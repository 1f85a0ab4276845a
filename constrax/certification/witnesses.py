"""The worst point of a region found so far, judged by the user's own function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from constrax._compile import compiled
from constrax._core import trees
from constrax._core.types import PyTree
from constrax.certification.covers import padded
from constrax.certification.enclosures import Array
from constrax.constraints import chunks
from constrax.constraints.regions.family import ForAll


class Witness:
    """Starts from the result of a search, and then keeps the worst of the points it is shown.

    Attributes:
        point: Flat.
        value: The largest output there. NaN counts as largest.
        output: Which that is.
    """

    def __init__(self, family: ForAll, params: PyTree, tol: float) -> None:
        self._family, self._params, self._tol = family, params, tol
        self._dtype = trees.working_dtype(params)
        self.point = trees.flat(family.worst(params).point)
        self.value, self.output = self._judged(self.point)

    @property
    def refutes(self) -> bool:
        return not self.value <= self._tol

    def probe(self, points: Array) -> bool:
        """Tries the region's nearest points to these columns. Returns `refutes`."""
        rows = padded(points.T).astype(self._dtype)
        inside, table = map(np.asarray, compiled.call(_values, self._family, self._params, rows))
        place = np.argmax(table.max(axis=1))
        if not (self.refutes or table[place].max() <= self.value):
            point = jnp.asarray(inside[place])
            value, output = self._judged(point)
            if not value <= self.value:
                self.point, self.value, self.output = point, value, output
        return self.refutes

    def _judged(self, point: jax.Array) -> tuple[float, int]:
        """As the user would call the function: a compiled batch may round otherwise."""
        values = np.asarray(self._family.at(self._params, point))
        return float(values.max()), int(values.argmax())


def _values(family: ForAll, params: PyTree, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    inside = jax.vmap(family.region.project)(points)
    return inside, chunks.mapped(functools.partial(family.at, params), inside)
