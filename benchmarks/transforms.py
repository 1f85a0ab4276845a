"""Each transform in a jitted optax step, against the same arithmetic written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require

ROWS, WIDTH, STEPS = 512, 4096, 200
RATE = 0.01


def exact(g, x, kept, A):
    values = A @ x - 0.1
    worst = jnp.argmax(values)
    return x - RATE * (g + 2 * (values[worst] > 0) * A[worst]), kept


def squared(g, x, kept, A):
    return x - RATE * (g + 2 * jnp.maximum(A @ x - 0.1, 0) @ A), kept


def lagrangian(g, x, multipliers, A):
    multipliers = jnp.maximum(multipliers + 0.1 * (A @ x - 0.1), 0)
    return x - RATE * (g + multipliers @ A), multipliers


def boxed(g, x, kept, A):
    return jnp.clip(x - RATE * g, -0.5, 0.5), kept


def shrunk(g, x, kept, A):
    x = x - RATE * g
    return x - jnp.clip(x, -0.1 * RATE, 0.1 * RATE), kept


def averaged(g, x, kept, A):
    count, mean = kept
    return x - RATE * g, (count + 1, mean + (x - mean) / (count + 1))


def in_front(piece, **options):
    return lambda A: optax.chain(
        piece(cx.constraints.linear(A, upper=0.1), **options), optax.sgd(RATE)
    )


def behind(piece):
    return lambda A: optax.chain(optax.sgd(RATE), piece)


def compare(name, make, by_hand, kept, A, target):
    """Times steps that are dispatched one by one, as in a user's own loop."""

    @jax.jit
    def our_step(x, state, A):
        updates, state = make(A).update(x - target, state, x)
        return optax.apply_updates(x, updates), state

    def loop(step, state):
        x = jnp.zeros(WIDTH)
        for _ in range(STEPS):
            x, state = step(x, state, A)
        return x, state

    state = make(A).init(jnp.zeros(WIDTH))
    their_step = jax.jit(lambda x, kept, A: by_hand(x - target, x, kept, A))
    ours, theirs = race(lambda: loop(our_step, state), lambda: loop(their_step, kept), repeats=40)
    require(np.allclose(ours.value[0], theirs.value[0], atol=1e-2), "the same iterates")
    times = ours.best / STEPS, theirs.best / STEPS
    return Row(
        f"`{name}` step, d = {WIDTH}", "by hand", *times, 1 / 1.1, ours.compilation, note="float32"
    )


@case
def transforms():
    A = jax.random.normal(jax.random.key(0), (ROWS, WIDTH)) / WIDTH**0.5
    target = jax.random.normal(jax.random.key(1), (WIDTH,))
    ascent = {"multiplier_optimizer": optax.sgd(0.1)}
    for name, *sides in [
        ("add_exact_penalty", in_front(cx.add_exact_penalty, penalty=2.0), exact, ()),
        ("add_squared_penalty", in_front(cx.add_squared_penalty, penalty=2.0), squared, ()),
        ("add_lagrangian", in_front(cx.add_lagrangian, **ascent), lagrangian, jnp.zeros(ROWS)),
        ("keep_in", behind(cx.keep_in(cx.sets.box(-0.5, 0.5))), boxed, ()),
        ("apply_prox", behind(cx.apply_prox(cx.prox.l1(0.1), learning_rate=RATE)), shrunk, ()),
        ("track_average", behind(cx.track_average()), averaged, (jnp.zeros(()), jnp.zeros(WIDTH))),
    ]:
        yield compare(name, *sides, A, target)
