"""A few of the generated programs. `make suites` runs thousands, through every route."""

import pytest

from benchmarks.suites.generated import DOUBLE, SINGLE, SMALL, grading, outcomes
from benchmarks.suites.generated.routes import Form

pytestmark = pytest.mark.usefixtures("quick_compilation")

# So many seeds give two programs of each kind, one of them in other units.
SEEDS = 10
QUICK = [Form("lp", SMALL, DOUBLE, boxed=True)]
LONG = [
    Form("cone", SMALL, DOUBLE, route="warm"),
    Form("nearest", SMALL, DOUBLE, "jax", "shared"),
    Form("entropy", SMALL, SINGLE, "jax", "jvp"),
    Form("qp", SMALL, SINGLE, "indexed", "jit"),
]


@pytest.mark.parametrize(
    "form", [*QUICK, *(pytest.param(form, marks=pytest.mark.long) for form in LONG)], ids=str
)
def test_each_case_gets_its_true_verdict(form):
    found = list(outcomes(form, range(SEEDS)))
    assert [outcome for outcome in found if outcome[2] != grading.RIGHT or outcome[3]] == []


@pytest.mark.long
def test_a_small_constant_cost_is_not_hidden_by_larger_ones():
    form = Form("qp", (8193, 64), SINGLE)
    assert all(outcome[2] in (grading.RIGHT, grading.UNDECIDED) for outcome in outcomes(form, [37]))


@pytest.mark.long
def test_an_ill_conditioned_answer_passes_the_check_without_its_multipliers():
    ((_, kind, grade, _),) = outcomes(Form("qp", (200, 401), DOUBLE), [2])
    assert (kind, grade) == ("ill-conditioned", grading.RIGHT)
