"""Drivers see today's values, compile only for a new kind of problem, and keep nothing alive."""

import dataclasses
import functools
import gc
import os
import sys
import types
import weakref

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import constrax as cx
from constrax._compile import compiled, guards, internals, templates
from constrax._compile.staging import Staged, remembered, stage
from tests import catalogue
from tests.tools import compilations

pytestmark = pytest.mark.usefixtures("quick_compilation")

TARGET = 1.0
HALVING = optax.sgd(0.5)
ZERO = np.zeros((), np.float32)


def to_target(x):
    return (x - TARGET) ** 2


def set_target(monkeypatch, value):
    monkeypatch.setitem(globals(), "TARGET", value)


def minimum(loss):
    """For a loss (x − t)², which one step of this rate solves."""
    return float(cx.run(HALVING, loss, ZERO, steps=1).solution)


def test_the_solver_and_the_check_see_a_changed_global(monkeypatch):
    assert cx.minimize(to_target, ZERO).solution == pytest.approx(1, abs=1e-3)
    assert cx.check_optimality(to_target, 1.0).optimal
    set_target(monkeypatch, 5.0)
    with compilations() as names:
        assert float(cx.minimize(to_target, ZERO).solution) == pytest.approx(5, abs=1e-3)
    assert not names
    assert not cx.check_optimality(to_target, 1.0).optimal


def test_project_sees_a_changed_bound():
    bound = 2.0
    family = cx.constraints.inequality(lambda x: x - bound)
    assert cx.project(9.0, family).solution == pytest.approx(2, abs=1e-3)
    bound = -3.0
    assert cx.project(9.0, family).solution == pytest.approx(-3, abs=1e-3)


def test_sweep_and_a_problem_see_a_changed_global(monkeypatch):
    problem = cx.problems.Problem(to_target, ZERO, None)
    options = {"grid": {"learning_rate": [0.5]}, "steps": 1, "constraints": None}
    for target in (1.0, 5.0):
        set_target(monkeypatch, target)
        assert cx.sweep(optax.sgd, to_target, ZERO, **options).result().solution == target
        assert problem.objective(ZERO) == target**2


def test_run_sees_changes_in_every_function_that_it_is_given():
    now = {}
    optimizer = optax.sgd(lambda count: now["rate"])
    options = {
        "data": lambda key: now["batch"] + 0 * jax.random.uniform(key),
        "key": jax.random.key(0),
        "metrics": lambda x, state: {"scaled": now["scale"] * x},
        "constraints": cx.constraints.inequality(lambda x: x - now["cap"]),
        "stop_when": lambda record: record["scaled"] > now["enough"],
        "record_every": 1,
    }
    for rate, batch, scale, cap, enough in [
        (0.5, 2.0, 3.0, 0.25, 2.5),
        (0.25, 8.0, 5.0, 1.5, 25.0),
    ]:
        now.update(rate=rate, batch=batch, scale=scale, cap=cap, enough=enough)
        result = cx.run(optimizer, lambda x, b: -x * b, ZERO, steps=9, **options)
        path = rate * batch * np.arange(1, 10)
        path = path[: np.argmax(scale * path > enough) + 1]
        np.testing.assert_array_equal(result.history["scaled"], scale * path)
        assert result.violation == path[-1] - cap


@pytest.mark.parametrize("offset", [0, 4])
@pytest.mark.parametrize("size", [3, 100_000])
def test_an_array_changed_in_place_is_seen_however_it_is_aligned(size, offset):
    memory = np.zeros(4 * size + 128, np.uint8)
    array = memory[-memory.ctypes.data % 64 + offset :][: 4 * size].view(np.float32)

    def loss(x):
        return (x - jnp.max(array)) ** 2

    for value in (1, 5):
        array[-1] = value
        assert minimum(loss) == value


def behind_a_custom_derivative(array):
    @jax.custom_jvp
    def loss(x):
        return jnp.sum((x - array) ** 2)

    loss.defjvp(lambda x, t: (loss(*x), jnp.sum(2 * (x[0] - array) * t[0])))
    return loss


def least(loss, *constraints, **options):
    return cx.minimize(loss, np.zeros(3), *constraints, **options).solution


def stepped(loss, **options):
    return cx.run(HALVING, loss, np.zeros(3), steps=1, **options).solution


def distance(x, target):
    return jnp.sum((x - target) ** 2)


# Each gives back the array.
USES = {
    "closed over": lambda a: least(lambda x: distance(x, a)),
    "converted": lambda a: least(lambda x: distance(x, jnp.asarray(a))),
    "a custom derivative": lambda a: least(behind_a_custom_derivative(a)),
    "data": lambda a: least(distance, data=a),
    "a run": lambda a: stepped(behind_a_custom_derivative(a)),
    "a run's data": lambda a: stepped(distance, data=a),
    "a point": lambda a: cx.sets.non_negative().project(a),
    "a bound": lambda a: cx.sets.box(a, None).project(np.zeros(3)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_an_array_changed_in_place_is_seen_while_jax_holds_a_copy(use, dtype):
    array = np.ones(3, dtype)
    alive = jax.jit(lambda x: x * array)
    alive(ZERO)
    for array[:] in (1, 5):
        np.testing.assert_allclose(USES[use](array), array, atol=1e-3)


def test_a_solve_leaves_no_stale_copy_for_the_users_own_calls():
    array = np.ones(3)
    loss = behind_a_custom_derivative(array)
    least(loss)
    array[:] = 5
    assert jax.jit(loss)(jnp.zeros(3)) == 75


@dataclasses.dataclass
class Settings:
    value: float

    def __call__(self, x):
        return (x - self.value) ** 2

    @property
    def through_a_property(self):
        return self.value


class Slotted:
    __slots__ = ("value",)


class Forwarding:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.__dict__["inner"], name)


class Layer(nn.Module):
    settings: Settings

    def __call__(self, x):
        return self.settings(x)


class Model(eqx.Module):
    settings: Settings

    def loss(self, x):
        return self.settings(x)


def with_own_derivative(settings):
    @jax.custom_vjp
    def loss(x):
        return x * x

    loss.defvjp(lambda x: (x * x, x), lambda x, g: (2 * g * (x - settings.value),))
    return loss


def through(read):
    return lambda x: (x - read()) ** 2


HOLDERS = {
    "an instance": lambda: Settings(0.0),
    "slots": Slotted,
    "a namespace": types.SimpleNamespace,
    "a module": lambda: types.ModuleType("settings"),
    "a class": lambda: type("Settings", (), {}),
    "a function": lambda: lambda: None,
}
READERS = {
    "a callable object": lambda s: s,
    "a bound method": lambda s: s.__call__,
    "a partial": lambda s: functools.partial(Settings.__call__, s),
    "a pytree partial": lambda s: jax.tree_util.Partial(Settings.__call__, s),
    "a default argument": lambda s: lambda x, s=s: s(x),
    "a property": lambda s: through(lambda: s.through_a_property),
    "getattr": lambda s: through(lambda name="value": getattr(s, name)),
    "forwarding": lambda s: through(lambda f=Forwarding(s): f.value),  # noqa: B008
    "containers": lambda s: through(lambda all={"a": [(s,)]}: all["a"][0][0].value),
    "a comprehension": lambda s: through(lambda: sum(s.value for _ in "a")),
    "a weak reference": lambda s: through(lambda ref=weakref.ref(s): ref().value),  # noqa: B008
    "a flax module": lambda s: functools.partial(Layer(s).apply, {}),
    "an equinox module": lambda s: Model(s).loss,
    "a held function": lambda s: through(
        lambda held=types.SimpleNamespace(read=lambda: s.value): held.read()  # noqa: B008
    ),
    "a branch": lambda s: lambda x: jax.lax.cond(x < 9, lambda: s(x), lambda: x),
    "a scan": lambda s: lambda x: jax.lax.scan(lambda x, _: (s(x), None), x, length=1)[0],
    "a custom derivative": with_own_derivative,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_is_seen_wherever_the_value_is_held(holder):
    held = HOLDERS[holder]()
    loss = through(lambda: held.value)
    for held.value in (1.0, 5.0, 3, np.float32(2), jnp.float32(4), jnp.float32(6), 1.0):
        assert minimum(loss) == held.value


@pytest.mark.parametrize("reader", READERS)
def test_a_change_is_seen_however_the_value_is_read(reader):
    settings = Settings(0.0)
    make = functools.partial(stage, jax.grad(READERS[reader](settings)))
    for settings.value in (1.0, 1.0, 5.0):
        assert remembered(make, ZERO)(ZERO) == -2 * settings.value


def test_a_change_outside_python_is_seen(tmp_path, monkeypatch):
    path = tmp_path / "target.txt"
    readers = lambda: float(path.read_text()), lambda: float(np.loadtxt(path)), from_environment
    losses = list(map(through, readers))
    for value in (1.5, 5.5):
        path.write_text(str(value))
        monkeypatch.setenv("TARGET", str(value))
        assert list(map(minimum, losses)) == [value] * 3


def from_environment():
    return float(os.environ["TARGET"])


def test_a_changed_branch_of_python_is_seen():
    flipped = False

    def loss(x):
        return (x + 3.0) ** 2 if flipped else (x - 3.0) ** 2

    assert minimum(loss) == 3
    flipped = True
    assert minimum(loss) == -3


def test_the_solver_sees_a_change_within_a_custom_derivative():
    settings = Settings(0.0)

    @jax.custom_jvp
    def loss(x):
        return x * x

    loss.defjvp(lambda x, t: (x[0] * x[0], 2 * (x[0] - settings.value) * t[0]))
    for settings.value in (1.0, 5.0):
        assert jax.grad(stage(loss, ZERO, differentiated=True))(ZERO) == -2 * settings.value


def test_a_mutable_reference_is_refused():
    reference = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match="close over the array"):
        minimum(lambda x: x * reference[...])


def test_new_functions_with_other_values_compile_nothing():
    def fit(rate, target, bound):
        family = cx.constraints.inequality(lambda x: x - bound)
        optimizer = optax.chain(cx.add_exact_penalty(family, penalty=9 * rate), optax.adam(rate))
        return cx.run(optimizer, lambda x: jnp.sum((x - target) ** 2), start, steps=1).solution

    start = jnp.zeros(2)
    fit(0.1, np.array([1.0, 2.0]), 3.0)
    with compilations() as names:
        found = fit(0.3, np.array([-4.0, 7.0]), 5.0)
    assert not names
    # Adam's first step is its learning rate, downhill.
    np.testing.assert_allclose(found, [-0.3, 0.3], rtol=1e-4)


def test_control_flow_keeps_its_meaning_and_its_template_for_other_numbers():
    def program(number, reverse=True):
        def body(carry, row):
            grown = jax.lax.while_loop(lambda x: x < 9 * number, lambda x: x + number, carry[0])
            return (grown * row, carry[1] + 1), jax.lax.cond(row > 1, lambda: number, lambda: row)

        return lambda rows: jax.lax.scan(body, (rows[0], 0), rows, reverse=reverse)

    rows, programs = jnp.arange(4.0), [program(1.5), program(2.25), program(1.5, reverse=False)]
    staged = [stage(fn, rows) for fn in programs]
    assert staged[0].template is staged[1].template is not staged[2].template
    for ours, fn in zip(staged, programs, strict=True):
        chex.assert_trees_all_equal(ours(rows), fn(rows))


@pytest.mark.parametrize("name", ["constrain", "light_touch", "epro_sgd", "sasc", "unixgrad"])
def test_an_optimizer_keeps_its_templates_for_other_settings(name):
    def traced(divisor):
        entry = catalogue.CATALOGUE[name]
        optimizer = entry.build({key: value / divisor for key, value in entry.numbers.items()})
        return stage(lambda x: optimizer.update(x, optimizer.init(x), x), catalogue.start())

    first, second = traced(1.07), traced(1.13)
    assert first.template is second.template


def test_a_number_that_became_an_argument_rounds_as_under_jit():
    x, divide = jnp.arange(1000.0), lambda x: x / 0.07
    staged = compiled.call(Staged.__call__, stage(divide, x), x)
    np.testing.assert_array_equal(staged, jax.jit(divide)(x))


@pytest.mark.skipif(sys.version_info[:2] not in guards.TESTED, reason="no snapshots here")
@pytest.mark.parametrize("loss", [to_target, Model(Settings(1.0)).loss], ids=["plain", "equinox"])
def test_an_unchanged_function_is_not_traced_again(loss):
    make = functools.partial(stage, loss)
    assert remembered(make, ZERO).numbers["float32"] is remembered(make, ZERO).numbers["float32"]


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
def test_closed_over_arrays_are_arguments_of_the_program(wrap):
    big = jnp.asarray(np.random.default_rng(0).normal(size=100_000))
    staged = stage(wrap(lambda x: jnp.sum(x * big)), ZERO)
    assert len(jax.jit(Staged.__call__).lower(staged, ZERO).as_text()) < big.nbytes / 10


@pytest.mark.parametrize("convert", [np.array, jnp.array])
@pytest.mark.parametrize("driver", ["minimize", "run", "run of a jitted function"])
def test_arrays_of_past_calls_are_freed(driver, convert):
    def solve(bound):
        array = convert(np.full(54_321, bound, np.float32))
        wrap = jax.jit if "jitted" in driver else lambda fn: fn
        family = cx.constraints.inequality(wrap(lambda x: x - jnp.max(array)))
        if driver == "minimize":
            cx.minimize(to_target, ZERO, family)
        else:
            cx.run(cx.add_exact_penalty(family, penalty=1.0), to_target, ZERO, steps=1)
        return weakref.ref(array)

    watched = [solve(bound) for bound in range(3)]
    gc.collect()
    assert [ref() for ref in watched] == [None] * 3
    assert not [array for array in jax.live_arrays() if array.shape == (54_321,)]


def test_clearing_the_caches_of_jax_clears_ours():
    def template():
        staged = stage(lambda x: jnp.arctan(x) * 3, ZERO)
        compiled.call(Staged.__call__, staged, ZERO)
        return weakref.ref(staged.template)

    watched = template()
    gc.collect()
    assert watched() is not None
    jax.clear_caches()
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize(
    "missing", [["Var"], ["dce_jaxpr", "set_xla_metadata", "trace_context", "trace_state"]]
)
def test_a_jax_without_our_internals_gives_the_same_answers(missing, monkeypatch):
    for name in missing:
        monkeypatch.setattr(internals, name, None)
    monkeypatch.setattr(templates, "supported", functools.cache(templates.supported.__wrapped__))
    for target in (1.0, 5.0):
        set_target(monkeypatch, target)
        assert minimum(to_target) == target
