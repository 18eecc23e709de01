"""Checks that every scheme shares: they turn a run that has gone wrong into status bits."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._language.coupling import environment_blocks
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.model_graph import parameter_names
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import delays, without_kernels
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import ratio
from spmjax._numerics.decay import capped
from spmjax._numerics.kernels import needed, summed_product
from spmjax._numerics.stiff import before_poles, just_above_zero, passes, rates_at
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Dynamics, Scheme, State
from spmjax._schemes.environment import ImplicitEnvironment, is_stochastic

# The share of a population whose loss or clipping is worth a note.
_NOTABLE = 1e-3


def environment_pace(system: System, state: State) -> jax.Array:
    """The fastest rate at which the environment relaxes or oscillates, whatever its units."""
    if not state.env:
        return jnp.zeros((), system.dtype)
    values, unravel = ravel_pytree(state.env)

    def rates(env: jax.Array) -> jax.Array:
        c = system.context(state.t, unravel(env), state.integrals)
        return ravel_pytree(system.env_rates(c))[0]

    blocks = environment_blocks(system, state.env, respond=False)
    matrices = blocks.matrices(blocks.slopes(rates, values))
    pace = jnp.concatenate([jnp.sqrt(jnp.abs(m * m.mT)).sum(1).ravel() for m in matrices])
    return jnp.max(jnp.where(jnp.isfinite(pace), pace, 0))


def turnover(system: System, scheme: Scheme, state: State, samples: dict[str, Sample]) -> jax.Array:
    """How fast those who have just been born or have jumped do so again, or a negative
    mortality multiplies.

    A step must resolve this. A rate that is only stiff where nobody lands does not count.
    """
    c, pace = system.at(state), jnp.zeros((), system.dtype)
    if is_stochastic(scheme):  # It follows any number of events within a step.
        return pace
    rate = lambda flow, x: capped(system.rate(flow, x, c))
    for name, (x, numbers) in samples.items():
        multiplying = -system.mortality(name, x, c) * (numbers != 0)
        pace = jnp.fmax(pace, jnp.nanmax(multiplying))
        for flow in system.flows_from(name):
            if flow.landing is None or flow.is_spread:
                continue
            rates, target = jnp.abs(capped(system.rate_by_landing(flow, x, c))), flow.target
            if flow.is_transition:  # Where individuals land does not depend on the class left.
                left = 1 + int(np.argmax(np.shape(x[flow.each_class[0]])))
                events = summed_product(rates, jnp.abs(numbers), left)
            else:
                events = rates * jnp.abs(numbers)
            bounds = system.model.populations[target].bounds.values()
            for landing, _ in system.landings(flow, x, c):
                inside = tuple(jnp.clip(y, *span) for y, span in zip(landing, bounds, strict=True))
                again = [f for f in system.flows_from(target) if f.landing]
                onward = sum(rate(each, inside) for each in again)
                pace = jnp.fmax(pace, jnp.sum(ratio(events, jnp.sum(events)) * onward))
    return jnp.abs(pace)  # Never -0, since callers divide by it.


def step_flags(
    dynamics: Dynamics, scheme: Scheme, before: State, after: State, dt: jax.Array
) -> jax.Array:
    """The checks that are cheap enough for every step."""
    system = dynamics.system
    bits = _non_finite((after.env, without_kernels(system.model, after.integrals)))
    if not after.env or isinstance(scheme, ImplicitEnvironment):
        return bits
    unstable = dt * environment_pace(system, after) > 2
    return bits | flag(Status.STIFF, unstable | _overshoots(dynamics, before, after))


def _overshoots(dynamics: Dynamics, before: State, after: State) -> jax.Array:
    """Whether a variable has passed a value at which its own equation turns it back."""
    system = dynamics.system
    (start, unravel), end = ravel_pytree(before.env), ravel_pytree(after.env)[0]

    def rates(state: State, respond: bool, values: jax.Array) -> jax.Array:
        state = state.replace(env=unravel(values))
        if respond:  # Uptake may be written inside an integral's weight.
            state = state.replace(integrals=dynamics.integrals(state))
        return ravel_pytree(system.env_rates(system.at(state)))[0]

    held, responding = (environment_blocks(system, before.env, respond=r) for r in (False, True))
    turning = [0 * start, before_poles(functools.partial(rates, before, False), held, start)]
    if state_switches(system.model, system.params):  # A rate may jump just beyond zero.
        turning.append(-jnp.sign(start) * just_above_zero(start))
    points = jnp.stack(turning)
    if delayed := delays(system.model):  # They have no equation of their own.
        kept = {name: before.env[name] for name in delayed}
        end = ravel_pytree(after.env | kept)[0]

    def at_both_ends() -> jax.Array:
        def turned_back(state: State) -> jax.Array:
            # Rates are read inside the step, in case one switches at its ends.
            own = functools.partial(rates, state.replace(t=(before.t + after.t) / 2), True)
            at = functools.partial(rates_at, own, responding, ravel_pytree(state.env)[0])
            there = jax.vmap(at)(points)
            return jnp.sign(end - start) * there <= 0

        return jnp.any(passes(start, end, points) & turned_back(before) & turned_back(after))

    suspect = jnp.any(passes(start, end, points))
    return jax.lax.cond(needed(suspect), at_both_ends, lambda: suspect)


def population_flags(
    system: System, scheme: Scheme, state: State, samples: dict[str, Sample], dt: ArrayLike | None
) -> jax.Array:
    """The checks that pass over the populations, made whenever a state is observed."""
    sizes = {name: jnp.sum(jnp.abs(numbers)) for name, (_, numbers) in samples.items()}
    # A scheme that is not positive ripples, so only a mostly negative population is a failure.
    allowed = 100 * jnp.finfo(system.dtype).eps if scheme.positive else 1.0
    negative = (
        sizes[n] - jnp.sum(numbers) > allowed * sizes[n] for n, (_, numbers) in samples.items()
    )
    c = system.at(state)
    # A state or a speed that is not finite may leave the numbers as they are.
    motion = [
        jnp.where(numbers != 0, each, 0)
        for name, (x, numbers) in samples.items()
        for each in (*x, *(system.growth(name, x, c) if x else ()))
    ]
    return (
        _non_finite((sizes, motion, state.env, without_kernels(system.model, state.integrals)))
        | _flag_any(Status.NEGATIVE, negative)
        | flag(Status.STIFF, dt is not None and dt * turnover(system, scheme, state, samples) > 1)
        | _flag_any(Status.LOST, (state.lost[n] > _NOTABLE * size for n, size in sizes.items()))
        | _flag_any(Status.CLIPPED, _clipped_daughters(system, state, samples))
    )


def parameter_flags(system: System) -> jax.Array:
    """A NaN parameter fails the run, even if it is only compared with something."""
    read = dependencies(system.model, system.params).parameters
    named = zip(parameter_names(system.params), jax.tree.leaves(system.params), strict=True)
    leaves = [leaf for name, leaf in named if name in read and leaf.dtype.kind == "f"]
    return flag(Status.NON_FINITE, jnp.isnan(ravel_pytree(leaves)[0]).any())


def _flag_any(bit: Status, conditions: Iterable[ArrayLike]) -> jax.Array:
    return flag(bit, functools.reduce(operator.or_, map(jnp.any, conditions), False))


def _non_finite(values: object) -> jax.Array:
    return _flag_any(Status.NON_FINITE, (~jnp.isfinite(each) for each in jax.tree.leaves(values)))


def _clipped_daughters(
    system: System, state: State, samples: dict[str, Sample]
) -> Iterable[jax.Array]:
    c = system.at(state)
    for flow in system.flows:
        if flow.fraction is not None:
            x, numbers = samples[flow.source]
            events = capped(system.rate(flow, x, c)) * numbers
            bounds = system.model.populations[flow.target].bounds.values()
            for landing, _ in system.landings(flow, x, c):
                for y, (lower, _) in zip(landing, bounds, strict=True):
                    below = y < system.dtype.type(lower)
                    yield jnp.sum(events * below) > _NOTABLE * jnp.sum(events)
