"""Projections onto the simplex and the ℓ1 ball."""

import jax
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require


@case
def simplex_and_l1_ball():
    pairs = {
        "Simplex": (cx.sets.simplex(), optax.projections.projection_simplex),
        "ℓ1 ball": (cx.sets.l1_ball(1.0), optax.projections.projection_l1_ball),
    }
    for name, (domain, peer) in pairs.items():
        for label, size, count, target in [("10⁶", 10**6, 1, 25), ("100", 100, 2000, 1)]:
            points = jax.random.normal(jax.random.key(0), (count, size))
            sides = [jax.jit(lambda xs, f=f: jax.lax.map(f, xs)) for f in (domain.project, peer)]
            ours, theirs = race(*(lambda f=f, xs=points: f(xs) for f in sides), budget=1.0)
            require(np.allclose(ours.value, theirs.value, atol=1e-5), "the same point to 1e-5")
            yield Row(
                f"{name} projection, d = {label}",
                "`optax.projections`",
                ours.best / count,
                theirs.best / count,
                target,
                ours.compilation,
                note="float32",
            )
