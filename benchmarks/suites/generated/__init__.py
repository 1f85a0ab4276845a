"""Thousands of generated programs with known verdicts, through every route of the solver.

`programs` makes them, `routes` poses them and `grading` grades them. The tests run a few.
"""

import collections
import concurrent.futures
import multiprocessing
import time

import jax
import numpy as np

from benchmarks.suites.generated import grading, routes
from benchmarks.suites.generated.routes import Form

SINGLE, DOUBLE = "float32", "float64"
SMALL = 20, 10
# At least this share of the cases must get a verdict.
DECIDED = 0.99

# Each form, and its number of seeds. The sizes lie on both sides of the thresholds of the plan.
FORMS = {
    **{
        Form(loss, SMALL, dtype, boxed=boxed): 200
        for loss in ("lp", "qp", "cone", "smooth", "entropy", "nearest")
        for dtype, boxed in ((SINGLE, False), (DOUBLE, True))
    },
    Form("qp", (40, 32), SINGLE, "closed", boxed=True): 100,
    Form("lp", (40, 33), DOUBLE, "jax"): 100,
    Form("qp", (90, 63), DOUBLE, "sparse"): 50,
    Form("qp", (90, 64), DOUBLE, "sparse", boxed=True): 100,
    Form("lp", (90, 65), SINGLE, "sparse"): 100,
    Form("qp", (200, 400), DOUBLE): 20,
    Form("qp", (200, 401), DOUBLE): 20,
    Form("qp", (500, 401), DOUBLE, "closed"): 50,
    Form("qp", (600, 4096), DOUBLE, "sparse"): 20,
    Form("qp", (600, 4097), DOUBLE, "closed"): 20,
    Form("nearest", (500, 400), DOUBLE, "sparse"): 20,
    Form("nearest", (500, 401), SINGLE, "sparse", boxed=True): 40,
    Form("nearest", (512, 10), DOUBLE): 100,
    Form("nearest", (513, 10), SINGLE, "jax"): 100,
    Form("qp", (8192, 64), DOUBLE): 20,
    Form("qp", (8193, 64), SINGLE): 40,
    Form("cone", (600, 10), DOUBLE): 100,
    Form("lp", SMALL, SINGLE, "jax", "jit", boxed=True): 200,
    Form("qp", (500, 401), DOUBLE, "closed", "jit"): 30,
    Form("qp", SMALL, SINGLE, "jax", "vmap"): 50,
    Form("cone", SMALL, DOUBLE, "jax", "vmap"): 25,
    Form("nearest", SMALL, DOUBLE, "jax", "vmap", boxed=True): 50,
    Form("nearest", SMALL, SINGLE, "jax", "shared"): 100,
    Form("nearest", (100, 40), DOUBLE, "jax", "shared", boxed=True): 40,
    Form("lp", SMALL, SINGLE, route="warm"): 100,
    Form("smooth", SMALL, DOUBLE, route="warm", boxed=True): 100,
    Form("nearest", (513, 10), SINGLE, "jax", "warm"): 100,
    Form("lp", (400, 10), DOUBLE, "indexed"): 100,
    Form("qp", SMALL, SINGLE, "indexed", "jit"): 100,
    Form("nearest", (400, 255), SINGLE, "indexed"): 20,
    Form("nearest", (400, 256), SINGLE, "indexed", boxed=True): 20,
    Form("lp", (400, 256), DOUBLE, "indexed"): 10,
    Form("qp", SMALL, SINGLE, "jax", "jvp", boxed=True): 200,
    Form("cone", SMALL, DOUBLE, "jax", "jvp"): 100,
    Form("entropy", SMALL, SINGLE, "jax", "jvp"): 200,
    Form("smooth", SMALL, DOUBLE, "jax", "jvp"): 100,
    Form("nearest", (100, 40), SINGLE, "jax", "jvp"): 100,
}


def outcomes(form, seeds):
    """For each case: its seed, its kind, its grade, and whether it has a derivative of NaN."""
    with jax.enable_x64(form.dtype == DOUBLE):
        for seed in seeds:
            for case, result, moved in routes.answers(form, seed):
                missing = moved is not None and result.status_name == "CONVERGED"
                missing = missing and bool(np.isnan(moved).any())
                yield seed, case.program.kind, grading.grade(form, case, result, moved), missing


def _of_form(form):
    # For a small form nearly all the time goes to compiling.
    jax.config.update("jax_disable_most_optimizations", form.shape[1] <= 100)
    began, found = time.perf_counter(), list(outcomes(form, range(FORMS[form])))
    # The programs of all forms together would fill the memory.
    jax.clear_caches()
    return found, time.perf_counter() - began


def run(names):
    """Prints a line for each form whose name has any of `names`. Returns whether any failed."""
    forms = [form for form in FORMS if not names or any(name in str(form) for name in names)]
    totals = collections.Counter()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(mp_context=context) as pool:
        for form, (found, seconds) in zip(forms, pool.map(_of_form, forms), strict=True):
            faults = [outcome for outcome in found if outcome[2] != grading.RIGHT]
            print(
                f"{form}: {len(found) - len(faults)} of {len(found)} right, {seconds:.0f} s",
                flush=True,
            )
            for seed, kind, grade, _ in faults:
                print(f"    seed {seed}, {kind}: {grade}", flush=True)
            undecided = sum(outcome[2] == grading.UNDECIDED for outcome in faults)
            totals.update(cases=len(found), undecided=undecided, wrong=len(faults) - undecided)
            totals.update(missing=sum(outcome[3] for outcome in found))
    print("\n| Generated cases | Wrong | No verdict | Derivatives of NaN |\n|---|---|---|---|")
    print("| {cases:,} | {wrong} | {undecided} | {missing} |".format_map(totals))
    return totals["wrong"] > 0 or totals["undecided"] > (1 - DECIDED) * totals["cases"]
