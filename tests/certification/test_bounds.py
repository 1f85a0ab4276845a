"""No sampled value exceeds a bound: for each primitive, and for random programs of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from constrax._core import reductions
from constrax.certification import choices, propagation, tracing
from constrax.certification.boxes import Boxes
from constrax.certification.curves import CURVES
from tests.tools import primitives

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")

DIMENSION = 3
MATRIX = np.random.default_rng(0).normal(size=(3, 3))
CUBE = np.random.default_rng(1).normal(size=(2, 3, 2))
PLACES = np.array([2, 0, 2])


def turned(x):
    return jnp.roll(x, 1)


def table(x):
    return jnp.stack([x, jnp.sin(x)])


@jax.custom_vjp
def reversed_gradient(x):
    return jnp.sin(x)


reversed_gradient.defvjp(lambda x: (reversed_gradient(x), x), lambda x, g: (-g * x,))


def slope(fn):
    return jax.grad(lambda x: jnp.sum(fn(x @ MATRIX) * MATRIX[0]))


def short(dtype):
    return lambda x: x.astype(dtype).astype(float) - x


# Each maps three numbers to any array. The first are named after a primitive that they use.
BY_PRIMITIVE = {
    **{name: getattr(lax, name) for name in CURVES if hasattr(lax, name)},
    **{name: getattr(lax, name) for name in ("abs", "ceil", "floor", "neg", "round", "sign")},
    **{
        name: lambda x, name=name: getattr(lax, name)(x, turned(x))
        for name in ("add", "div", "ge", "gt", "le", "lt", "max", "min", "mul", "sub")
    },
    "add_any": jax.grad(lambda x: jnp.sum(x * jnp.sin(x))),
    "and": lambda x: (x > 0) & (turned(x) < 1),
    "broadcast_in_dim": lambda x: x[:, None] * x[None],
    "clamp": lambda x: lax.clamp(turned(x), x, 1.0),
    "concatenate": lambda x: jnp.concatenate([x, np.ones(2)]) ** 2,
    "convert_element_type": lambda x: x.astype(bool) + (x > 0).astype(int).astype(float),
    "copy": jnp.copy,
    "cumsum": lambda x: lax.cumsum(table(x), 1) * lax.cumsum(table(x), 0, reverse=True),
    "dot_general": lambda x: jnp.einsum("bi,bij->jb", table(x), CUBE) @ table(x) @ MATRIX,
    "dynamic_slice": lambda x: lax.dynamic_slice(x, [2], [2]),
    "dynamic_update_slice": lambda x: lax.dynamic_update_slice(x, x[:1] ** 2, [1]),
    "eq": lambda x: jnp.maximum(x, 0) == x,
    "gather": lambda x: x.at[np.array([1, 7, -1])].get(mode="fill", fill_value=2.5),
    "integer_pow": lambda x: jnp.stack([lax.integer_pow(x, n) for n in (-2, -1, 0, 1, 3, 4, 7)]),
    "is_finite": lambda x: jnp.isfinite(jnp.log(x)),
    "name": lambda x: checkpoint_name(x, "x"),
    "ne": lambda x: jnp.floor(x) != 0,
    "not": lambda x: ~(x > 0),
    "optimization_barrier": lambda x: lax.optimization_barrier((x, x * x))[1],
    "or": lambda x: (x > 0) | (turned(x) > 1),
    "pad": lambda x: lax.pad(x, x[0] * x[1], [(2, -1, 1)]),
    "pow": lambda x: jnp.stack([x ** np.array([-1.5, 0.3, 2.5]), x**3.0, 2**x, x ** turned(x)]),
    "reduce_and": lambda x: jnp.all(x > -1),
    "reduce_max": lambda x: jnp.max(table(x), axis=1),
    "reduce_min": lambda x: jnp.min(table(x), axis=0, initial=np.inf),
    "reduce_or": lambda x: jnp.any(x > 1),
    "reduce_prod": lambda x: jnp.prod(table(x), axis=1),
    "reduce_sum": lambda x: jnp.sum(table(x)[:, :, None] * CUBE, axis=(0, 2)),
    "reshape": lambda x: lax.reshape(table(x), (2, 3), (1, 0)),
    "rev": jnp.flip,
    "scatter": lambda x: x.at[np.array([2, 5, 0])].set(jnp.cos(x), mode="drop"),
    "scatter-add": lambda x: table(x).at[:, PLACES].add(table(x) ** 2),
    "select_n": lambda x: jnp.where(x > turned(x), jnp.sin(x), x * turned(x)),
    "slice": lambda x: x[::2],
    "split": lambda x: jnp.split(x, [1])[1],
    "squeeze": lambda x: x[1],
    "stack": table,
    "stop_gradient": lax.stop_gradient,
    "tile": lambda x: jnp.tile(x, 2),
    "transpose": lambda x: table(x).T,
    "unstack": lambda x: jnp.unstack(table(x))[1],
    "xor": lambda x: (x > 0) ^ (turned(x) > 0),
}
ACTIVATIONS = "relu", "leaky_relu", "softplus", "gelu", "silu", "elu", "sigmoid", "softmax"
COMPOSITES = {
    **{name: getattr(jax.nn, name) for name in ACTIVATIONS},
    **{f"slope of {name}": slope(getattr(jax.nn, name)) for name in ACTIVATIONS},
    "exact gelu": slope(lambda x: jax.nn.gelu(x, approximate=False)),
    "slope of clip": slope(lambda x: jnp.clip(x, -1, 1)),
    "slope of a maximum": slope(jnp.max),
    "slope of abs": slope(jnp.abs),
    "jvp": lambda x: jax.jvp(jnp.tanh, (x @ MATRIX,), (jnp.sin(x),))[1],
    "hessian": jax.hessian(lambda x: jnp.tanh(x @ MATRIX).sum()),
    "checkpoint": slope(jax.checkpoint(jnp.tanh)),
    "custom_vjp": lambda x: reversed_gradient(x) + slope(reversed_gradient)(x),
    "logaddexp": lambda x: jnp.logaddexp(x, turned(x)),
    "norm": lambda x: reductions.norm(jax.nn.relu(x)),
    "guarded root": lambda x: jnp.where(x > 0, jnp.sqrt(x), 0),
    "guarded log": lambda x: jnp.where(x <= 0.5, x, jnp.log(x)),
    "wrongly guarded root": lambda x: jnp.where(x > -1, jnp.sqrt(x), 0),
    "mask of infinity": lambda x: jnp.max(jnp.where(x > 0, -jnp.inf, x), initial=-9.0),
    "test for NaN": lambda x: jnp.where(jnp.isnan(jnp.sqrt(x)), 5.0, 0.0),
    "zero times NaN": lambda x: jnp.log(x) @ np.array([0.0, 1.0, 0.0]),
    "broken promise": jax.grad(lambda x: jnp.sum(x[np.array([0, 7])] ** 2)),
    "constant of any kind": lambda x: x @ jnp.linalg.inv(MATRIX) + jnp.sort(MATRIX[0]),
}
# Their values are rounding errors, which no bound follows closely.
ROUNDINGS = {
    "bfloat16": short(jnp.bfloat16),
    "float16": short(jnp.float16),
    "float32": short(jnp.float32),
    "half arithmetic": lambda x: jnp.square(x.astype(jnp.bfloat16) + 3) - (x + 3) ** 2,
}


def both_signs(fn):
    def outputs(x):
        values = jnp.ravel(fn(x)).astype(float)
        return jnp.concatenate([values, -values])

    return outputs


def random_boxes(rng, outputs, count=400):
    """Of all sizes. Some have sides of no width, or ends on the integers, where kinks are."""
    shape = DIMENSION, count
    lower = rng.normal(size=shape) * rng.choice([0.1, 1, 1, 5], count)
    widths = rng.uniform(size=shape) * 10 ** rng.uniform(-4, 1.2, count)
    lower = np.where(rng.uniform(size=shape) < 0.1, np.round(lower), lower)
    upper = lower + widths * (rng.uniform(size=shape) > 0.05)
    upper = np.where(rng.uniform(size=shape) < 0.05, np.ceil(upper), upper)
    return Boxes.between(lower, upper, rng.integers(outputs, size=count))


def sampled(rng, fn, boxes, count=48):
    """Points of each box, with many on its faces, and its output at each."""
    shares = np.clip(rng.uniform(-0.3, 1.3, (count, *boxes.lower.shape)), 0, 1)
    points = np.clip(boxes.lower + shares * (boxes.upper - boxes.lower), boxes.lower, boxes.upper)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(fn, 1)))(points))
    return points, values[:, np.arange(boxes.number), boxes.outputs]


def check_bounds(fn, seed):
    """Asserts that all bounds hold. Returns by how much they exceed the samples on small boxes."""
    rng, fn = np.random.default_rng(seed), both_signs(fn)
    program = tracing.traced(fn, DIMENSION, np.dtype(float))
    boxes = random_boxes(rng, len(program.outputs))
    found, (points, values) = propagation.bound(program, boxes)[0], sampled(rng, fn, boxes)
    bounds = found.least()
    assert np.all((values <= bounds) | (bounds == np.inf))

    centre, radii = boxes.centred()
    offsets = (points - centre) / np.where(radii > 0, radii, 1)
    with np.errstate(all="ignore"):
        for constant, gradient, curvature in found.majorants:
            heights = constant + np.einsum("ib,sib->sb", gradient, offsets)
            heights += np.einsum("ijb,sib,sjb->sb", curvature, offsets, offsets)
            assert not np.any((values > heights) & np.isfinite(bounds))
        is_small = (radii.max(axis=0) < 1e-3) & np.isfinite(values).all(axis=0)
        return ((bounds - values.max(axis=0)) / (1 + np.abs(values).max(axis=0)))[is_small]


def test_every_rule_has_a_case():
    of_newer_releases = {name for name in ("log2", "one_minus_square") if not hasattr(lax, name)}
    assert set(BY_PRIMITIVE) == set(tracing.TRANSLATIONS) - of_newer_releases


@pytest.mark.parametrize("name", BY_PRIMITIVE)
def test_a_primitive_is_bounded_closely(name):
    fn = BY_PRIMITIVE[name]
    assert list(primitives(jax.make_jaxpr(fn)(np.ones(DIMENSION)).jaxpr, name))
    excess = check_bounds(fn, 0)
    assert name == "is_finite" or np.median(excess) < 1e-4


@pytest.mark.parametrize("name", COMPOSITES)
def test_a_composite_is_bounded_closely(name):
    excess = check_bounds(COMPOSITES[name], 1)
    assert name == "test for NaN" or np.median(excess) < 1e-4


@pytest.mark.parametrize("size", [1e-300, 1e-150, 1e-90, 1e90, 1e150])
def test_extreme_sizes_are_bounded(size):
    def scaled(x):
        y = x * size
        return jnp.stack(
            [y / size, (y * y) / size, (x / size) @ (size * MATRIX), jnp.tanh(y) / size]
        )

    check_bounds(scaled, 4)


@pytest.mark.parametrize("fn", [jax.nn.softplus, slope(jax.nn.softplus)])
def test_softplus_has_no_kink(fn):
    program = tracing.traced(fn, DIMENSION, np.dtype("f"))
    assert not any(block.operation is choices.absolute for block in program.blocks)


@pytest.mark.parametrize("name", ROUNDINGS)
def test_a_shorter_format_is_not_the_identity(name):
    check_bounds(ROUNDINGS[name], 2)


def random_program(rng, steps=6):
    """Steps that each apply a case to mixtures of earlier results, and join it with another."""
    cases = [*BY_PRIMITIVE.values(), *COMPOSITES.values()]
    joins = jnp.add, jnp.multiply, jnp.maximum, lambda x, y: jnp.where(x > y, x * y, x - y)
    plan = [
        (rng.choice(cases), rng.choice(joins), *rng.integers(step + 1, size=2), rng.integers(2**31))
        for step in range(steps)
    ]

    def program(x):
        results = [x]
        for case, join, first, second, seed in plan:
            weights = np.random.default_rng(seed)
            entries = jnp.ravel(case(results[first] + weights.integers(2))).astype(float)
            mixed = entries @ weights.normal(size=(entries.size, DIMENSION)) / entries.size
            results.append(join(mixed, results[second]))
        return jnp.concatenate([results[-1], sum(results)])

    return program


@pytest.mark.parametrize("seed", range(20))
def test_a_random_program_is_bounded(seed):
    check_bounds(random_program(np.random.default_rng(seed)), seed)


@pytest.mark.parametrize("name", ["slope of relu", "slope of elu", "guarded log", "test for NaN"])
def test_the_cases_of_comparisons_together_bound_a_box(name):
    rng, fn = np.random.default_rng(3), both_signs(COMPOSITES[name])
    program = tracing.traced(fn, DIMENSION, np.dtype(float))
    boxes = random_boxes(rng, len(program.outputs))
    blocks = [b for b in program.blocks if any(b.operation is x for x in choices.COMPARISONS)]
    flags = np.concatenate([np.arange(program.size)[block.wires] for block in blocks])
    parts = [boxes]
    for chosen in rng.choice(flags, (3, boxes.number)):
        parts = [case for part in parts for case in part.by_cases(chosen)]
    bounds = np.max([propagation.bound(program, part)[0].least() for part in parts], axis=0)
    assert np.all((sampled(rng, fn, boxes)[1] <= bounds) | (bounds == np.inf))
