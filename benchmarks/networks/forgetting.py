"""Fine-tuning on mirrored digits, within a budget for the loss on the upright ones."""

import jax
import optax

from benchmarks.networks.problem import Problem, cross_entropies, mirrored, noisy_digits, perceptron

WIDTH, BATCH, PRETRAINING_STEPS, PRETRAINING_BATCH = 64, 32, 1000, 128
# The loss on the first task may rise to this multiple of the pretrained network's.
ALLOWANCE = 1.25


class Forgetting(Problem):
    rate, accumulation = 0.003, 4

    def __init__(self, updates, multiplier_rate):
        self.title = "Fine-tuning within a budget for forgetting, 4 batches an update"
        self.updates, self.multiplier_rate = updates, multiplier_rate
        self.sizes = {"forgetting": 1}
        self.old, self.labels = noisy_digits()
        self.new = mirrored(self.old)
        self.pretrained = self.pretrain(jax.random.key(0))
        self.budget = ALLOWANCE * float(self.error(self.pretrained, self.old))

    def error(self, params, images, rows=slice(None)):
        return cross_entropies(params, images[rows], self.labels[rows]).mean()

    def pretrain(self, key):
        adam = optax.adam(optax.cosine_decay_schedule(self.rate, PRETRAINING_STEPS))

        def step(carry, rows):
            params, state = carry
            updates, state = adam.update(jax.grad(self.error)(params, self.old, rows), state)
            return (optax.apply_updates(params, updates), state), None

        for_start, for_rows = jax.random.split(key)
        params = perceptron(for_start, 64, WIDTH, WIDTH, 10)
        shape = PRETRAINING_STEPS, PRETRAINING_BATCH
        rows = jax.random.randint(for_rows, shape, 0, len(self.labels))
        return jax.lax.scan(step, (params, adam.init(params)), rows)[0][0]

    def start(self, key):
        """Every seed fine-tunes the same checkpoint."""
        return self.pretrained

    def batches(self, key):
        shape = self.updates * self.accumulation, 2, BATCH
        return jax.random.randint(key, shape, 0, len(self.labels))

    def loss(self, params, rows):
        excess = self.error(params, self.old, rows[1]) - self.budget
        return (self.error(params, self.new, rows[0]), {"forgetting": excess[None]}), None

    def grade(self, params):
        return self.error(params, self.new), self.error(params, self.old) / self.budget - 1
