"""A VAE's KL divergence under a bound on its reconstruction error (Rezende and Viola 2018)."""

import jax
import jax.numpy as jnp

from benchmarks.networks.problem import Problem, digits, forward, perceptron

LATENT, WIDTH, BATCH = 8, 64, 64
# Summed over the pixels. The mean image, which needs no code, has a squared error of 4.7.
BOUND = 1.5
# Codes drawn for each image in grading, which puts the error within 0.2%.
DRAWS = 32


def divergence_and_error(params, images, noise):
    mean, log_variance = jnp.split(forward(params["encoder"], images), 2, axis=1)
    decoded = forward(params["decoder"], mean + jnp.exp(log_variance / 2) * noise)
    divergence = jnp.sum(mean**2 + jnp.exp(log_variance) - log_variance - 1) / 2
    return jnp.stack([divergence, jnp.sum((jax.nn.sigmoid(decoded) - images) ** 2)]) / len(images)


class Vae(Problem):
    title = "A VAE's KL under a bound on reconstruction"
    rate, updates, multiplier_rate = 0.003, 3000, 0.01

    def __init__(self):
        self.sizes = {"reconstruction": 1}
        self.images, _ = digits()

    def start(self, key):
        for_encoder, for_decoder = jax.random.split(key)
        return {
            "encoder": perceptron(for_encoder, 64, WIDTH, 2 * LATENT),
            "decoder": perceptron(for_decoder, LATENT, WIDTH, 64),
        }

    def batches(self, key):
        for_rows, for_noise = jax.random.split(key)
        rows = jax.random.randint(for_rows, (self.updates, BATCH), 0, len(self.images))
        return rows, jax.random.normal(for_noise, (*rows.shape, LATENT))

    def loss(self, params, batch):
        rows, noise = batch
        divergence, error = divergence_and_error(params, self.images[rows], noise)
        return (divergence, {"reconstruction": error[None] - BOUND}), None

    def grade(self, params):
        noise = jax.random.normal(jax.random.key(0), (DRAWS, len(self.images), LATENT))
        draws = jax.lax.map(lambda noise: divergence_and_error(params, self.images, noise), noise)
        divergence, error = draws.mean(axis=0)
        return divergence, error / BOUND - 1
