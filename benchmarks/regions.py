"""Networks under constraints on a whole box, judged by an attack that shares nothing with them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race
from benchmarks.training_problems import layers, network, squared_error

WIDTH, STEPS, BATCH, ROWS, RATE = 32, 10_000, 128, 4096, 3e-3
# The points that the baseline draws at each step.
FRESH = 256
SEEDS = 3
# The attack climbs from the worst `STARTS` of its sample and from as many others.
SAMPLE, STARTS, ASCENTS = 2**18, 2048, 150

# Each is at most 0 where it holds. The data break all three.
KINDS = {
    "monotone": lambda params, u: -jax.grad(network, 1)(params, u)[0],
    "bounded": lambda params, u: network(params, u) - 1,
    "Lipschitz": lambda params, u: jnp.linalg.norm(jax.grad(network, 1)(params, u)) - 2,
}


def data(key, dimension):
    x = jax.random.uniform(key, (ROWS, dimension))
    others = jnp.sum(jnp.cos(3 * x[:, 1:]), axis=1) / (dimension - 1) ** 0.5
    return x, x[:, 0] + 0.4 * jnp.sin(8 * x[:, 0] + 2 * x[:, 1]) + 0.5 * others


def train(fn, dimension, method, key):
    """The answer of one run. `method` is "region", "fresh" or "free"."""
    for_data, for_start, for_run = jax.random.split(key, 3)
    x, y = data(for_data, dimension)

    def on_fresh_points(batch):
        points = jax.random.uniform(batch[2], (FRESH, dimension))
        return cx.constraints.per_row(fn, points)

    box = cx.sets.box(jnp.zeros(dimension), 1)
    families = {"region": cx.constraints.for_all(fn, box), "free": None}
    family = families.get(method, cx.constraints.streamed(on_fresh_points))
    optimizer = cx.constrain(optax.adam(optax.cosine_decay_schedule(RATE, STEPS)), family)

    def step(carry, key):
        (params, state), (for_rows, for_points) = carry, jax.random.split(key)
        rows = jax.random.randint(for_rows, (BATCH,), 0, ROWS)
        batch = x[rows], y[rows], for_points
        grads = jax.grad(squared_error(network))(params, batch)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        return (optax.apply_updates(params, updates), state), None

    params = layers(for_start, (dimension, WIDTH, WIDTH, 1))
    start = params, optimizer.init(params)
    params, state = jax.lax.scan(step, start, jax.random.split(for_run, STEPS))[0]
    answer = cx.solution(state, params)
    return answer, squared_error(network)(answer, (x, y))


@functools.partial(jax.jit, static_argnums=(0, 2))
def attack(fn, params, dimension, key):
    """The largest value that projected Adam finds, from points inside, on faces and at corners."""
    spread, points = jax.random.uniform(key, (2, SAMPLE, dimension))
    points = jnp.clip(0.5 + (points - 0.5) / spread[:, :1], 0, 1)
    values = jax.lax.map(functools.partial(fn, params), points, batch_size=STARTS)
    points = jnp.concatenate([points[jax.lax.top_k(values, STARTS)[1]], points[:STARTS]])
    adam = optax.adam(optax.cosine_decay_schedule(0.05, ASCENTS), b1=0.5, b2=0.9)

    def climb(carry, _):
        points, state = carry
        values, slopes = jax.vmap(jax.value_and_grad(fn, 1), (None, 0))(params, points)
        moves, state = adam.update(-slopes, state)
        return (jnp.clip(points + moves, 0, 1), state), values.max()

    return jax.lax.scan(climb, (points, adam.init(points)), length=ASCENTS)[1].max()


def compared(kind, dimension):
    """The cost of a step on the box beside one on fresh points, with the worst seed's accuracy."""
    fn, keys = KINDS[kind], [jax.random.key(seed) for seed in range(SEEDS)]
    free, fresh, held = (
        jax.jit(functools.partial(train, fn, dimension, method))
        for method in ("free", "fresh", "region")
    )
    ours, theirs = race(*(functools.partial(run, keys[0]) for run in (held, fresh)), repeats=1)
    family, figures = cx.constraints.for_all(fn, cx.sets.box(jnp.zeros(dimension), 1)), []
    for key in keys:
        answers, losses = zip(free(key), fresh(key), held(key), strict=True)
        before, sampled, after = (attack(fn, answer, dimension, key) for answer in answers)
        missed = after - family.values(answers[2])[0]
        figures.append([after / before, sampled / before, missed / before, losses[2] / losses[1]])
    note = "violation {:.0e} against {:.0e}, unreported {:.0e}, loss {:.3f}×"
    times = ours.best / STEPS, theirs.best / STEPS
    title = f"{kind}, d = {dimension}, a step"
    return Row(title, f"{FRESH} fresh points", *times, 0.5, note=note.format(*np.max(figures, 0)))


@case
def region_networks():
    """Violations are shares of the unconstrained network's."""
    for kind in KINDS:
        for dimension in 2, 5, 10:
            yield compared(kind, dimension)
