"""PPO under a limit on the expected cost of an episode (Ray et al. 2019).

A point mass in the plane is pushed towards the origin. Each step loses its distance from there,
and costs its excess over a speed limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.networks.problem import Problem, forward, perceptron

# From this far, even the fastest policy travels for most of the episode.
RADIUS = 1.5
HORIZON, TIME_STEP, DRAG, SPEED_LIMIT = 24, 0.1, 0.2, 0.3
# A policy that ignores the limit runs up a cost of about 10 in an episode.
BUDGET = 4.0
ROLLOUTS, EPISODES, EPOCHS, MINIBATCHES, WIDTH = 120, 64, 4, 4, 32
# PPO's usual clipping, and the decay of generalized advantage estimation.
CLIP, TRACE_DECAY = 0.2, 0.9
# Wide enough to explore, and narrow enough that few actions saturate.
FIRST_LOG_SPREAD = -0.5
# Enough to put the mean cost within about 0.3%.
GRADED_EPISODES = 8192


class Samples(NamedTuple):
    """The last axis of `advantages` and `targets` holds the distance and the cost."""

    observations: jax.Array
    actions: jax.Array
    log_densities: jax.Array
    advantages: jax.Array
    targets: jax.Array


def mean_action(params, observations):
    return forward(params["actor"], observations, jnp.tanh)


def log_density(params, observations, actions):
    errors = (actions - mean_action(params, observations)) * jnp.exp(-params["log_spread"])
    return -jnp.sum(errors**2 / 2 + params["log_spread"], axis=1)


def to_come(params, observations):
    """The critic's estimate of the distance and the cost in the rest of the episode."""
    return HORIZON * forward(params["critic"], observations, jnp.tanh)


def play(params, key, episodes):
    """Observations, actions and the pairs of distance and cost, by step and then by episode."""
    for_start, for_noise = jax.random.split(key)

    def step(carry, inputs):
        (position, velocity), (time, noise) = carry, inputs
        observations = jnp.hstack([position, velocity, jnp.full((episodes, 1), time)])
        actions = mean_action(params, observations) + jnp.exp(params["log_spread"]) * noise
        velocity += DRAG * (jnp.tanh(actions) - velocity)
        position += TIME_STEP * velocity
        distance, speed = jnp.linalg.norm(jnp.stack([position, velocity]), axis=2)
        outcomes = jnp.stack([distance, jax.nn.relu(speed - SPEED_LIMIT)], axis=1)
        return (position, velocity), (observations, actions, outcomes)

    angle = jax.random.uniform(for_start, (episodes,), maxval=2 * jnp.pi)
    start = RADIUS * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1), jnp.zeros((episodes, 2))
    inputs = jnp.linspace(-1, 1, HORIZON), jax.random.normal(for_noise, (HORIZON, episodes, 2))
    return jax.lax.scan(step, start, inputs)[1]


def collect(params, key):
    """The samples of a rollout, and its episodes' mean cost."""
    observations, actions, outcomes = play(params, key, EPISODES)
    observations, actions = (x.reshape(HORIZON * EPISODES, -1) for x in (observations, actions))
    values = to_come(params, observations).reshape(outcomes.shape)
    surprises = outcomes + jnp.concatenate([values[1:], jnp.zeros_like(values[:1])]) - values
    decay = jnp.triu(TRACE_DECAY ** (jnp.arange(HORIZON)[None] - jnp.arange(HORIZON)[:, None]))
    advantages = jnp.tensordot(decay, surprises, 1).reshape(-1, 2)
    samples = Samples(
        observations,
        actions,
        log_density(params, observations, actions),
        advantages - advantages.mean(axis=0, keepdims=True),
        advantages + values.reshape(-1, 2),
    )
    return samples, HORIZON * outcomes[..., 1].mean()


class Ppo(Problem):
    title = "PPO under a limit on an episode's cost"
    rate, updates, multiplier_rate = 0.003, ROLLOUTS * EPOCHS * MINIBATCHES, 0.003

    def __init__(self):
        self.sizes = {"cost": 1}

    def start(self, key):
        actor, critic = (perceptron(k, 5, WIDTH, WIDTH, 2) for k in jax.random.split(key))
        return {
            "actor": actor,
            "critic": critic,
            "log_spread": jnp.full((1, 2), FIRST_LOG_SPREAD, float),
        }

    def batches(self, key):
        return jax.random.split(key, (ROLLOUTS, 1 + EPOCHS))

    def advance(self, method, params, state, aux, keys):
        samples, cost = collect(params, keys[0])

        def step(carry, rows):
            batch = jax.tree.map(lambda x: x[rows], samples)
            return method.step(self.loss, *carry[:2], batch, cost), None

        orders = jax.vmap(lambda key: jax.random.permutation(key, HORIZON * EPISODES))(keys[1:])
        return jax.lax.scan(step, (params, state, aux), orders.reshape(EPOCHS * MINIBATCHES, -1))[0]

    def loss(self, params, batch, cost):
        densities = log_density(params, batch.observations, batch.actions)
        ratios = jnp.exp(densities - batch.log_densities)[:, None]
        clipped = jnp.clip(ratios, 1 - CLIP, 1 + CLIP)
        worse = jnp.maximum(ratios * batch.advantages, clipped * batch.advantages)
        # Summed over an episode, the surrogates have the units of its distance and its cost.
        distance, surrogate = HORIZON * worse.mean(axis=0)
        critic = jnp.mean((to_come(params, batch.observations) - batch.targets) ** 2)
        residual = cost - BUDGET + surrogate - jax.lax.stop_gradient(surrogate)
        return (distance + critic, {"cost": residual[None]}), None

    def grade(self, params):
        *_, outcomes = play(params, jax.random.key(0), GRADED_EPISODES)
        distance, cost = outcomes.sum(axis=0).mean(axis=0)
        return distance, cost / BUDGET - 1
