"""Sets and drivers inside `shard_map`. `test_processes.py` runs it in a process with four devices.

Arguments name the checks to make; without any, all are made.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from tests import catalogue
from tests.prox.test_terms import CASES as TERMS
from tests.sets.test_every_set import CASES as SETS
from tests.sets.test_every_set import POINTS
from tests.tools import compiling_quickly

C = cx.constraints
OWN, SAME = jax.P("d"), jax.P()
TARGETS = np.random.default_rng(0).normal(size=(4, 3)).astype("float32") + 0.5
BOUNDS = np.array([-1.0, 0.5, 9.0, -0.25], "float32")
ZEROS, ONES = np.zeros(3, "float32"), np.ones((1, 3), "float32")
close = functools.partial(np.testing.assert_allclose, atol=2e-3, rtol=2e-3)


def mapped(fn, *specs):
    """`fn` on each device, of that device's row of each argument that is its own."""

    def one(*args):
        rows = (arg[0] if spec == OWN else arg for arg, spec in zip(args, specs, strict=True))
        return jax.tree.map(lambda leaf: leaf[None], fn(*rows))

    mesh = jax.sharding.Mesh(jax.devices(), "d")
    return jax.shard_map(one, mesh=mesh, in_specs=specs, out_specs=OWN)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def below(target, bound):
    """The nearest point whose sum is at most the bound."""
    return target - jnp.maximum(target.sum(-1) - bound, 0)[..., None] / 3


def with_gradients(fn, *args):
    value, pull = jax.vjp(fn, *args)
    return value, *pull(jnp.cos(jnp.arange(value.size, dtype=float)).reshape(value.shape))


def agree(fn, reference, *args):
    found = jax.jit(functools.partial(with_gradients, fn))(*args)
    jax.tree.map(close, found, jax.jit(functools.partial(with_gradients, reference))(*args))


def every_set_and_term():
    def nearest(make, x, p):
        domain = make(p)
        y = domain.prox(x, 0.5)
        return y + (domain.contains(y) if isinstance(domain, cx.sets.Set) else domain.value(y))

    for name, (make, _) in (SETS | TERMS).items():
        fn, points = functools.partial(nearest, make), POINTS[:4].astype("float32")
        points = points if name in SETS else points[:, :3, :3]
        agree(mapped(fn, OWN, SAME), jax.vmap(fn, (0, None)), points, 0.7)
        # The point may as well be shared, and the set each device's own.
        jax.eval_shape(mapped(fn, SAME, OWN), points[0], np.ones(4))


def a_set_without_jit():
    def nearest(x):
        return cx.sets.simplex().project(x)

    found = with_gradients(mapped(nearest, OWN), TARGETS)
    jax.tree.map(close, found, with_gradients(jax.vmap(nearest), TARGETS))


def projections():
    def nearest(target, bound):
        return cx.project(target, C.linear(ONES, upper=bound)).solution

    def several(targets, bound):
        return jax.vmap(nearest, (0, None))(targets, bound)

    agree(mapped(nearest, OWN, SAME), below, TARGETS, 0.5)
    pairs = np.stack([TARGETS, -TARGETS], axis=1)
    close(jax.jit(mapped(several, OWN, OWN))(pairs, BOUNDS), below(pairs, BOUNDS[:, None]))


def minima_of_closed_over_values_from_one_start():
    def least(target, bound):
        family = C.inequality(lambda x: jnp.sum(x) - bound)
        return cx.minimize(lambda x: distance(x, target), ZEROS, family).solution

    agree(mapped(least, OWN, SAME), below, TARGETS, 0.5)
    close(jax.jit(mapped(least, SAME, OWN))(TARGETS[0], BOUNDS), below(TARGETS[0], BOUNDS))


def a_shared_weight_that_meets_the_point_within_a_custom_derivative():
    def least(target, weight):
        def loss(x):
            return jnp.sum(jnp.logaddexp(x, weight) ** 2) + distance(x, target)

        return cx.run(optax.sgd(0.1), loss, ZEROS, steps=5).params

    def in_turn(targets, weight):
        return jax.lax.map(lambda target: least(target, weight), targets)

    agree(mapped(least, OWN, SAME), in_turn, TARGETS, TARGETS[0])


def a_loss_that_asks_for_its_device():
    def least():
        def loss(x):
            return distance(x, jnp.asarray(TARGETS)[jax.lax.axis_index("d")])

        return cx.minimize(loss, ZEROS, domain=cx.sets.non_negative()).solution

    close(jax.jit(mapped(least))(), np.maximum(TARGETS, 0))


def runs():
    def last(optimizer, target):
        return cx.run(optimizer, lambda x: distance(x, target), ZEROS, steps=300).params

    def projected(target, scale):
        return last(cx.projected_sgd(domain=cx.sets.simplex(scale), learning_rate=0.5), target)

    def constrained(target, bound):
        return last(cx.constrain(optax.sgd(0.2), C.linear(ONES, upper=bound)), target)

    def onto_simplex(targets, scale):
        return cx.sets.simplex(scale, axis=1).project(targets)

    agree(mapped(projected, OWN, SAME), onto_simplex, TARGETS, 2.0)
    close(jax.jit(mapped(constrained, OWN, OWN))(TARGETS, BOUNDS), below(TARGETS, BOUNDS))


def optimizers_with_rare_steps():
    def last(entry, weight):
        def loss(params):
            return weight * catalogue.loss(params)

        return cx.run(entry.build(), loss, catalogue.start(), steps=9).params

    for name in ("constrain", "mid_touch", "practical_light_touch", "epro_sgd", "sasc"):
        fn, weights = functools.partial(last, catalogue.CATALOGUE[name]), 0.5 + np.arange(4) / 4
        expected = jax.jit(functools.partial(jax.lax.map, fn))(weights)
        jax.tree.map(close, jax.jit(mapped(fn, OWN))(weights), expected)


def a_loss_that_communicates():
    """Each row of a mesh shares a problem, and the rows differ in their bounds."""

    def solve(target, bound, start=ZEROS):
        def loss(x):
            return jax.lax.pmean(distance(x, target[0]), "data")

        family = C.linear(ONES, upper=bound[0])
        optimizer = cx.projected_sgd(domain=cx.sets.halfspace(1.0, bound[0]), learning_rate=0.5)
        results = cx.minimize(loss, start, family), cx.run(optimizer, loss, start, steps=50)
        return results[0].solution[None], results[1].params[None]

    mesh = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("d", "data"))
    specs = {"mesh": mesh, "in_specs": (jax.P(("d", "data")), OWN), "out_specs": OWN}
    for found in jax.jit(jax.shard_map(solve, **specs))(TARGETS, BOUNDS[:2]):
        close(found, below(TARGETS.reshape(2, 2, 3).mean(axis=1), BOUNDS[:2]))
    with pytest.raises(ValueError, match="share one problem"):
        jax.jit(jax.shard_map(lambda t, _: solve(t, t[0]), **specs))(TARGETS, BOUNDS[:2])


CHECKS = (
    every_set_and_term,
    a_set_without_jit,
    projections,
    minima_of_closed_over_values_from_one_start,
    a_shared_weight_that_meets_the_point_within_a_custom_derivative,
    a_loss_that_asks_for_its_device,
    runs,
    optimizers_with_rare_steps,
    a_loss_that_communicates,
)

if __name__ == "__main__":
    with compiling_quickly():
        for check in CHECKS:
            if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
                check()
