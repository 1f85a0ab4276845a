"""Two of the problems in PyTorch, trained by the dual optimizers of humancompatible-train.

The starts, the batches and the grading are those of the JAX problem.
"""

import jax
import numpy as np

from benchmarks.networks import rare_group, vae

# The ratio of nuPI's default gains.
PROPORTIONAL = 100
# PBM changes a multiplier by a factor at each step, so from its default of 1e-9 only a fast and
# noisy setting gets anywhere. Its penalties are slowed to match.
FIRST_MULTIPLIER, PENALTY_MEMORY = 0.1, 0.999


def tensors(tree):
    import torch

    return jax.tree.map(lambda x: torch.from_numpy(np.array(x)), tree)


def forward(layers, x):
    for depth, layer in enumerate(layers):
        x = layer["bias"].addmm(x.relu() if depth else x, layer["weights"])
    return x


def rare_group_loss(problem):
    images, labels, weights = tensors((problem.images, problem.labels, problem.weights))

    def loss(params, rows):
        scores = forward(params, images[rows]).log_softmax(dim=1)
        errors = -scores.gather(1, labels[rows, None].long())[:, 0]
        return errors.mean(), (weights[rows] * (errors - rare_group.BOUND)).mean()

    return loss


def vae_loss(problem):
    all_images = tensors(problem.images)

    def loss(params, rows, noise):
        images = all_images[rows]
        mean, log_variance = forward(params["encoder"], images).chunk(2, dim=1)
        decoded = forward(params["decoder"], mean + (log_variance / 2).exp() * noise)
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2
        error = ((decoded.sigmoid() - images) ** 2).sum()
        return divergence / len(rows), error / len(rows) - vae.BOUND

    return loss


LOSSES = {rare_group.RareGroup: rare_group_loss, vae.Vae: vae_loss}


def dual_optimizers(problem):
    """For each, a function from the multipliers' learning rate."""
    from humancompatible.train.dual_optim import ALM, PBM, nuPI

    _, batch = jax.tree.leaves(problem.batches(jax.random.key(0)))[0].shape
    barrier = {"penalty_mult": PENALTY_MEMORY, "epoch_length": len(problem.images) // batch}
    return {
        "ALM": lambda rate: ALM(1, lr=rate, is_ineq=True),
        "nuPI": lambda rate: nuPI(1, ki=rate, kp=PROPORTIONAL * rate, is_ineq=True),
        "PBM": lambda rate: PBM(1, gamma=1 - rate, init_duals=FIRST_MULTIPLIER, **barrier),
    }


def train(problem, dual, key):
    """The last point and the weighted average."""
    import torch

    # Operations this small run faster without a thread pool.
    torch.set_num_threads(1)
    for_start, for_data = jax.random.split(key)
    params, batches = tensors((problem.start(for_start), problem.batches(for_data)))
    leaves, structure = jax.tree.flatten(params)
    means = [leaf.clone() for leaf in leaves]
    adam = torch.optim.Adam([leaf.requires_grad_() for leaf in leaves], problem.rate, fused=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, problem.updates)
    loss = LOSSES[type(problem)](problem)
    for step, batch in enumerate(zip(*jax.tree.leaves(batches), strict=True)):
        value, residual = loss(params, *batch)
        adam.zero_grad()
        dual.forward_update(value, residual[None]).backward()
        adam.step()
        decay.step()
        for mean, leaf in zip(means, leaves, strict=True):
            mean.lerp_(leaf.detach(), 2 / (step + 2))
    return {
        name: structure.unflatten([jax.numpy.asarray(x.detach().numpy()) for x in answer])
        for name, answer in {"last": leaves, "average": means}.items()
    }
