"""`minimize` beside the tool that its user would otherwise pick, in float64."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import constrax as cx
from benchmarks.harness import Row, case, race, require, seconds
from benchmarks.training_problems import datasets

SHARE = 0.05
# SLSQP's tolerance is absolute, so it gets the returns in percent.
PERCENT, SLSQP_TOL = 100, 1e-9


def agree(result, objective):
    require(result.status == cx.Status.CONVERGED, "minimize converges")
    require(np.isclose(result.loss, objective, rtol=1e-5, atol=0), "both reach one objective")


def tail(returns, weights):
    """The conditional value at risk, and a subgradient."""
    losses, count = -(returns @ weights), round(SHARE * len(returns))
    worst = np.argpartition(losses, -count)[-count:]
    return losses[worst].mean(), -returns[worst].mean(axis=0)


def by_slsqp(returns, mean, start, bound):
    risk = functools.lru_cache(1)(lambda key: tail(returns, np.frombuffer(key)))
    rows = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {
            "type": "ineq",
            "fun": lambda w: PERCENT * (bound - risk(w.tobytes())[0]),
            "jac": lambda w: -PERCENT * risk(w.tobytes())[1],
        },
    ]
    found = scipy.optimize.minimize(
        lambda w: (-PERCENT * mean @ w, -PERCENT * mean),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=rows,
        options={"ftol": SLSQP_TOL, "maxiter": 1000},
    )
    return found.fun / PERCENT


def most_return(returns, mean, start, bound):
    family = cx.constraints.cvar(bound, share=SHARE).on(lambda w: -(returns @ w))
    return cx.minimize(lambda w: -mean @ w, start, family, domain=cx.sets.simplex())


@case
def tail_risk():
    """The most return at the risk of equal weights. A scenario is some days drawn at random."""
    jax.config.update("jax_enable_x64", True)
    days, rng = datasets().portfolio("nyse-o").values, np.random.default_rng(0)
    start = np.full(days.shape[1], 1 / days.shape[1])
    for count in 10**5, 10**6:
        for title, length in ("single days", 1), ("weeks", 5):
            draws = (days[rng.integers(len(days), size=count)] for _ in range(length))
            returns = functools.reduce(np.multiply, draws) - 1
            rest = returns.mean(axis=0), start, tail(returns, start)[0]
            mine, theirs = race(
                functools.partial(most_return, jnp.asarray(returns), *rest),
                functools.partial(by_slsqp, returns, *rest),
            )
            agree(mine.value, theirs.value)
            title = f"CVaR of {count:,} {title}"
            yield Row(title, "SLSQP", mine.best, theirs.best, 1, mine.compilation)


@case
def transport():
    import piqp

    jax.config.update("jax_enable_x64", True)
    size, rng = 200, np.random.default_rng(0)
    sources, sinks = rng.random((2, size, 2))
    costs = np.linalg.norm(sources[:, None] - sinks, axis=-1).ravel()
    masses = rng.dirichlet(np.full(size, 5), 2).ravel()
    each, ones = scipy.sparse.eye(size), np.ones((1, size))
    sums = scipy.sparse.vstack([scipy.sparse.kron(each, ones), scipy.sparse.kron(ones, each)])
    sums = scipy.sparse.csc_matrix(sums.tocsr() > 0, dtype=float)
    family, prices = cx.constraints.linear(sums, masses, masses), jnp.asarray(costs)
    start, flat = jnp.zeros_like(prices), scipy.sparse.csc_matrix((costs.size, costs.size))

    def ours():
        return cx.minimize(lambda x: prices @ x, start, family, domain=cx.sets.non_negative())

    def theirs():
        solver = piqp.SparseSolver()
        solver.setup(flat, costs, sums, masses, x_l=np.zeros_like(costs))
        solver.solve()
        return costs @ solver.result.x

    mine, peer = race(ours, theirs)
    agree(mine.value, peer.value)
    yield Row("Transport, 200×200", "PIQP", mine.best, peer.best, 0.5, mine.compilation)


# A pole of half a metre on a cart is swung up in 50 steps, by multiple shooting. A state is the
# position, the angle and their rates, and the parameters have a row for each step: its force, and
# the state at its end.
HORIZON, INTERVAL, CART, POLE, LENGTH, GRAVITY = 50, 0.05, 1.0, 0.3, 0.5, 9.81
UPRIGHT, LIMITS = np.array([0, 0, np.pi, 0, 0]), np.array([15, 2, np.inf, np.inf, np.inf])
COSTS = np.tile(INTERVAL * np.array([0.01, 1, 5, 0.1, 0.1]), (HORIZON, 1))
COSTS[-1, 1:] += 50
HANGING, GUESS = np.zeros(4), np.linspace(0, 1, HORIZON)[:, None] * UPRIGHT


def advanced(state, force):
    """By one step of Runge and Kutta."""

    def rates(state):
        sine, cosine, spin = jnp.sin(state[1]), jnp.cos(state[1]), state[3]
        push = force + POLE * sine * (LENGTH * spin**2 + GRAVITY * cosine)
        push /= CART + POLE * sine**2
        return jnp.stack([state[2], spin, push, -(push * cosine + GRAVITY * sine) / LENGTH])

    slopes = [rates(state)]
    for share in 0.5, 0.5, 1:
        slopes.append(rates(state + share * INTERVAL * slopes[-1]))
    return state + INTERVAL * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6


def effort(plan):
    return jnp.sum(COSTS * (plan - UPRIGHT) ** 2)


def defects(plan, first):
    return jax.vmap(advanced)(jnp.vstack([first, plan[:-1, 1:]]), plan[:, 0]) - plan[:, 1:]


def planned(first, guess, **options):
    dynamics = cx.constraints.equality(lambda plan: defects(plan, first))
    return cx.minimize(effort, guess, dynamics, domain=cx.sets.box(-LIMITS, LIMITS), **options)


class SwingUp:
    """The problem for IPOPT, with exact sparse derivatives that are compiled."""

    def __init__(self):
        import asdex

        def rows(x):
            return defects(x.reshape(GUESS.shape), HANGING).ravel()

        def lagrangian(x, y, factor):
            return factor * effort(x.reshape(GUESS.shape)) + y @ rows(x)

        self.objective = jax.jit(lambda x: effort(x.reshape(GUESS.shape)))
        self.gradient, self.constraints = jax.jit(jax.grad(self.objective)), jax.jit(rows)
        # Variables that are two steps apart share no row, and so no product.
        seeds = (np.arange(GUESS.size) % 10 == np.arange(10)[:, None]).astype(float)
        x, y = GUESS.ravel(), np.ones(4 * HORIZON)
        first = asdex.jacobian_sparsity(rows, x)
        second = asdex.hessian_sparsity(lambda x: lagrangian(x, y, 1.0), x)
        below = np.asarray(second.rows) >= np.asarray(second.cols)
        self.first = np.asarray(first.rows), np.asarray(first.cols)
        self.second = np.asarray(second.rows)[below], np.asarray(second.cols)[below]

        def entries(fn, x, pattern):
            return jax.vmap(jax.linearize(fn, x)[1])(seeds)[pattern[1] % 10, pattern[0]]

        self.jacobian = jax.jit(lambda x: entries(rows, x, self.first))
        self.hessian = jax.jit(
            lambda x, *more: entries(lambda x: jax.grad(lagrangian)(x, *more), x, self.second)
        )

    def jacobianstructure(self):
        return self.first

    def hessianstructure(self):
        return self.second

    def solve(self):
        import cyipopt

        bounds, zeros = np.tile(LIMITS, HORIZON), np.zeros(4 * HORIZON)
        problem = cyipopt.Problem(bounds.size, zeros.size, self, -bounds, bounds, zeros, zeros)
        for option in {"print_level": 0, "sb": "yes", "tol": 1e-7}.items():
            problem.add_option(*option)
        return problem.solve(GUESS.ravel())[1]["obj_val"]


@case
def cart_pole():
    jax.config.update("jax_enable_x64", True)
    mine, theirs = race(lambda: planned(HANGING, GUESS), SwingUp().solve)
    agree(mine.value, theirs.value)
    yield Row("Cart-pole, 250 variables", "IPOPT", mine.best, theirs.best, 1, mine.compilation)


@case
def cart_pole_loop():
    """Predictive control under `jit`. It runs on commits that have no `method` too."""
    jax.config.update("jax_enable_x64", True)
    has_method = "method" in inspect.signature(cx.minimize).parameters

    def step(carry, _):
        found = planned(*carry, **{"method": "interior_point"} if has_method else {})
        plan = found.solution
        return (advanced(carry[0], plan[0, 0]), jnp.vstack([plan[1:], plan[-1]])), found.status

    loop = jax.jit(lambda first: jax.lax.scan(step, (first, GUESS), length=HORIZON)[1])
    compiled, building = seconds(lambda: loop.lower(HANGING).compile())
    statuses, running = seconds(lambda: compiled(HANGING))
    require(np.all(statuses == cx.Status.CONVERGED), "every step converges")
    yield Row("Compiling a cart-pole's closed loop", "its 50 steps", building, running)
