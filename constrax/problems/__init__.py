"""The papers' applications: arrays in, a `Problem` out."""

from constrax.problems.base import Problem
from constrax.problems.classification import hard_margin_svm, lattice_ranking, squared_hinge_svm
from constrax.problems.metric_learning import draw_triplets, knn_accuracy, lmnn
from constrax.problems.online import doubly_stochastic, economic_dispatch, l1_ball_toy
from constrax.problems.portfolios import portfolio
from constrax.problems.regression import (
    ball_least_squares,
    basis_pursuit,
    constrained_lasso,
    draw_measurements,
)

__all__ = [
    "Problem",
    "ball_least_squares",
    "basis_pursuit",
    "constrained_lasso",
    "doubly_stochastic",
    "draw_measurements",
    "draw_triplets",
    "economic_dispatch",
    "hard_margin_svm",
    "knn_accuracy",
    "l1_ball_toy",
    "lattice_ranking",
    "lmnn",
    "portfolio",
    "squared_hinge_svm",
]
