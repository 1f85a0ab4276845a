"""The methods that the five papers compare with. All are optax transformations."""

from constrax.baselines.clipped_ogd import adaptive_ogd, long_term_ogd
from constrax.baselines.epro import epoch_sgd, log_t, one_proj, softplus_one_proj
from constrax.baselines.light_touch import approx_sgd
from constrax.baselines.sasc import pegasos, spp
from constrax.baselines.unixgrad import accelegrad, axgd, projected_amsgrad, scalar_adagrad

__all__ = [
    "accelegrad",
    "adaptive_ogd",
    "approx_sgd",
    "axgd",
    "epoch_sgd",
    "log_t",
    "long_term_ogd",
    "one_proj",
    "pegasos",
    "projected_amsgrad",
    "scalar_adagrad",
    "softplus_one_proj",
    "spp",
]
