"""The cost of one small step: SASC against compiled loops, and fairness against Cooper."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import constrax as cx
from benchmarks.harness import Row, case, race, require


def sasc_stages(A, b, draws, first_rate):
    """SASC on basis pursuit with unit rows, in NumPy."""
    x, start, length = np.zeros(A.shape[1], A.dtype), 0, 2
    alpha = first_rate
    while start + length <= len(draws):
        total = np.zeros_like(x)
        for i in draws[start : start + length]:
            x -= (A[i] @ x - b[i]) / 4 * A[i]
            x -= np.clip(x, -alpha, alpha)
            total += x
        answer = total / length
        start, length, alpha = start + length, 2 * length, alpha / 2**0.5
    return answer


def sasc_stages_by_entry(A, b, draws, first_rate):
    """The same, as the loops that Numba compiles best."""
    x, answer = np.zeros(A.shape[1], np.float32), np.zeros(A.shape[1], np.float32)
    start, length, alpha = 0, 2, np.float32(first_rate)
    while start + length <= len(draws):
        total = np.zeros_like(x)
        for i in draws[start : start + length]:
            row, z = A[i], np.float32(0)
            for j in range(len(x)):
                z += row[j] * x[j]
            weight = (z - b[i]) * np.float32(0.25)
            for j in range(len(x)):
                moved = x[j] - weight * row[j]
                x[j] = moved - min(max(moved, -alpha), alpha)
                total[j] += x[j]
        answer = total / np.float32(length)
        start, length, alpha = start + length, 2 * length, alpha / np.float32(2**0.5)
    return answer


@case
def sasc_step():
    yield from sasc_against_loops(100_000, "10⁵ rows")
    yield from sasc_against_loops(1000, "1,000 rows, which fit in the cache")


def sasc_against_loops(rows, size):
    import numba

    rng, rate = np.random.default_rng(0), 3e-4
    A = rng.normal(size=(rows, 100)).astype(np.float32)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    truth = (rng.normal(size=100) * (np.arange(100) < 10)).astype(np.float32)
    b, steps = A @ truth, 2**18 - 2
    optimizer = cx.sasc(
        cx.constraints.linear(A, b, b),
        learning_rate=rate,
        key=jax.random.key(0),
        prox=cx.prox.l1(1.0),
    )
    compiled_loop, start = numba.njit(fastmath=True)(sasc_stages_by_entry), jnp.zeros(100)

    def no_loss(x):
        return 0.0

    ours, fastest, plain = race(
        lambda: cx.run(optimizer, no_loss, start, steps=steps).solution,
        lambda: compiled_loop(A, b, rng.integers(rows, size=steps), rate),
        lambda: sasc_stages(A, b, rng.integers(rows, size=steps), rate),
        repeats=15,
        budget=2.0,
    )
    for side in (ours, fastest, plain):
        require(np.linalg.norm(side.value - truth) < 2e-3 * np.linalg.norm(truth), "x* to 2e-3")
    for name, peer, target in [("Numba loop", fastest, 1 / 3), ("NumPy loop", plain, 50)]:
        times = ours.best / steps, peer.best / steps
        yield Row(
            f"SASC step, d = 100, {size}", name, *times, target, ours.compilation, note="float32"
        )


@case
def fairness_step():
    import cooper
    import torch

    rng, rows, width, size, steps = np.random.default_rng(0), 32_768, 100, 256, 2048
    group = rng.integers(2, size=rows).astype(np.float32)
    features = (rng.normal(size=(rows, width)) + 0.1 * group[:, None]).astype(np.float32)
    labels = (features.mean(axis=1) * 20 - 1 + rng.logistic(size=rows) > 0).astype(np.float32)

    def gap(positive, group):
        return (positive * group).sum() / group.sum() - (positive * (1 - group)).sum() / (
            1 - group
        ).sum()

    def loss(w, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()

    fair = cx.constraints.per_batch(
        lambda w, batch: gap(jax.nn.sigmoid(batch[0] @ w), batch[2]) - 0.02, size=1
    )
    optimizer = optax.chain(
        cx.add_lagrangian(fair, multiplier_optimizer=optax.sgd(0.1)), optax.sgd(0.05)
    )
    data, key = jax.device_put((features, labels, group)), jax.random.key(0)

    class Fair(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            self.parity = cooper.Constraint(
                multiplier=cooper.multipliers.DenseMultiplier(num_constraints=1),
                constraint_type=cooper.ConstraintType.INEQUALITY,
            )

        def compute_cmp_state(self, w, x, y, group):
            logits = x @ w
            violation = (gap(torch.sigmoid(logits), group) - 0.02).reshape(1)
            return cooper.CMPState(
                loss=torch.nn.functional.binary_cross_entropy_with_logits(logits, y),
                observed_constraints={self.parity: cooper.ConstraintState(violation=violation)},
            )

    tensors = [torch.from_numpy(array) for array in (features, labels, group)]
    # Operations this small run faster without a thread pool.
    torch.set_num_threads(1)

    def with_cooper():
        w, problem = torch.zeros(width, requires_grad=True), Fair()
        stepper = cooper.optim.AlternatingDualPrimalOptimizer(
            cmp=problem,
            primal_optimizers=torch.optim.SGD([w], lr=0.05),
            dual_optimizers=torch.optim.SGD(problem.dual_parameters(), lr=0.1, maximize=True),
        )
        for _ in range(steps * size // rows):
            for chosen in torch.randperm(rows).split(size):
                batch = dict(zip(("x", "y", "group"), (t[chosen] for t in tensors), strict=True))
                stepper.roll(compute_cmp_state_kwargs={"w": w, **batch})
        return w.detach().numpy()

    options = {"steps": steps, "data": data, "batch_size": size, "key": key}
    ours, theirs = race(
        lambda: cx.run(optimizer, loss, jnp.zeros(width), **options).solution, with_cooper
    )
    for side in (ours, theirs):
        require(fair.given(data).violation(side.value) < 0.01, "the gap within 0.01 of its bound")
    require(abs(loss(ours.value, data) / loss(theirs.value, data) - 1) < 0.02, "equal losses")
    yield Row(
        "Fair logistic regression step, batch 256, d = 100",
        "Cooper",
        ours.best / steps,
        theirs.best / steps,
        50,
        ours.compilation,
        note="float32",
    )
