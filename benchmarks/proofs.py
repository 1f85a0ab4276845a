"""Proofs that a network is monotone. `python -m benchmarks.proofs` prints how far they reach."""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, require, seconds

STEPS, EXAMPLES, MARGIN = 3000, 512, 0.01
# Forward affine arithmetic with bisection took this many boxes for such a network.
AFFINE_BOXES = 2_300_000
# Each proof of the table gets this many.
MAX_BOXES = 200_000
NETWORKS = [
    *(("tanh", dimension, 32) for dimension in (2, 3, 4, 5)),
    ("tanh", 5, 8),
    ("tanh", 3, 128),
    ("softplus", 3, 32),
    ("relu", 3, 32),
]


def network(activation, params, x):
    for weights, bias in params[:-1]:
        x = getattr(jax.nn, activation)(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def trained(activation, dimension, width, margin=0.0):
    """A family and a network that was trained under it, on a target that falls in places."""
    rng, model = np.random.default_rng(0), functools.partial(network, activation)
    layers = itertools.pairwise([dimension, width, width, 1])
    start = [(jnp.array(rng.normal(size=(m, n)) / m**0.5), jnp.zeros(n)) for m, n in layers]
    x = jnp.array(rng.uniform(size=(EXAMPLES, dimension)))
    y = x[:, 0] + 0.5 * jnp.sin(9 * x[:, 0]) * x[:, 1] + jnp.sin(3 * x[:, 1:]).mean(axis=1)

    def loss(params):
        return jnp.mean((jax.vmap(model, (None, 0))(params, x)[:, 0] - y) ** 2)

    rising = cx.constraints.monotonic_in(model, cx.sets.box(0, 1), inputs=0, shape=dimension)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
    optimizer = cx.constrain(adam, cx.constraints.with_bound(rising, -margin))
    return rising, cx.run(optimizer, loss, start, steps=STEPS).solution


@case
def monotone_proof():
    for tol, margin, target in [(0.01, 0, 10), (0.001, 0, None), (0, MARGIN, None)]:
        rising, params = trained("tanh", 3, 32, margin)
        proof, elapsed = seconds(functools.partial(cx.certify, rising, params, tol=tol))
        require(proof.proved, f"a proof, but: {proof}")
        yield Row(
            f"A 32×32 tanh network's slope on [0, 1]³, to {tol:g}",
            "Affine arithmetic, to 0.01",
            proof.boxes,
            AFFINE_BOXES,
            target,
            unit="boxes",
            note=f"margin {margin:g}, worst value {proof.value:.1e}, {elapsed:.1f} s",
        )


def cell(rising, params, tol):
    proof, elapsed = seconds(lambda: cx.certify(rising, params, tol=tol, max_boxes=MAX_BOXES))
    answer = f"{proof.boxes:,}" if proof.proved else f"undecided at {proof.bound:.2g}"
    if proof.refuted:
        answer = f"counterexample of {proof.value:.2g}"
    return proof, f"{answer} ({elapsed:.1f} s)"


def main(networks):
    print("| Activation | Dimension | Width | Worst value found | `tol=0.01` | `tol=0.001` |")
    print("|---|---|---|---|---|---|")
    for activation, dimension, width in networks:
        rising, params = trained(activation, dimension, width)
        cx.certify(rising, params, max_boxes=1)
        proof, loose = cell(rising, params, 0.01)
        proof, tight = cell(rising, params, 0.001) if proof.proved else (proof, "")
        cells = activation, dimension, width, f"{proof.value:.0e}", loose, tight
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    named = [argument.split(",") for argument in sys.argv[1:]]
    main([(name, int(dimension), int(width)) for name, dimension, width in named] or NETWORKS)
