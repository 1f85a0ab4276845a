"""What a model says of each example, with the gradient that training follows.

A prediction jumps, so its gradient is that of a sigmoid of the score: the proxy-Lagrangian of
Cotter et al. (JMLR 2019).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from constrax._core import checks, reductions, trees
from constrax._core.node import Node, static
from constrax._core.types import PyTree, Scalar
from constrax.rates import columns

Score: TypeAlias = Callable[[PyTree, PyTree], Any]

# The sigmoid's width, as a share of the scores' magnitude, so that their unit does not matter.
_WIDTH = 0.25
# That suits up to this many negative predictions for each positive one.
_USUAL_ODDS = 4
# A batch's tail has at least this many examples, so that they show its spread.
_SMALLEST_TAIL = 4
# The sigmoid stays at 0 while the tail starts within this many magnitudes of it, which covers the
# noise of a batch.
_REACH = 4.0


class Predictor(Node):
    """A function of the parameters and a batch, and how its output is read."""

    score: Score

    @property
    def classes(self) -> int:
        """The rows of `predicted`."""
        return 1

    def scores(self, params: PyTree, batch: PyTree) -> jax.Array:
        """The output, checked, with the examples along the last axis."""
        return self.read(self.score(params, batch))

    def read(self, found: Any) -> jax.Array:
        """The same from what `score` returned."""
        found = found if isinstance(found, jax.Array) else checks.numeric("the scores", found)
        if not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(
                f"score returned {found.dtype}, which has no gradient; return the logits, or "
                "whatever real number decides the answer"
            )
        return self._arranged(trees.widen(jnp.asarray(found)))

    def _arranged(self, found: jax.Array) -> jax.Array:
        if found.ndim == 0 or found.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"score returned shape {found.shape}, not one number for each example; for two "
                "classes' logits return their difference, and for more pass num_classes"
            )
        return found.reshape(-1)

    def magnitude(self, scores: jax.Array) -> jax.Array:
        """How far the scores typically are from changing a prediction."""
        raise NotImplementedError

    def predicted(self, scores: jax.Array, magnitude: jax.Array | float = 1.0) -> jax.Array:
        """A row for each class: 1 where it is predicted, 0 where not, and NaN for NaN."""
        raise NotImplementedError

    def marked(self, name: str, given: Any, size: int) -> jax.Array:
        """Labels in the same form."""
        return columns.flags(name, columns.one_each(name, given, size))[None]


class Binary(Predictor):
    """The prediction is positive where the score is above 0."""

    def magnitude(self, scores: jax.Array) -> jax.Array:
        return jnp.mean(jnp.abs(scores))

    def predicted(self, scores: jax.Array, magnitude: jax.Array | float = 1.0) -> jax.Array:
        soft = jax.nn.sigmoid(_in_widths(scores, magnitude))
        return _with_gradient_of(soft, scores > 0)[None]


class Event(Binary):
    """It happens to an example if any of the example's numbers is above 0.

    Attributes:
        share: Of the examples, to which it may happen. Those with the highest numbers are the tail.
    """

    share: jax.Array

    def _arranged(self, found: jax.Array) -> jax.Array:
        if found.ndim == 0:
            raise ValueError("fn returned one number; return one for each example, not their mean")
        return reductions.largest(found.reshape(len(found), -1), -jnp.inf)

    def scores(self, params: PyTree, batch: PyTree) -> jax.Array:
        found = self.score(params, batch)
        shape, arrays = np.shape(found), sorted(jax.tree.leaves(batch), key=np.size)
        lengths = [np.shape(array)[:1] for array in arrays]
        if shape[1:] and shape[:1] not in lengths and [shape[-1:]] == lengths[-1:]:
            raise ValueError(
                f"fn returned shape {shape}, with the examples along its last axis; they must "
                "come first, so stack an example's numbers with axis=-1"
            )
        return self.read(found)

    def magnitude(self, scores: jax.Array) -> jax.Array:
        """The mean by which the tail passes its start. A wider sigmoid would blur the tail."""
        excess = jnp.maximum(scores - self._start_of_tail(scores), 0)
        mean = jnp.sum(excess) / jnp.maximum(jnp.sum(excess > 0, dtype=excess.dtype), 1)
        return jnp.where(mean > 0, mean, super().magnitude(scores))

    def predicted(self, scores: jax.Array, magnitude: jax.Array | float = 1.0) -> jax.Array:
        # Far from the bound the sigmoid would be flat on every example, so it follows the tail.
        start, reach = self._start_of_tail(scores), _REACH * magnitude
        shift = start - jnp.clip(start, -reach, reach)
        soft = jax.nn.sigmoid(_in_widths(scores - shift, magnitude))
        return _with_gradient_of(soft, scores > 0)[None]

    def _start_of_tail(self, scores: jax.Array) -> jax.Array:
        share = jnp.maximum(self.share, min(_SMALLEST_TAIL / len(scores), 0.5))
        return jnp.quantile(jax.lax.stop_gradient(scores), 1 - share).astype(scores.dtype)


class Multiclass(Predictor):
    """The prediction is the class with the highest score, and the first of equal ones."""

    num_classes: int = static()

    @property
    def classes(self) -> int:
        return self.num_classes

    def _arranged(self, found: jax.Array) -> jax.Array:
        if found.shape[1:] != (self.num_classes,):
            raise ValueError(
                f"score returned shape {found.shape}; with num_classes={self.num_classes} it must "
                "give a row of that many logits for each example"
            )
        return found.T

    def magnitude(self, scores: jax.Array) -> jax.Array:
        others = jnp.where(self._winners(scores), -jnp.inf, scores)
        return jnp.mean(jnp.max(scores, axis=0) - jnp.max(others, axis=0))

    def predicted(self, scores: jax.Array, magnitude: jax.Array | float = 1.0) -> jax.Array:
        soft = jax.nn.softmax(_in_widths(scores, magnitude), axis=0)
        return _with_gradient_of(soft, self._winners(scores))

    def marked(self, name: str, given: Any, size: int) -> jax.Array:
        title = f"{name}, with num_classes={self.num_classes},"
        return columns.one_hot(title, columns.one_each(name, given, size), self.num_classes)

    def _winners(self, scores: jax.Array) -> jax.Array:
        return jnp.argmax(scores, axis=0)[None] == jnp.arange(self.num_classes)[:, None]


class Quantity(Predictor):
    """A number for each example, which stands as it is.

    Attributes:
        within: Its range, if that is known.
        origin: A number near its mean, about which its moments are taken.
    """

    within: jax.Array | None
    origin: Scalar

    def _arranged(self, found: jax.Array) -> jax.Array:
        if found.ndim == 0 or found.shape[1:] not in ((), (1,)):
            raise ValueError(f"fn returned shape {found.shape}, not one number for each example")
        return found.reshape(-1)

    def magnitude(self, scores: jax.Array) -> jax.Array:
        return jnp.ones((), scores.dtype)

    def predicted(self, scores: jax.Array, magnitude: jax.Array | float = 1.0) -> jax.Array:
        return scores[None]


def classifier(score: Score, num_classes: int | None) -> Predictor:
    """From the user's arguments, checked."""
    score = checks.function("score", score)
    if num_classes is None:
        return Binary(score)
    return Multiclass(score, checks.count("num_classes", num_classes, at_least=2))


def narrowing(odds: jax.Array) -> jax.Array:
    """The factor on a magnitude at which the sigmoid's slope there falls as the odds rise.

    Otherwise the many easy negatives would carry the gradient, and moving them changes no rate.
    """
    return 1 / (1 + _WIDTH * jnp.log(jnp.maximum(odds / _USUAL_ODDS, 1)))


def _in_widths(scores: jax.Array, magnitude: jax.Array | float) -> jax.Array:
    return scores / (_WIDTH * jnp.where(magnitude > 0, magnitude, 1))


def _with_gradient_of(soft: jax.Array, flags: jax.Array) -> jax.Array:
    return flags.astype(soft.dtype) + (soft - jax.lax.stop_gradient(soft))
