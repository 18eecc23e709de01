"""Checks that every scheme shares: they turn a run that has gone wrong into status bits."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from spmjax._language.flows import Division, destination
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import ratio
from spmjax._numerics.decay import capped
from spmjax._results.status import Status, flag
from spmjax._schemes.base import State

# The share of a population whose loss or clipping is worth a note.
_NOTABLE = 1e-3


def environment_pace(system: System, state: State) -> Any:
    """The fastest rate at which the environment relaxes or oscillates, whatever its units."""
    if not state.env:
        return 0.0
    values, unravel = ravel_pytree(state.env)

    def rates(env: jax.Array) -> jax.Array:
        c = system.context(state.t, unravel(env), state.integrals)
        return ravel_pytree(system.env_rates(c))[0]

    slopes = jax.jacfwd(rates)(values)
    pace = jnp.sqrt(jnp.abs(slopes * slopes.T)).sum(0)
    return jnp.max(jnp.where(jnp.isfinite(pace), pace, 0))


def turnover(system: System, state: State, samples: dict[str, Sample]) -> Any:
    """How fast those who have just been born or have jumped do so again, or a negative
    mortality multiplies.

    A step must resolve this. A rate that is only stiff where nobody lands does not count.
    """
    c, pace = system.at(state), jnp.zeros((), system.dtype)
    rate = lambda flow, x: capped(system.rate(flow, x, c))
    for name, (x, numbers) in samples.items():
        multiplying = -system.mortality(name, x, c) * (numbers != 0)
        pace = jnp.fmax(pace, jnp.nanmax(multiplying))
        for flow in system.flows_from(name):
            events, target = jnp.abs(rate(flow, x) * numbers), destination(flow)
            bounds = system.model.populations[target].axes.values()
            for landing, _ in system.landings(flow, x, c):
                inside = tuple(jnp.clip(y, *span) for y, span in zip(landing, bounds, strict=True))
                onward = sum(rate(each, inside) for each in system.flows_from(target))
                pace = jnp.fmax(pace, ratio(jnp.sum(events * onward), jnp.sum(events)))
    return jnp.abs(pace)  # Never -0, since callers divide by it.


def step_flags(system: System, state: State, dt: Any) -> Any:
    """The checks that are cheap enough for every step."""
    stiff = flag(Status.STIFF, dt * environment_pace(system, state) > 2)
    return _non_finite((state.env, state.integrals)) | stiff


def population_flags(
    system: System, state: State, samples: dict[str, Sample], dt: Any, positive: bool
) -> Any:
    """The checks that pass over the populations, made whenever a state is observed."""
    sizes = {name: jnp.sum(jnp.abs(numbers)) for name, (_, numbers) in samples.items()}
    # A scheme that is not positive ripples, so only a mostly negative population is a failure.
    allowed = 100 * jnp.finfo(system.dtype).eps if positive else 1.0
    negative = (
        sizes[n] - jnp.sum(numbers) > allowed * sizes[n] for n, (_, numbers) in samples.items()
    )
    return (
        _non_finite((sizes, state.env, state.integrals))
        | _flag_any(Status.NEGATIVE, negative)
        | flag(Status.STIFF, dt * turnover(system, state, samples) > 1)
        | _flag_any(Status.LOST, (state.lost[n] > _NOTABLE * size for n, size in sizes.items()))
        | _flag_any(Status.CLIPPED, _clipped_daughters(system, state, samples))
    )


def _flag_any(bit: Status, conditions: Iterable[Any]) -> Any:
    return flag(bit, functools.reduce(operator.or_, map(jnp.any, conditions), False))


def _non_finite(values: Any) -> Any:
    return _flag_any(Status.NON_FINITE, (~jnp.isfinite(each) for each in jax.tree.leaves(values)))


def _clipped_daughters(system: System, state: State, samples: dict[str, Sample]) -> Iterable[Any]:
    c = system.at(state)
    for flow in system.model.flows:
        if isinstance(flow, Division):
            x, numbers = samples[flow.source]
            events = capped(system.rate(flow, x, c)) * numbers
            bounds = system.model.populations[destination(flow)].axes.values()
            for landing, _ in system.landings(flow, x, c):
                for y, (lower, _) in zip(landing, bounds, strict=True):
                    below = y < system.dtype.type(lower)
                    yield jnp.sum(events * below) > _NOTABLE * jnp.sum(events)
