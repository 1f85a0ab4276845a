"""The ways to train a problem. Each has `init`, `step` and `answers`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import constrax as cx

# As shares of the run, so that one choice suits every length: the proportional term weighs as much
# as the integral gathers in LEAD, and it sees the residual averaged over MEMORY.
LEAD, MEMORY = 0.05, 0.01


class Controller(NamedTuple):
    integral: jax.Array
    smoothed: jax.Array
    # The mean residual of the update that is being accumulated.
    pending: jax.Array


class LagrangianState(NamedTuple):
    count: jax.Array
    inner: optax.OptState
    controllers: dict[str, Controller]
    average: optax.Params


class Lagrangian:
    """Descent on the Lagrangian, with multipliers under PI control (Stooke et al. 2020).

    Once for each update, with r the mean residual of its batches,

        integral ← max(0, integral + rate · r)
        smoothed ← smoothed + (r − smoothed) / memory
        multiplier = max(0, integral + rate · lead · smoothed)

    A `lead` of 0 gives plain projected ascent. It and `rate` may be traced.
    """

    def __init__(self, problem, rate, lead):
        self.problem, self.rate, self.lead = problem, rate, lead * problem.ascents
        self.memory = max(1, MEMORY * problem.ascents)

    def init(self, params):
        sizes = self.problem.sizes
        controllers = {name: Controller(*jnp.zeros((3, size))) for name, size in sizes.items()}
        inner = self.problem.optimizer.init(params)
        return LagrangianState(jnp.zeros((), int), inner, controllers, params)

    def multipliers(self, controller):
        return jnp.maximum(0, controller.integral + self.rate * self.lead * controller.smoothed)

    def ascend(self, controller, residuals):
        integral = jnp.maximum(0, controller.integral + self.rate * residuals)
        smoothed = controller.smoothed + (residuals - controller.smoothed) / self.memory
        return Controller(integral, smoothed, jnp.zeros_like(residuals))

    def control(self, controller, residuals, count):
        """Multipliers for estimated residuals, and the next controller.

        They come from earlier batches: this batch's noise would bias its own gradient.
        """
        batches = self.problem.accumulation
        mean = controller.pending + residuals / batches
        following = optax.tree.where(
            count % batches == 0, self.ascend(controller, mean), controller._replace(pending=mean)
        )
        return self.multipliers(controller), following

    def control_by_id(self, controller, residuals, ids):
        """The same for some exact residuals. Ascent comes first, as the last is an epoch old."""
        touched = self.ascend(jax.tree.map(lambda x: x[ids], controller), residuals)
        following = jax.tree.map(lambda x, new: x.at[ids].set(new), controller, touched)
        return self.multipliers(touched), following

    def step(self, loss, params, state, *args):
        count = state.count + 1

        def lagrangian(params):
            (value, named), aux = loss(params, *args)
            controllers = {}
            for name, controller in state.controllers.items():
                if name in self.problem.by_id:
                    control, (residuals, where) = self.control_by_id, named[name]
                else:
                    control, residuals, where = self.control, named[name], count
                seen = jax.lax.stop_gradient(residuals)
                multipliers, controllers[name] = control(controller, seen, where)
                value += multipliers @ residuals
            return value, (controllers, aux)

        grads, (controllers, aux) = jax.grad(lagrangian, has_aux=True)(params)
        updates, inner = self.problem.optimizer.update(grads, state.inner, params)
        params = optax.apply_updates(params, updates)
        average = optax.incremental_update(params, state.average, 2 / (count + 1))
        return params, LagrangianState(count, inner, controllers, average), aux

    def answers(self, params, state):
        return {"last": params, "average": state.average}


class Constrain:
    """`constrain` with no settings."""

    def __init__(self, problem):
        family = cx.constraints.returned(problem.sizes, by_id=problem.by_id)
        self.optimizer = cx.constrain(problem.optimizer, family)

    def init(self, params):
        return self.optimizer.init(params)

    def step(self, loss, params, state, *args):
        evaluation, grads = cx.value_and_grad(loss, has_aux=True)(params, *args, state=state)
        updates, state = self.optimizer.update(grads, state, params, evaluation=evaluation)
        return optax.apply_updates(params, updates), state, evaluation.aux

    def answers(self, params, state):
        return {"solution": cx.solution(state, params)}
