"""When a Newton method stops, and which of its points it returns.

A point passes if the error of `kkt.check` is at most `tol` and the last step has left it at rest.
The method goes on until the error is down to `aim` or has stopped halving, or until the steps or
the time are spent.
"""

import jax
import jax.numpy as jnp

from constrax._core.control import choose
from constrax._core.watch import Progress
from constrax._linalg.precision import ratio, rounding
from constrax._linalg.tallies import tally
from constrax.solver.model.outcome import Claim, Limits, Outcome
from constrax.solver.model.problem import Linearization
from constrax.solver.verdict.kkt import Residuals

# After a point has passed, so many more may fail to halve the error.
_EXTRA_POINTS = 3
# A change of at most this multiple of `tol` is rest.
_AT_REST = 10
# A degenerate minimum of 0 is approached for ever. The loss has arrived once it is this share of
# its change over the size of x: what a relative move of 1e-7 gives in the stiffest direction.
_VANISHED = 1e-14


class Run(Outcome):
    """The best point so far, and how the iteration stands.

    Attributes:
        saddle: Whether the last Newton step met negative curvature along the active constraints.
        ill_conditioned: As in `kkt.Residuals`.
        idle: How many points in a row have shown no progress.
        mark: The error when it last halved.
        last: The latest x and its loss, whether it is the best or not.
        last_errors: Its error and its infeasibility.
    """

    saddle: jax.Array
    ill_conditioned: jax.Array
    idle: jax.Array
    mark: jax.Array
    last: tuple[jax.Array, jax.Array]
    last_errors: tuple[jax.Array, jax.Array]

    @classmethod
    def of(cls, start: Outcome) -> "Run":
        no, infinite = jnp.bool_(False), jnp.full_like(start.loss, jnp.inf)
        latest: dict = {"last": (start.x + infinite, infinite), "last_errors": (infinite, infinite)}
        flags = {"saddle": no, "ill_conditioned": no}
        return cls(**start.fields(), **flags, **latest, idle=jnp.int32(0), mark=infinite)

    @property
    def running(self) -> jax.Array:
        return self.claim == Claim.RUNNING

    def progress(self) -> Progress:
        return Progress(self.steps, self.last[1], *self.last_errors)

    def at(self, at: Linearization, found: Residuals) -> "Run":
        """With another point."""
        return self._replace(
            x=at.x,
            y=found.multipliers,
            loss=found.objective,
            error=found.error,
            infeasibility=found.infeasibility,
            lengths=found.sizes.lengths,
            ill_conditioned=found.ill_conditioned,
        )

    def is_moving(self, found: Residuals, at: Linearization, tol: jax.Array) -> jax.Array:
        """Whether the last step moved x and lowered the loss, each by well over `tol` of its size.

        Where the Hessian is very ill-conditioned, residuals can be small long before the end. The
        first point counts as moving too, since only a step shows the curvature.
        """
        (moved,) = tally(peaks=[ratio(at.x - self.last[0], found.sizes.lengths)])
        least = _AT_REST * tol * jnp.abs(found.objective) + rounding(tol) * found.sizes.objective
        return (moved > _AT_REST * tol) & (self.last[1] - found.objective > least)

    def unless(self, moving: jax.Array, found: Residuals, tol: jax.Array) -> Residuals:
        """The next point's residuals, with an error that does not pass if it is moving."""
        work = found.sizes.gradient_scale * found.sizes.extent
        # A first point with a loss of 0 may be a maximum.
        moving &= (jnp.abs(found.objective) >= _VANISHED * work) | (self.last[1] == jnp.inf)
        return found._replace(error=jnp.maximum(found.error, jnp.where(moving, 2 * tol, 0)))

    def observed(
        self,
        at: Linearization,
        found: Residuals,
        limits: Limits,
        progress: jax.Array,
        preferred: jax.Array | bool = False,
    ) -> "Run":
        """With the better of its point and the latest, and a count of those without progress.

        Args:
            at: The latest point.
            found: Its residuals.
            limits: When to stop.
            progress: Whether the method is getting somewhere, although the error may not show it.
            preferred: Whether to keep the latest point if it passes at all.
        """
        errors = found.error, found.infeasibility
        old = self._replace(last=(at.x, found.objective), last_errors=errors)
        new = old.at(at, found)
        halved = new.error < old.mark / 2
        keep = new.is_better(old, limits.tol) | preferred & (new.error <= limits.tol)
        best = choose(keep, new, old)
        idle = jnp.where(halved | progress & ~(best.error <= limits.tol), 0, best.idle + 1)
        return best._replace(idle=idle, mark=jnp.where(halved, new.error, best.mark))

    def has_settled(self, limits: Limits, patience: int) -> jax.Array:
        """Whether the aim is reached, or too many points in a row have shown no progress."""
        allowed = jnp.where(self.error <= limits.tol, _EXTRA_POINTS, patience)
        return (self.error <= limits.aim) | (self.idle >= allowed)

    def checked(self, limits: Limits, finished: jax.Array) -> "Run":
        """With its claim. `finished` says that the method has nothing more to try."""
        run = self.stopped(limits, passed=self.error <= limits.tol, finished=finished)
        return run.claiming(jnp.where(jnp.isnan(self.error), Claim.NOT_FINITE, run.claim))
