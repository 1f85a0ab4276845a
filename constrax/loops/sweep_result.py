"""What `sweep` returns."""

from typing import Any

import jax
import numpy as np

from constrax._core.node import Node, static
from constrax.result import Result, Status


class SweepResult(Node):
    """The runs of a sweep. Arrays have one row for each setting and one column for each seed.

    Attributes:
        settings: Each hyperparameter's value in each setting. For a grid of names and values, the
            last name varies fastest.
        seeds: The seeds.
        results: A `Result` whose arrays start with those two axes.
        score: What the best setting minimises.
        violation: The worst violation of each solution.
        tol: The largest violation that counts as feasible; None if each row has its own.
    """

    settings: dict[str, np.ndarray]
    seeds: np.ndarray
    results: Result
    score: jax.Array
    violation: jax.Array
    tol: float | None = static()

    @property
    def feasible(self) -> np.ndarray:
        """Which runs finished with a finite score, and are feasible as `run` judges it."""
        finished = np.asarray(self.results.status) == Status.FINISHED
        holds = True if self.results.feasible is None else np.asarray(self.results.feasible)
        return finished & np.isfinite(self.score) & holds

    @property
    def best_index(self) -> int:
        """The setting with the least mean score among those that are feasible with every seed."""
        (candidates,) = np.nonzero(self.feasible.all(axis=1))
        if not candidates.size:
            least = np.fmin.reduce(np.max(np.asarray(self.violation), axis=1))
            within = "the default tolerance" if self.tol is None else f"tol={self.tol:g}"
            raise ValueError(
                f"no setting finished within {within} for every seed (the least violation is "
                f"{least:.3g}); widen the grid, take more steps, or raise tol"
            )
        return int(candidates[np.argmin(np.asarray(self.score)[candidates].mean(axis=1))])

    @property
    def best(self) -> dict[str, Any]:
        """The best feasible setting, as keyword arguments."""
        return {name: column[self.best_index].tolist() for name, column in self.settings.items()}

    def result(self, index: int | None = None, seed: int = 0) -> Result:
        """The run of the setting at `index`, by default the best, with the seed at that place."""
        index = self.best_index if index is None else range(len(self.score))[index]
        position = range(len(self.seeds))[seed]
        return jax.tree.map(lambda leaf: leaf[index, position], self.results)

    def table(self) -> dict[str, list[Any]]:
        """Columns with one row for each run, as `pandas.DataFrame` takes them."""
        count = len(self.seeds)
        return {
            **{
                name: np.repeat(column, count, 0).tolist() for name, column in self.settings.items()
            },
            "seed": np.tile(self.seeds, len(self.score)).tolist(),
            "status": [Status(code).name for code in np.ravel(self.results.status)],
            "score": np.ravel(self.score).tolist(),
            "violation": np.ravel(self.violation).tolist(),
            "feasible": self.feasible.ravel().tolist(),
        }

    def __repr__(self) -> str:
        if not isinstance(self.score, jax.Array) or isinstance(self.score, jax.core.Tracer):
            return "SweepResult(...)"
        good = self.feasible.all(axis=1)
        text = f"{len(self.score)} settings × {len(self.seeds)} seeds, {good.sum()} feasible"
        if not good.any():
            return text
        return f"{text}; the best is {self.best}, score {np.mean(self.score[self.best_index]):.6g}"
