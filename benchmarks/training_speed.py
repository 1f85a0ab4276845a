"""What `constrain` costs: a step, the demo's problem, and a million constraints."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require, seconds
from benchmarks.training import GAP, VIOLATION, constrained
from benchmarks.training_problems import monotone_network, noisy_distance
from constrax import demo

KEY = jax.random.key(0)
STEPS = 1000


def runner(optimizer, problem, steps, batch_size):
    options = {"steps": steps, "data": problem.data, "batch_size": batch_size, "key": KEY}
    return functools.partial(cx.run, optimizer, problem.loss, problem.params, **options)


def stepper(optimizer, problem, steps, batch_size):
    """The same from Python, with one jitted call a step."""
    batch = jax.tree.map(lambda x: jnp.asarray(x[:batch_size]), problem.data)

    @jax.jit
    def step(params, state, batch):
        updates, state = optimizer.update(jax.grad(problem.loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    def loop(carry):
        for _ in range(steps):
            carry = step(*carry, batch)
        return carry

    return functools.partial(loop, (problem.params, optimizer.init(problem.params)))


def regression(rows, width):
    rng = np.random.default_rng(0)
    family = cx.constraints.linear(rng.normal(size=(rows, width)), upper=1.0)
    data = rng.normal(size=(1000, width)).astype("float32")

    def loss(x, batch):
        return jnp.mean((batch @ (x - 1)) ** 2)

    return cx.problems.Problem(loss, jnp.zeros(width), family, data=data)


@case
def constrain_step():
    problems = {
        "10 rows, d = 20": regression(10, 20),
        "1,000 rows, d = 100": regression(1000, 100),
        "512 rows, d = 4,096": regression(512, 4096),
        "a network's 500 slopes": monotone_network().problem,
    }
    adam = optax.adam(1e-3)
    for title, problem in problems.items():
        dual = cx.add_lagrangian(problem.constraints, multiplier_optimizer=optax.sgd(1e-3))
        sides = cx.constrain(adam, problem.constraints), optax.chain(dual, adam)
        for where, loop in {"in `run`": runner, "from Python": stepper}.items():
            ours, theirs = race(*(loop(side, problem, STEPS, 16) for side in sides), repeats=15)
            times = ours.best / STEPS, theirs.best / STEPS
            yield Row(f"A step {where}, {title}", "`add_lagrangian`", *times, 0.4, ours.compilation)


@case
def constrain_demo():
    problem = cx.problems.lattice_ranking(*demo.load()[0].pairs())
    methods, steps = (
        demo.optimizers(problem),
        {"constrain": demo.ADAM_STEPS, "LightTouch": demo.STEPS},
    )
    ours, theirs = race(*(runner(methods[n], problem, steps[n], demo.BATCH_SIZE) for n in steps))
    losses = [problem.objective(side.value.solution) for side in (ours, theirs)]
    require(losses[0] <= losses[1], "LightTouch's loss")
    require(problem.constraints.violation(ours.value.solution) < VIOLATION, "feasibility")
    note = "losses {:.4f} and {:.4f}".format(*losses)
    yield Row("The demo", "LightTouch", ours.best, theirs.best, 1, ours.compilation, note=note)


@case
def constrain_million():
    count = 10**6
    task = noisy_distance("", count, 4000)
    problem, found, optimum = task.problem, constrained(task, seeds=1), task.optimum()
    gap = (found.objective - optimum) / (problem.objective(problem.params) - optimum)
    require(abs(gap) < GAP and found.violation < VIOLATION, "the optimum")
    optimizer = cx.constrain(optax.adam(task.schedule()), problem.constraints)
    checks = cx.constraint_checks(task.train(optimizer, KEY).state) / task.steps
    note = f"gap {gap:.0e}, violation {found.violation:.0e}"
    yield Row(
        "10⁶ half-spaces, a step", "all of them", checks, count, 100, unit="checks", note=note
    )


def perceptron(width, depth=3):
    return [jax.random.normal(k, (width, width)) / width**0.5 for k in jax.random.split(KEY, depth)]


def outputs(params, x):
    for weights in params:
        x = jnp.tanh(x @ weights)
    return x


def lagrangian_step(loss, adam):
    def step(params, state, batch):
        def lagrangian(params):
            value, residuals = loss(params, batch)
            return value + state[1] @ residuals["rows"], residuals["rows"]

        grads, residuals = jax.grad(lagrangian, has_aux=True)(params)
        updates, inner = adam.update(grads, state[0])
        return optax.apply_updates(params, updates), (
            inner,
            jax.nn.relu(state[1] + residuals / 100),
        )

    return step


def returned_step(loss, optimizer):
    def step(params, state, batch):
        evaluation, grads = cx.value_and_grad(loss)(params, batch, state=state)
        updates, state = optimizer.update(grads, state, params, evaluation=evaluation)
        return optax.apply_updates(params, updates), state

    return step


def side_by_side(sides, params, batch):
    """The mean time of a step over a run, and its peak memory. The sides take steps in turn."""
    programs = [
        jax.jit(f, donate_argnums=(0, 1)).lower(params, s, batch).compile() for f, s in sides
    ]
    carries = [jax.tree.map(jnp.copy, (params, state)) for _, state in sides]
    times = np.zeros(len(sides))
    for _, (i, program) in itertools.product(range(STEPS), enumerate(programs)):
        carries[i], elapsed = seconds(functools.partial(program, *carries[i], batch))
        times[i] += elapsed / STEPS
    memories = [program.memory_analysis() for program in programs]
    return times, [(m.argument_size_in_bytes + m.temp_size_in_bytes) / 1e3 for m in memories]


@case
def constrain_returned():
    params, x, adam = perceptron(512), jax.random.normal(KEY, (512, 512)), optax.adam(1e-3)
    for size in (1, 4, 16):

        def loss(params, x, size=size):
            y = outputs(params, x)
            return jnp.mean((y - x) ** 2), {"rows": jnp.mean(y[:, :size] ** 2, axis=0) - 0.1}

        optimizer = cx.constrain(adam, cx.constraints.returned({"rows": size}), average=False)
        sides = [
            (returned_step(loss, optimizer), optimizer.init(params)),
            (lagrangian_step(loss, adam), (adam.init(params), jnp.zeros(size))),
        ]
        times, memories = side_by_side(sides, params, x)
        yield Row(f"A step, {size} returned rows", "a Lagrangian by hand", *times, 1 / 1.15)
        yield Row("Its peak memory", "the same", *memories, 1 / 1.25, unit="kB")


@case
def constrain_passes():
    """A step's time over that of a forward pass through the rows that it checks."""
    held, steps, C = 2048, 512, cx.constraints
    params, x = perceptron(128), jax.random.normal(KEY, (8 * held, 128))

    def excess(params, x):
        return outputs(params, x)[..., 0] - 0.1

    def passes(params):
        # Each pass depends on the last, so that none is moved out of the loop.
        def one(shift, _):
            return 1e-9 * excess(params, x[:held] + shift).sum(), None

        return jax.lax.scan(one, 0.0, length=steps)[0]

    families = {
        "Checked whole": (C.per_row(excess, x[:held]), None),
        "New rows in each batch": (C.per_batch(excess), None),
        "Indexed": (C.indexed(lambda params, i: excess(params, x[i]), (len(x),)), 2 * held),
        "A working set": (C.per_row(excess, x), held),
    }
    options = {"steps": steps, "data": x[:held]}
    adam = optax.adam(1e-3)
    optimizers = {title: cx.constrain(adam, f, checks=n) for title, (f, n) in families.items()}
    dual = cx.add_lagrangian(families["Checked whole"][0], multiplier_optimizer=optax.sgd(1e-3))
    for title, optimizer in (optimizers | {"A Lagrangian": optax.chain(dual, adam)}).items():
        run = functools.partial(cx.run, optimizer, lambda p, _: p[0].var(), params, **options)
        ours, forward = race(run, functools.partial(jax.jit(passes), params), repeats=2)
        note = f"{ours.best / forward.best:.1f} passes"
        yield Row(title, "a forward pass", ours.best / steps, forward.best / steps, note=note)
