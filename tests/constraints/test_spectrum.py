import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.extend import core

import constrax as cx

WIDTH, STEPS = 60, 24
FAMILY = cx.constraints.min_eigenvalue(0.0)
rng = np.random.default_rng(0)


@jax.jit
def track(matrices):
    """The step's estimate of −λ_min for each of a sequence of matrices, and its gradient."""

    def step(warm_start, matrix):
        near, warm_start = FAMILY.near(matrix, warm_start)
        return warm_start, jax.value_and_grad(lambda a: near.values(a)[0])(matrix)

    return jax.lax.scan(step, FAMILY.warm_start(matrices[0]), matrices)[1]


def rotated(eigenvalues):
    rotation = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return rotation * eigenvalues @ rotation.T


def diagonal(place, value):
    return np.diag(np.where(np.arange(WIDTH) == place, value, np.linspace(0, 2, WIDTH)))


def blocks(*least):
    return scipy.linalg.block_diag(*(rotated(np.linspace(low, 2, 20)) for low in least))


SPREAD = np.linspace(0, 3, WIDTH - 5)
SKEW = np.triu(rng.normal(size=(WIDTH, WIDTH)))
# Each of the three matrices of a case is shown for a third of the steps.
CASES = {
    "identity": [np.eye(WIDTH), np.eye(WIDTH) - 2 / WIDTH, -np.eye(WIDTH)],
    "zero": [np.zeros((WIDTH, WIDTH)), rotated(-np.eye(WIDTH)[0]), np.zeros((WIDTH, WIDTH))],
    "repeated": [rotated(np.r_[[low] * 5, SPREAD]) for low in (-1, -0.5, -2)],
    "diagonal": [diagonal(0, -0.1), diagonal(59, -0.2), diagonal(31, -0.1)],
    "blocks": [blocks(-0.2, 0, 0), blocks(-0.2, 0, -0.4), blocks(0, -0.1, 0)],
    "not symmetric": [diagonal(place, -0.3) + SKEW - SKEW.T for place in (3, 50, 20)],
    "tiny": [1e-25 * diagonal(place, -0.3) for place in (3, 50, 20)],
    "huge": [1e25 * diagonal(place, -0.3) for place in (3, 50, 20)],
    "shifted": [diagonal(place, -0.3) + 1e3 * np.eye(WIDTH) for place in (3, 50, 20)],
    "1 by 1": [[[2.0]], [[-1.0]], [[0.0]]],
    "2 by 2": [np.eye(2), np.diag([1.0, -1]), [[0.0, 3], [1, 0]]],
    "13 by 13": [np.eye(13), np.diag(np.arange(13.0) - 1), rotated(np.arange(13.0) - 2)],
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_reaches_the_violation_and_never_passes_it(name):
    matrices = np.repeat(CASES[name], STEPS // 3, axis=0)
    spectra = np.linalg.eigvalsh((matrices + matrices.transpose(0, 2, 1)) / 2)
    estimates, gradients = jax.device_get(track(matrices))
    rounding = 2e-6 * np.abs(spectra).max()
    shortfalls = -spectra[:, 0] - estimates
    assert np.all(shortfalls >= -rounding)
    assert np.all(shortfalls[STEPS // 3 - 1 :: STEPS // 3] <= rounding + 1e-5 * np.ptp(spectra[-1]))
    # The gradient is −vvᵀ for a unit v.
    np.testing.assert_allclose(np.trace(gradients, axis1=1, axis2=2), -1, rtol=1e-5)
    np.testing.assert_allclose(gradients @ gradients, -gradients, atol=1e-5)


def test_one_step_from_the_identity_finds_a_change_of_low_rank():
    u, v = rng.normal(size=(2, WIDTH))
    matrices = np.repeat([np.eye(WIDTH), np.eye(WIDTH) + np.outer(u, u) - np.outer(v, v)], 12, 0)
    assert track(matrices)[0][12] == pytest.approx(-np.linalg.eigvalsh(matrices[12])[0], rel=1e-5)


def test_nan_is_not_taken_for_feasible():
    matrices = np.repeat([diagonal(7, np.nan)], STEPS, axis=0)
    assert np.isnan(track(matrices)[0]).all()


def decompositions(jaxpr):
    names = ["eigh", "eig", "svd", "qr", "geqrf", "cholesky", "lu"]
    found = [e.invars[0].aval.shape for e in jaxpr.eqns if e.primitive.name in names]
    return found + [shape for inner in core.subjaxprs(jaxpr) for shape in decompositions(inner)]


def test_a_step_decomposes_only_a_small_matrix():
    params = {"metric": jnp.eye(WIDTH), "bias": jnp.zeros(3)}
    family = cx.constraints.concatenate(FAMILY.on("metric"), cx.constraints.norm_bound(9.0))
    optimizer = cx.full_touch(family, learning_rate=0.1, penalty=1.0)
    step = jax.make_jaxpr(lambda p: optimizer.update(p, optimizer.init(p), p))(params)
    assert decompositions(step.jaxpr) == [(12, 12)]


@pytest.mark.usefixtures("quick_compilation")
def test_epro_does_as_well_with_the_estimate_as_with_exact_eigenvectors():
    spectrum = np.r_[-1, -1, -0.5, np.linspace(0.2, 3, 27)]
    target = jnp.asarray(rotated(spectrum))
    best = cx.sets.psd().project(target)

    def error(products):
        family = cx.constraints.min_eigenvalue(0.0, products=products)
        optimizer = cx.epro_sgd(family, learning_rate=0.5, penalty=4.0)
        result = cx.run(
            optimizer, lambda a: jnp.sum((a - target) ** 2) / 2, jnp.eye(30), steps=1016
        )
        return jnp.linalg.norm(result.solution - best)

    assert error(12) < 1.5 * error(30) < 0.05


def test_the_projection_does_not_transpose_the_state_at_every_step():
    optimizer = cx.epro_sgd(cx.constraints.min_eigenvalue(0.1), learning_rate=0.1, penalty=1.0)
    run = jax.jit(lambda x: cx.run(optimizer, lambda x: jnp.sum(x**2), x, steps=20).solution)
    lines = run.lower(jnp.eye(40)).compile().as_text().splitlines()
    carried = "".join(line for line in lines if " while(" in line)
    assert "[40,40]{1,0}" in carried
    assert "[40,40]{0,1}" not in carried
