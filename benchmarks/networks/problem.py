"""What the problems share: the training loop, a perceptron and the digits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

# Enough noise that no network classifies every image, in enough copies that it cannot memorize
# them. The losses then stay away from zero and depend little on the seed.
PIXEL_NOISE, COPIES = 0.4, 10
# The share by which a loss may exceed that of the best tuned run.
MARGIN = 0.05


class Problem:
    """A network, its constraints and how it is trained.

    A subclass defines the attributes below, and

    - `start(key)`: the first parameters;
    - `batches(key)`: the batches of a whole run, stacked;
    - `loss(params, batch, ...)`: `((value, residuals), aux)`, where `residuals` has an array for
      each name, to be at most 0, or for a name in `by_id` the pair `(residuals, ids)`;
    - `grade(answer)`: the loss on all the data, and the worst violation as a share of its bound,
      negative if there is slack.

    Attributes:
        title: Its name in the table.
        sizes: The number of constraints under each name.
        by_id: The names of which a batch shows only some constraints.
        rate: Adam's first learning rate.
        updates: The number of Adam's updates.
        accumulation: The number of batches in an update.
        multiplier_rate: The middle of the sweep over the multipliers' learning rate.
    """

    by_id = ()
    accumulation = 1

    @property
    def optimizer(self):
        adam = optax.adam(optax.cosine_decay_schedule(self.rate, self.updates))
        return adam if self.accumulation == 1 else optax.MultiSteps(adam, self.accumulation)

    @property
    def ascents(self):
        """How many times a run updates each multiplier."""
        return self.updates

    def train(self, method, key):
        """The method's answers by name, each ready for `grade`."""
        for_start, for_data = jax.random.split(key)
        params = self.start(for_start)

        def step(carry, batch):
            return self.advance(method, *carry, batch), None

        first = params, method.init(params), self.first_aux()
        (params, state, _), _ = jax.lax.scan(step, first, self.batches(for_data))
        return method.answers(params, state)

    def first_aux(self):
        return None

    def advance(self, method, params, state, aux, batch):
        return method.step(self.loss, params, state, batch)

    def allowed(self, best):
        """The greatest loss that counts as matching `best`."""
        return (1 + MARGIN) * best


def perceptron(key, *widths):
    draw = jax.nn.initializers.lecun_normal()
    return [
        {"weights": draw(jax.random.fold_in(key, depth), shape), "bias": jnp.zeros(shape[1])}
        for depth, shape in enumerate(itertools.pairwise(widths))
    ]


def affine(layer, x):
    return x @ layer["weights"] + layer["bias"][None]


def forward(layers, x, activation=jax.nn.relu):
    for layer in layers[:-1]:
        x = activation(affine(layer, x))
    return affine(layers[-1], x)


def cross_entropies(layers, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(forward(layers, images), labels)


def digits():
    """Scikit-learn's 1,797 images of 8 × 8 pixels in [0, 1] and their labels, shuffled."""
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return jnp.asarray(images[order] / 16, "float32"), jnp.asarray(labels[order], "int32")


def noisy_digits():
    images, labels = digits()
    images = jnp.tile(images, (COPIES, 1))
    noise = PIXEL_NOISE * jax.random.normal(jax.random.key(0), images.shape)
    return images + noise, jnp.tile(labels, COPIES)


def mirrored(images):
    return images.reshape(-1, 8, 8)[:, :, ::-1].reshape(images.shape)
