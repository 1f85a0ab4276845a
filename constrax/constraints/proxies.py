"""Constraints with no useful gradient, paired with ones that have."""

import jax

from constrax._core.types import PyTree
from constrax.constraints.base import Constraints, Pullback, Rows, Wrapper, check_family


def with_proxy(constraints: Constraints, proxy: Constraints) -> Constraints:
    """A family with the values of `constraints` and the gradients of `proxy`.

    For rates and counts, which are flat almost everywhere. Under the Lagrangian transforms the
    multipliers follow the true constraints while the parameters descend the proxy.

    Examples:
        >>> import jax, jax.numpy as jnp, constrax as cx
        >>> count = cx.constraints.inequality(lambda x: jnp.sum(x > 0) - 1.0)
        >>> smooth = cx.constraints.inequality(lambda x: jax.nn.sigmoid(x).sum() - 1)
        >>> family = cx.constraints.with_proxy(count, smooth)
        >>> print(family.values(jnp.array([1.0, 2.0, -1.0])))  # one positive entry too many
        [1.]

    Args:
        constraints: The true constraints. They are never differentiated.
        proxy: As many differentiable constraints, each of which moves with its true one.
    """
    check_family(constraints)
    check_family(proxy, "proxy")
    return Proxied(proxy, constraints)


class Proxied(Wrapper):
    truth: Constraints

    def _true_rows(self, params: PyTree, proxy: Rows) -> Rows:
        rows = self.truth.evaluate(jax.lax.stop_gradient(params))
        if rows.output.shape != proxy.output.shape:
            raise ValueError(
                f"proxy has {proxy.output.shape[0]} constraints; it needs one for each of the "
                f"{rows.output.shape[0]} true ones"
            )
        return rows

    def evaluate(self, params: PyTree) -> Rows:
        proxy = self.family.evaluate(params)
        rows = self._true_rows(params, proxy)
        slope = proxy.output - jax.lax.stop_gradient(proxy.output)
        return rows._replace(output=rows.output + slope)

    def linearize(self, params: PyTree) -> tuple[Rows, Pullback]:
        proxy, pullback = self.family.linearize(params)
        return self._true_rows(params, proxy), pullback

    def subset(self, indices: jax.Array, params: PyTree) -> Constraints:
        return Proxied(self.family.subset(indices, params), self.truth.subset(indices, params))

    def output_types(self, params: PyTree) -> PyTree:
        return self.truth.output_types(params)
