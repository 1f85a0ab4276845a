"""Input as users bring it gives the result of clean input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse

import constrax as cx

pytestmark = pytest.mark.usefixtures("quick_compilation")

A = np.array([[1, 0, 2], [0, 200, 0], [3, 1, 1], [0, 0, 0]])
UPPER = np.array([1, 100, 2, 0])
X = np.array([1.0, 2.0, -0.25])
FORMS = {
    "list": np.ndarray.tolist,
    "uint8": lambda a: a.astype("uint8"),
    "float16": lambda a: a.astype("float16"),
    "float64": lambda a: a.astype("float64"),
    "object": lambda a: a.astype(object),
    "fortran": np.asfortranarray,
    "bfloat16": lambda a: jnp.asarray(a, "bfloat16"),
    "jax integers": jnp.asarray,
    "pandas": lambda a: pandas.DataFrame(a) if a.ndim == 2 else pandas.Series(a),
    "nullable pandas": lambda a: FORMS["pandas"](a).convert_dtypes(),
}


def loss(x, batch):
    return jnp.mean((batch[0] @ x - batch[1] / 100) ** 2) / 1e4


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_matrices_bounds_and_data(form):
    np.testing.assert_array_equal(
        cx.constraints.linear(form(A), upper=form(UPPER)).values(X), A @ X - UPPER
    )
    rows = cx.constraints.per_row(lambda x, row: row[0] @ x - row[1], (form(A), form(UPPER)))
    np.testing.assert_array_equal(rows.values(X), A @ X - UPPER)


@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("container", ["array", "matrix"])
def test_every_sparse_format(kind, container):
    matrix = getattr(scipy.sparse, f"{kind}_{container}")(A.astype("uint8"))
    np.testing.assert_array_equal(
        cx.constraints.linear(matrix, upper=UPPER).values(X), A @ X - UPPER
    )


@pytest.mark.parametrize("seed", range(4))
def test_unsorted_and_repeated_sparse_entries_are_summed_and_left_as_they_were(seed):
    rng = np.random.default_rng(seed)
    entries, columns = rng.integers(256, size=20, dtype="uint8"), rng.integers(3, size=20)
    starts = np.r_[0, np.sort(rng.integers(21, size=3)), 20]
    dense = np.zeros((4, 3))
    np.add.at(dense, (np.repeat(np.arange(4), np.diff(starts)), columns), entries)
    matrix = scipy.sparse.csr_array((entries.copy(), columns.copy(), starts), (4, 3))
    family = cx.constraints.linear(matrix, upper=0)
    np.testing.assert_array_equal(family.values(X), dense @ X)
    np.testing.assert_array_equal(family.values(X, [3, 0]), (dense @ X)[[3, 0]])
    np.testing.assert_array_equal(matrix.indices, columns)


def test_a_missing_value_in_a_frame_is_named():
    frame = pandas.DataFrame({"a": [1, None], "b": [1, 2]})
    for each in (frame, frame.convert_dtypes(), frame.assign(a=["x", "y"])):
        with pytest.raises((ValueError, TypeError), match=r"^A "):
            cx.constraints.linear(each, upper=0)


def test_a_family_keeps_its_own_copy():
    matrix = A.astype("float32")
    family = cx.constraints.linear(matrix, upper=UPPER)
    matrix[:] = 0
    np.testing.assert_array_equal(family.values(X), A @ X - UPPER)


def test_frames_integer_parameters_and_old_keys_in_a_run():
    def run(key, params, data):
        optimizer = cx.sasc(cx.constraints.linear(A, upper=UPPER), learning_rate=0.1, key=key)
        return cx.run(optimizer, loss, params, steps=30, data=data, batch_size=2, key=key).solution

    clean = run(jax.random.key(3), jnp.ones(3), (jnp.asarray(A, float), jnp.asarray(UPPER, float)))
    rough = run(jax.random.PRNGKey(3), pandas.Series([1, 1, 1]), (pandas.DataFrame(A), list(UPPER)))
    np.testing.assert_allclose(rough, clean, rtol=1e-6)


@pytest.mark.parametrize("height", [0, 1])
def test_an_empty_or_one_row_family_on_a_scalar(height):
    family, key = cx.constraints.linear(np.ones((height, 1)), upper=1), jax.random.key(0)
    sampled = {"penalty": 5.0, "distribution_rate": 0.1, "key": key}
    optimizers = [
        cx.light_touch(family, learning_rate=0.01, checks=1, **sampled),
        cx.practical_light_touch(family, learning_rate=0.1, **sampled),
        cx.mid_touch(family, strong_convexity=2.0, first_phase=10, **sampled),
        cx.sasc(family, learning_rate=0.3, key=key, strongly_convex=True, first_stage=4),
        cx.clipped_ogd(family, learning_rate=0.005, sigma=1.0),
    ]
    for optimizer in optimizers:
        result = cx.run(optimizer, lambda x: (x - 2) ** 2, 0, steps=5000)
        assert result.solution == pytest.approx(2 - height, abs=0.05)


def test_a_bfloat16_run_averages_in_float32():
    optimizer = cx.full_touch(cx.constraints.norm_bound(1.0), learning_rate=0.05, penalty=4.0)
    result = cx.run(
        optimizer, lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(4, "bfloat16"), steps=4000
    )
    assert result.solution.dtype == jnp.bfloat16
    np.testing.assert_allclose(result.solution.astype(float), 0.5, atol=0.03)
