"""The network of least norm whose loss is bounded on every training example."""

import jax
import optax

from benchmarks.networks.problem import Problem, cross_entropies, digits, perceptron

EXAMPLES, BATCH, EPOCHS, WIDTH = 1000, 100, 600, 64
# Below log 2, so that every example is classified correctly.
BOUND = 0.5


def squared_norm(params):
    return optax.tree.norm(params, squared=True)


class EveryExample(Problem):
    title = "The least norm with a bound on each of 1,000 examples' loss"
    rate, updates, multiplier_rate = 0.01, EPOCHS * EXAMPLES // BATCH, 10.0
    by_id, ascents = ("example",), EPOCHS

    def __init__(self):
        self.sizes = {"example": EXAMPLES}
        self.images, self.labels = (x[:EXAMPLES] for x in digits())

    def start(self, key):
        return perceptron(key, 64, WIDTH, 10)

    def batches(self, key):
        keys = jax.random.split(key, EPOCHS)
        return jax.vmap(lambda key: jax.random.permutation(key, EXAMPLES))(keys).reshape(-1, BATCH)

    def loss(self, params, ids):
        residuals = cross_entropies(params, self.images[ids], self.labels[ids]) - BOUND
        return (squared_norm(params), {"example": (residuals, ids)}), None

    def grade(self, params):
        worst = cross_entropies(params, self.images, self.labels).max()
        return squared_norm(params), worst / BOUND - 1
