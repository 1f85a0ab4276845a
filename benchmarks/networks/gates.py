"""Hard-concrete L0 gates (Louizos et al. 2018) under bounds on each layer's expected density."""

import math

import jax
import jax.numpy as jnp
import optax

from benchmarks.networks.problem import Problem, affine, digits, perceptron

DENSITY, WIDTH, BATCH, TRAINING_ROWS = 0.2, 64, 32, 1200
# The hard-concrete distribution's usual temperature, and the interval that it stretches to.
TEMPERATURE, LOW, HIGH = 2 / 3, -0.1, 1.1
# The gates start almost all open, as in a dense network.
FIRST_LOGIT = 2.0
# Flax's defaults for batch norm.
MOMENTUM, EPSILON = 0.99, 1e-5
# Two points of accuracy: a share of so small an error would be one or two images.
MARGIN = 0.02


def densities(params):
    return jax.nn.sigmoid(params["logits"] - TEMPERATURE * math.log(-LOW / HIGH)).mean(axis=1)


def classify(params, images, noise=0.0, statistics=None):
    """Scores and the batch norm's statistics, which are the batch's unless they are given.

    One layer of gates is on the pixels, and one on the hidden units. Without noise each gate is at
    its median.
    """
    gates = jax.nn.sigmoid((params["logits"] + noise) / TEMPERATURE)
    gates = jnp.clip(LOW + (HIGH - LOW) * gates, 0, 1)
    first, last = params["layers"]
    x = (images * gates[:1]) @ first["weights"]
    mean, variance = statistics or (x.mean(axis=0, keepdims=True), x.var(axis=0, keepdims=True))
    x = (x - mean) * jax.lax.rsqrt(variance + EPSILON) * params["scale"] + first["bias"][None]
    return affine(last, jax.nn.relu(x) * gates[1:]), (mean, variance)


class Gates(Problem):
    updates, multiplier_rate = 4000, 0.03

    def __init__(self, rate):
        self.title = f"L0 gates with batch norm, learning rate {rate} (test error)"
        self.rate, self.sizes = rate, {"density": 2}
        self.images, self.labels = digits()

    def start(self, key):
        layers, logits = perceptron(key, 64, WIDTH, 10), jnp.full((2, WIDTH), FIRST_LOGIT, float)
        return {"layers": layers, "scale": jnp.ones((1, WIDTH)), "logits": logits}

    def batches(self, key):
        for_rows, for_noise = jax.random.split(key)
        rows = jax.random.randint(for_rows, (self.updates, BATCH), 0, TRAINING_ROWS)
        return rows, jax.random.logistic(for_noise, (self.updates, 2, WIDTH))

    def first_aux(self):
        return jnp.zeros((1, WIDTH)), jnp.ones((1, WIDTH))

    def advance(self, method, params, state, running, batch):
        return method.step(self.loss, params, state, batch, running)

    def loss(self, params, batch, running):
        rows, noise = batch
        scores, statistics = classify(params, self.images[rows], noise)
        errors = optax.softmax_cross_entropy_with_integer_labels(scores, self.labels[rows])
        running = optax.incremental_update(statistics, running, 1 - MOMENTUM)
        return (errors.mean(), {"density": densities(params) - DENSITY}), running

    def grade(self, params):
        # The running statistics fit only the last point, so every answer gets its own.
        _, statistics = classify(params, self.images[:TRAINING_ROWS])
        scores, _ = classify(params, self.images[TRAINING_ROWS:], statistics=statistics)
        error = jnp.mean(scores.argmax(axis=1) != self.labels[TRAINING_ROWS:])
        return error, densities(params).max() / DENSITY - 1

    def allowed(self, best):
        return best + MARGIN
