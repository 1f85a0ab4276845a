"""Linear SVMs on wide sparse data. Times are of whole calls, input checks and copies included."""

import functools

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import constrax as cx
from benchmarks.harness import Row, case, race, require

ROWS, NONZEROS = 50_000, 75
REGULARIZATION = 1 / ROWS


def examples(width, columns="uniform"):
    """Unit rows with separable labels.

    Uniform columns are the worst case for a cache. Zipf's law, with inverse document frequencies
    as values, is the case of text.
    """
    rng = np.random.default_rng(0)
    draws = rng.random(ROWS * NONZEROS)
    ranks = (width * draws if columns == "uniform" else width**draws).astype(np.int32)
    values = np.ones(ranks.size) if columns == "uniform" else np.log1p(ranks / NONZEROS)
    starts = NONZEROS * np.arange(ROWS + 1, dtype=np.int32)
    places = rng.permutation(width).astype(np.int32)[ranks]
    features = scipy.sparse.csr_array((values.astype(np.float32), places, starts), (ROWS, width))
    features.sum_duplicates()
    features.data /= np.repeat(scipy.sparse.linalg.norm(features, axis=1), np.diff(features.indptr))
    return features, np.sign(features @ rng.standard_normal(width))


def whole_stages(count):
    return 4 * (2**count - 1)


def pegasos(features, labels, seen, batch_size=1):
    return cx.sparse_pegasos(
        features,
        labels,
        regularization=REGULARIZATION,
        steps=seen // batch_size,
        batch_size=batch_size,
        answer="weighted",
        key=jax.random.key(0),
    ).solution


def sasc(features, labels, seen):
    return cx.sparse_sasc_svm(features, labels, steps=seen, key=jax.random.key(0)).solution


def check(name, timing, features, labels):
    error = np.mean(labels * (features @ np.asarray(timing.value)) <= 0)
    require(error < 0.02, f"{name} misclassifies {error:.1%} of its training set")
    return error


@case
def sparse_svm():
    yield from against_scikit_learn("Zipf")


@case
def sparse_svm_uniform():
    yield from against_scikit_learn("uniform")


def against_scikit_learn(columns):
    from sklearn.linear_model import SGDClassifier

    data, passes = examples(10**6, columns), 10
    seen = whole_stages(17)
    peer = SGDClassifier(
        alpha=REGULARIZATION, average=True, fit_intercept=False, max_iter=passes, tol=None
    )
    sides = {
        "SASC, batch 1": (functools.partial(sasc, *data, seen), 0.5),
        "averaged Pegasos, batch 1": (functools.partial(pegasos, *data, seen), 0.5),
        "averaged Pegasos, batch 64": (functools.partial(pegasos, *data, seen, 64), 1),
    }
    theirs, *ours = race(
        lambda: peer.fit(*data).coef_[0], *(fn for fn, _ in sides.values()), repeats=1
    )
    their_error = check("SGDClassifier", theirs, *data)
    for (name, (_, target)), timing in zip(sides.items(), ours, strict=True):
        error = check(name, timing, *data)
        yield Row(
            f"Sparse SVM, 10⁶ {columns} features, {name}, an example",
            "scikit-learn's averaged SGDClassifier",
            timing.best / seen,
            theirs.best / (passes * ROWS),
            target,
            timing.compilation,
            note=f"both float32; {NONZEROS} non-zeros a row, about {passes} passes; "
            f"training error {error:.1%} against {their_error:.1%}",
        )


@case
def sparse_svm_width():
    seen = whole_stages(17)
    wide, narrow = examples(10**7), examples(10**6)
    for name, fit in [("SASC", sasc), ("averaged Pegasos", pegasos)]:
        timings = race(*(functools.partial(fit, *data, seen) for data in (wide, narrow)), repeats=1)
        check(name, timings[0], *wide)
        check(name, timings[1], *narrow)
        yield Row(
            f"Sparse SVM, 10⁷ features, {name}, a step",
            "itself with 10⁶ features",
            *(timing.best / seen for timing in timings),
            1 / 3,
            timings[0].compilation,
        )
