"""Training under indexed families, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import constrax as cx
from constrax.constraints import indexed


def train(family, loss, start, steps, rate=0.05, **options):
    optimizer = cx.constrain(
        optax.adam(optax.cosine_decay_schedule(rate, steps)), family, **options
    )
    return cx.run(optimizer, loss, start, steps=steps, constraints=family)


@pytest.mark.parametrize(("n", "checks"), [(30, None), (300, None), (100, 1024)])
@pytest.mark.long
def test_all_pairs_reach_the_isotonic_fit_with_its_multipliers(n, checks):
    target = np.linspace(0, 3, n) + 0.5 * np.random.default_rng(0).normal(size=n)
    family = indexed(lambda x, i, j: jnp.where(i < j, x[i] - x[j], 0), (n, n))
    result = train(
        family, lambda x: jnp.sum((x - target) ** 2) / 2, np.zeros(n), 4000, checks=checks
    )
    expected = scipy.optimize.isotonic_regression(target).x
    np.testing.assert_allclose(result.solution, expected, atol=3e-3)
    assert result.violation < 1e-3
    assert cx.constraint_checks(result.state) <= 4000 * (checks or 4096)

    indices, values = map(np.asarray, cx.multipliers(result.state))
    assert len(np.unique(indices, axis=0)) == len(indices)
    force = np.bincount(indices[:, 0], values, n) - np.bincount(indices[:, 1], values, n)
    np.testing.assert_allclose(force, target - expected, atol=0.05)


@pytest.mark.long
@pytest.mark.usefixtures("quick_compilation")
def test_a_distance_on_the_diagonal_gives_no_nan_beside_other_rows():
    near = indexed(lambda y, i, j: jnp.linalg.norm(y[i] - y[j]) - 1, (2, 2))
    family = cx.constraints.concatenate(cx.constraints.linear([1, 0, 1, 0], 0, 0), near)
    target = jnp.array([[4.0, 4.0], [-2.0, -4.0]])
    result = train(family, lambda y: jnp.sum((y - target) ** 2), np.zeros((2, 2)), 4000)
    np.testing.assert_allclose(result.solution, [[0.3, 0.4], [-0.3, -0.4]], atol=1e-3)
    dense, listed = cx.multipliers(result.state)
    np.testing.assert_allclose([*dense, listed.values.sum()], [2, 9], rtol=0.02)


@pytest.mark.long
def test_a_grid_past_int32_needs_a_small_state():
    n = 50_000
    a = jnp.zeros(n).at[n - 600 :].set(1)
    family = indexed(lambda x, i, j: a[i] + j / n - x[0], (n, n))
    optimizer = cx.constrain(optax.adam(0.01), family)
    result = cx.run(optimizer, lambda x: x[0] ** 2, jnp.zeros(1), steps=1500)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(result.state)) < 100_000
    assert result.params[0] == pytest.approx(2, abs=0.01)
