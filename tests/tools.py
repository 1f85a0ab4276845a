"""Helpers shared by the tests."""

import contextlib
from unittest import mock

import jax
import numpy as np
import optax
from jax._src import compiler
from jax.extend import core

import constrax as cx
from constrax._compile import compiled


def trajectory(optimizer, loss, params, steps, batches=None):
    """The parameters, the answer and the state after each step of a user's own loop."""

    def step(carry, batch):
        params, state = carry
        grads = jax.grad(loss)(params, *([] if batch is None else [batch]))
        updates, state = optimizer.update(grads, state, params, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, cx.solution(state, params), state)

    def loop(params):
        return jax.lax.scan(step, (params, optimizer.init(params)), batches, steps)[1]

    return jax.device_get(jax.jit(loop)(params))


@contextlib.contextmanager
def compiling_quickly():
    """Gives every program the options that the package keeps for tiny solves."""
    usual = compiler.get_compile_options
    quick = compiled.options(compiled.Effort.LEAST) | {"xla_llvm_disable_expensive_passes": True}

    def options(*args, env_options_overrides=None, **settings):
        overrides = quick | dict(env_options_overrides or {})
        return usual(*args, env_options_overrides=overrides, **settings)

    with mock.patch.object(compiler, "get_compile_options", options):
        yield


@contextlib.contextmanager
def compilations():
    """Collects the name of every program that XLA compiles."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def largest_intermediate(jaxpr):
    """The most entries in any array that a program computes."""
    sizes = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
    return max([0, *sizes, *map(largest_intermediate, core.subjaxprs(jaxpr))])


def primitives(jaxpr, name):
    """The equations of that name, however deeply nested."""
    yield from (equation for equation in jaxpr.eqns if equation.primitive.name == name)
    for inner in core.subjaxprs(jaxpr):
        yield from primitives(inner, name)


def slope(steps, errors):
    """The exponent of the power law that fits best."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def soft_threshold(x, amount):
    return np.sign(x) * np.maximum(np.abs(x) - amount, 0)


def onto_ball(x, radius):
    return x * radius / max(radius, np.linalg.norm(x))
