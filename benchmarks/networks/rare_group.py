"""The mean loss on digits, under a bound on the loss of the one row in 20 that is mirrored."""

import jax
import jax.numpy as jnp

from benchmarks.networks.problem import Problem, cross_entropies, mirrored, noisy_digits, perceptron

SHARE, WIDTH, BATCH = 0.05, 64, 32
# About the loss of the other rows. Left alone, the group's is over twice that.
BOUND = 0.35


class RareGroup(Problem):
    title = "A bound on the loss of a group with 5% of the rows"
    rate, updates, multiplier_rate = 0.003, 10_000, 1e-4

    def __init__(self):
        self.sizes = {"group": 1}
        images, self.labels = noisy_digits()
        rare = jnp.arange(len(images)) < SHARE * len(images)
        self.images = jnp.where(rare[:, None], mirrored(images), images)
        # Dividing by the group's share of the data, not of the batch, keeps the estimate unbiased.
        self.weights = rare / rare.mean()

    def start(self, key):
        return perceptron(key, 64, WIDTH, 10)

    def batches(self, key):
        return jax.random.randint(key, (self.updates, BATCH), 0, len(self.labels))

    def loss(self, params, rows):
        errors = cross_entropies(params, self.images[rows], self.labels[rows])
        excess = jnp.mean(self.weights[rows] * (errors - BOUND))
        return (errors.mean(), {"group": excess[None]}), None

    def grade(self, params):
        (value, residuals), _ = self.loss(params, slice(None))
        return value, residuals["group"][0] / BOUND
