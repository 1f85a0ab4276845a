"""What a run records and says."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot

import constrax as cx

pytestmark = pytest.mark.usefixtures("quick_compilation")

# On `square`, each step halves x.
HALVING = optax.sgd(0.25)
PATH = 8.0 * 0.5 ** np.arange(12)


def square(x):
    return x**2


def with_aux(x):
    return x**2, {"x": x, "large": x > 3}


def halve(steps, params=8.0, **options):
    return cx.run(HALVING, with_aux, params, steps=steps, has_aux=True, record_every=3, **options)


def test_auxiliary_values_are_averaged_between_records():
    history, seen = halve(6).history, PATH[:6].reshape(2, 3)
    np.testing.assert_allclose(history["aux"]["x"], seen.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(history["aux"]["large"], [2 / 3, 0], rtol=1e-6)
    np.testing.assert_allclose(history["loss"], (seen**2).mean(axis=1), rtol=1e-6)


def test_a_resumed_run_continues_the_history():
    first = halve(6)
    second = halve(5, first.params, state=first.state, history=first.history)
    assert second.history["step"].tolist() == [3, 6, 9, 11]
    means = [part.mean() for part in np.split(PATH[:11], [3, 6, 9])]
    np.testing.assert_allclose(second.history["aux"]["x"], means, rtol=1e-6)
    with pytest.raises(ValueError, match="beyond the step"):
        halve(6, first.params, state=first.state, history=second.history)
    with pytest.raises(ValueError, match="same metrics"):
        halve(6, first.params, state=first.state, history={"step": first.history["step"]})


def test_a_condition_stops_each_run_at_its_own_record():
    def until_small(x):
        metrics, stop = lambda x, state: {"now": x}, lambda record: record["now"] < 0.5
        return halve(12, x, metrics=metrics, stop_when=stop)

    alone = until_small(8.0)
    assert (alone.status_name, alone.solution) == ("STOPPED", PATH[6])
    assert alone.history["step"].tolist() == [3, 6]
    together = jax.vmap(until_small)(jnp.array([2.0, 8.0, 2.0**20]))
    assert together.status_name.tolist() == ["STOPPED", "STOPPED", "FINISHED"]
    assert together.solution.tolist() == [0.25, 0.125, 2.0**8]


def test_an_infeasible_answer_is_called_so():
    bad, good = (
        cx.run(HALVING, square, 8.0, steps=1, constraints=cx.constraints.norm_bound(radius))
        for radius in (1.7, 5.0)
    )
    assert (bad.loss, bad.feasible, good.feasible, good.violation) == (16, False, True, 0)
    assert bad.violation == pytest.approx(2.3)
    for shown in (repr(bad), bad._repr_html_()):
        assert all(words in shown for words in ("FINISHED", "infeasible", "2.3", "loss", "16"))
    assert "infeasible" not in repr(good) + good._repr_html_()
    assert "<table>" in good._repr_html_()


def test_loss_and_violation_are_those_of_the_solution_on_all_the_data():
    data, family = np.arange(8.0), cx.constraints.per_batch(lambda x, rows: x - rows.mean())
    optimizer = optax.chain(HALVING, cx.track_average())
    options = {"steps": 4, "data": data, "batch_size": 2, "constraints": family}
    result = cx.run(optimizer, lambda x, rows: jnp.mean((x - rows) ** 2), 20.0, **options)
    x = float(result.solution)
    assert x != result.params
    assert result.loss == pytest.approx(np.mean((x - data) ** 2))
    assert result.violation == pytest.approx(x - 3.5)


def test_the_history_is_plotted():
    result = halve(6)
    figure = result.plot()
    drawn = {axes.get_ylabel(): axes.lines[0].get_xydata() for axes in figure.axes}
    pyplot.close(figure)
    assert list(drawn) == ["loss", "aux['large']", "aux['x']"]
    np.testing.assert_array_equal(drawn["loss"].T, [[3, 6], result.history["loss"]])
    with pytest.raises(ValueError, match="loss"):
        result.plot("accuracy")


def test_plotting_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        halve(6).plot()


def penalized(fn):
    return optax.chain(cx.add_exact_penalty(cx.constraints.inequality(fn), penalty=1.0), HALVING)


@pytest.mark.parametrize(
    ("optimizer", "loss", "words"),
    [
        (HALVING, lambda x: x**2 + 0 * jnp.log(x - 1.5), "The loss was not finite at step 4"),
        (HALVING, lambda x: x**2 + 0 * jnp.sqrt(abs(x - 2)), "A gradient was not finite at step 3"),
        (
            penalized(lambda x: jnp.stack([-x, -x, jnp.log(x - 3) - 9])),
            square,
            "Constraint 2 was not finite at step 3",
        ),
        (optax.scale(2e38), lambda x: x, "The parameters were not finite at step 2"),
    ],
    ids=["loss", "gradient", "constraint", "parameters"],
)
def test_divergence_says_what_and_when(optimizer, loss, words):
    result = cx.run(optimizer, loss, 8.0, steps=9)
    assert result.status_name == "DIVERGED"
    assert words in repr(result)


def test_the_solver_gives_no_advice_on_learning_rates():
    family = cx.constraints.inequality(lambda x: jnp.stack([x, jnp.log(x)]))
    shown = repr(cx.project(-1.0, family))
    assert "Constraint 1 was not finite" in shown and "learning rate" not in shown


def test_a_field_of_a_strangers_state_means_nothing():
    class State(NamedTuple):
        projection_status: jax.Array
        variances: jax.Array

    def update(grads, state, params, **extra):
        assert "half_gradient" not in extra
        return grads, state

    state = State(jnp.int32(cx.Status.INFEASIBLE), jnp.zeros(3))
    optimizer = optax.GradientTransformationExtraArgs(lambda _: state, update)
    result = cx.run(optimizer, lambda x, rows: x, 0.0, steps=1, data=np.ones(4), batch_size=2)
    assert result.status_name == "FINISHED"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": with_aux}, "pass has_aux=True"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
        ({"stop_when": lambda record: True}, "record_every"),
        ({"stop_when": lambda record: record["loss"], "record_every": 1}, "one boolean"),
        ({"constraints": square}, "constraints must be"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cx.run(**{"optimizer": HALVING, "loss": square, "params": 8.0, "steps": 1} | options)
