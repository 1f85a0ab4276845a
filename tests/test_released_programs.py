"""Programs that ran on an earlier release, and that a probe of their functions could break."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.long]


def pull(x):
    return jnp.sum((x - 2) ** 2)


def test_training_needs_no_value_of_a_proximal_term():
    def shrink(x, step):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)

    term = cx.prox.from_prox(shrink, lambda x: np.abs(np.asarray(x)).sum())
    result = cx.run(cx.constrain(optax.sgd(0.1), prox=term), pull, jnp.ones(2), steps=300)
    np.testing.assert_allclose(result.solution, 1.5, atol=1e-3)


def test_a_constraint_on_the_host_is_not_evaluated_far_from_the_answer():
    def inverse_trace(x):
        def on_host(x):
            return np.float32(np.trace(np.linalg.inv(np.diag(x))))

        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), np.float32), x) - 0.9995

    family = cx.constraints.inequality(inverse_trace)
    result = cx.run(optax.sgd(0.1), pull, jnp.ones(2), steps=200, constraints=family)
    assert result.feasible and result.violation == pytest.approx(5e-4, rel=0.01)


def test_a_loss_may_refuse_a_list_with_the_error_of_a_type_checker(monkeypatch):
    refusal = type("BeartypeException", (Exception,), {})
    monkeypatch.setitem(
        sys.modules, "beartype.roar", types.SimpleNamespace(BeartypeException=refusal)
    )

    def loss(w, batch):
        if not isinstance(batch, tuple):
            raise refusal
        return jnp.mean((batch[0] * w - batch[1]) ** 2)

    batches = [(jnp.ones(4), jnp.ones(4))] * 6
    assert cx.run(optax.sgd(0.5), loss, 0.0, steps=6, data=batches).solution == pytest.approx(1)


def test_data_may_refuse_to_be_differentiated():
    internal = pytest.importorskip("equinox.internal")

    def loss(x, target):
        return jnp.sum((x - internal.nondifferentiable(target)) ** 2)

    result = cx.minimize(loss, jnp.zeros(2), data=jnp.ones(2))
    np.testing.assert_allclose(result.solution, 1, atol=1e-4)


def test_an_optimizer_may_need_more_than_one_entry_in_a_leaf():
    def scaled(gradient, _):
        return gradient / jnp.sqrt(1 + jnp.var(gradient) * (gradient.size / (gradient.size - 1)))

    inner = optax.chain(optax.stateless(scaled), optax.sgd(0.05))
    optimizer = cx.constrain(inner, cx.constraints.linear([1.0, 1.0], upper=1.0))
    np.testing.assert_allclose(
        cx.run(optimizer, pull, jnp.zeros(2), steps=1000).solution, 0.5, 0.01
    )
