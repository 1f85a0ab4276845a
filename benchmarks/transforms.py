"""Each transform in a jitted optax step, against the same chain with a piece written by hand.

The hand-written pieces are the plainest that do the job. They count no checks, let a NaN pass for
feasible, round to either side of a bound and keep a mean in one array.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require

ROWS, WIDTH, LONG, STEPS = 512, 4096, 2**18, 100
RATE, BOUND, DRAWS = 0.01, 0.1, 16
KEY = jax.random.key(0)


def exact(g, kept, x, A):
    values = A @ x - BOUND
    worst = jnp.argmax(values)
    return g + 2 * (values[worst] > 0) * A[worst], kept


def squared(g, kept, x, A):
    return g + 2 * jnp.maximum(A @ x - BOUND, 0) @ A, kept


def lagrangian(g, multipliers, x, A):
    multipliers = jnp.maximum(multipliers + 0.1 * (A @ x - BOUND), 0)
    return g + multipliers @ A, multipliers


def augmented(g, kept, x, A):
    elapsed, mean, multipliers = kept
    values = A @ x - BOUND
    mean, ends = mean + (values - mean) / (elapsed + 1), elapsed == 99
    moved = jnp.where(ends, jnp.maximum(multipliers + 2 * mean, 0), multipliers)
    return g + jnp.maximum(multipliers + 2 * values, 0) @ A, ((elapsed + 1) % 100, mean, moved)


def smoothed(g, key, x, A):
    key, draw = jax.random.split(key)
    rows = A[jax.random.randint(draw, (DRAWS,), 0, ROWS)]
    return g + jnp.maximum(rows @ x - BOUND, 0) @ rows / (0.01 * DRAWS), key


def sampled_penalty(g, kept, x, A):
    key, logits, remembered = kept
    key, draw, check = jax.random.split(key, 3)
    row = A[jax.random.choice(draw, ROWS, p=jnp.exp(logits))]
    checked = (jax.random.randint(check, (), 0, ROWS) + jnp.arange(DRAWS)) % ROWS
    seen = remembered.at[checked].set(jnp.maximum(A[checked] @ x - BOUND, 0))
    logits += 2 / 16 * (remembered + ROWS / DRAWS * (seen - remembered))
    return g + 2 * (row @ x > BOUND) * row, (key, jax.nn.log_softmax(logits), seen)


def sampled_lagrangian(g, kept, x, A):
    key, multipliers = kept
    key, draw = jax.random.split(key)
    chosen = (jax.random.randint(draw, (), 0, ROWS) + jnp.arange(DRAWS)) % ROWS
    moved = jnp.maximum(multipliers[chosen] + 0.1 * (A[chosen] @ x - BOUND), 0)
    return g + ROWS / DRAWS * moved @ A[chosen], (key, multipliers.at[chosen].set(moved))


def boxed(step, kept, x, A):
    return jnp.clip(x + step, -0.5, 0.5) - x, kept


def shrunk(step, kept, x, A):
    return step - jnp.clip(x + step, -0.1 * RATE, 0.1 * RATE), kept


def averaged(step, kept, x, A):
    count, mean = kept
    return step, (count + 1, mean + (x - mean) / (count + 1))


def stepper(chain, A, width):
    """Steps that are dispatched one by one, as in a user's own loop."""
    start, target = jnp.zeros(width), jax.random.normal(jax.random.key(1), (width,))
    first = chain(A).init(start)

    @jax.jit
    def step(x, state, A):
        updates, state = chain(A).update(x - target, state, x)
        return optax.apply_updates(x, updates), state

    def loop():
        x, state = start, first
        for _ in range(STEPS):
            x, state = step(x, state, A)
        return x, state

    return loop


def by_hand(update, kept, A):
    return optax.GradientTransformation(lambda _: kept, lambda g, kept, x: update(g, kept, x, A))


def row(piece, ours, theirs):
    title = f"`{piece.__name__}` step, d = {ours.value[0].size:,}"
    times = ours.best / STEPS, theirs.best / STEPS
    return Row(title, "by hand", *times, 1 / 1.1, ours.compilation, note="float32")


def in_front(piece, options, update, kept, A):
    def our_chain(A):
        return optax.chain(piece(cx.constraints.linear(A, upper=BOUND), **options), optax.sgd(RATE))

    def their_chain(A):
        return optax.chain(by_hand(update, kept, A), optax.sgd(RATE))

    sides = race(*(stepper(chain, A, WIDTH) for chain in (our_chain, their_chain)), repeats=60)
    ours, theirs = (side.value[0] for side in sides)
    if "key" in options:
        ours, theirs = (jnp.maximum(A @ x - BOUND, 0).mean() for x in (ours, theirs))
        require(np.isclose(ours, theirs, rtol=0.2), "like violations from different draws")
    else:
        require(np.allclose(ours, theirs, atol=1e-2), "the same iterates")
    return row(piece, *sides)


def behind(piece, options, update, kept, width):
    chains = (
        optax.chain(optax.sgd(RATE), last)
        for last in (piece(**options), by_hand(update, kept, None))
    )
    sides = race(*(stepper(lambda _, c=c: c, None, width) for c in chains), repeats=60)
    require(np.allclose(*(side.value[0] for side in sides), atol=1e-4), "the same iterates")
    return row(piece, *sides)


@case
def transforms():
    A, zeros = jax.random.normal(KEY, (ROWS, WIDTH)) / WIDTH**0.5, jnp.zeros(ROWS)
    penalty, ascent = {"penalty": 2.0}, {"multiplier_optimizer": optax.sgd(0.1)}
    draws, raw = {"batch_size": DRAWS, "key": KEY}, jax.random.PRNGKey(0)
    for sides in [
        (cx.add_exact_penalty, penalty, exact, ()),
        (cx.add_squared_penalty, penalty, squared, ()),
        (cx.add_lagrangian, ascent, lagrangian, zeros),
        (cx.add_augmented_lagrangian, penalty | {"growth": 1}, augmented, (0, zeros, zeros)),
        (cx.add_smoothed_penalty, draws | {"smoothing": 0.01}, smoothed, raw),
        (cx.add_sampled_lagrangian, draws | ascent, sampled_lagrangian, (raw, zeros)),
        (
            cx.add_sampled_penalty,
            penalty | {"checks": DRAWS, "key": KEY},
            sampled_penalty,
            (raw, zeros - np.log(ROWS), zeros),
        ),
    ]:
        yield in_front(*sides, A)
    for width in (WIDTH, LONG):
        for sides in [
            (cx.keep_in, {"domain": cx.sets.box(-0.5, 0.5)}, boxed, ()),
            (cx.apply_prox, {"prox": cx.prox.l1(0.1), "learning_rate": RATE}, shrunk, ()),
            (cx.track_average, {}, averaged, (0, jnp.zeros(width))),
        ]:
            yield behind(*sides, width)
