"""The one list of a model's functions, from which its identity, its reads and its graph come."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.delays import require_undelayed_values
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import delays
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, mesh


class Listing(NamedTuple):
    """The values of the functions that may depend on the state or on time.

    Attributes:
        continuous: By population, the rates, weights and landings that act all the time. Those
            of the environment and of inflows are under "".
        pulsed: The same for pulses.
        initial: By population, the initial density.
        environment: By variable, its initial value, its rate and its value after the pulses.
    """

    continuous: dict[str, list[Array]]
    pulsed: dict[str, list[Array]]
    initial: Mapping[str, Array]
    environment: dict[str, list[Array]]


def listing(
    system: System, x: Mapping[str, Coordinates], y: Array, contexts: Sequence[Context]
) -> Listing:
    """Calls each of those functions once.

    Args:
        system: The model and its parameters.
        x: By population, a number or a vector on each axis.
        y: The same for a partner's size, a place of arrival or a daughter's share.
        contexts: One each for individuals, the environment, weights and the start. Afterwards
            each knows what its kind of function has read.
    """
    c, of_environment, of_weights, start = contexts
    first, rates = system.start(start.t)[0], system.env_rates(of_environment)
    reset = system.reset(dict(of_environment.env), of_environment, [True] * len(system.pulses))
    earlier = [
        system.history(name, of_environment._t - system.delay(name), jnp.shape(first[name]))
        for name, delay in delays(system.model).items()
        if delay.history is not None
    ]
    continuous, pulsed = {"": [*rates.values(), *earlier]}, {"": [*reset.values()]}
    for name in x:
        weights = system.weights(name, mesh(x[name]), of_weights)
        continuous[name] = [*system.vital_rates(name, mesh(x[name]), c).values(), *weights.values()]
        pulsed[name] = []
    for flow in system.model.records:
        states = mesh([*x.get(flow.source, ()), y])
        values = _of_flow(system, flow, states[:-1], states[-1], c)
        (pulsed if flow.is_pulse else continuous)[flow.source] += values
        if flow.is_density and flow.is_pulse:
            pulsed[flow.target].append(system.spread_density(flow, mesh(x[flow.target]), (), c))
    initial = {name: system.initial(name, mesh(x[name]), start) for name in x}
    return Listing(continuous, pulsed, initial, {k: [first[k], rates[k], reset[k]] for k in first})


def all_values(system: System) -> tuple[list[object], list[Context]]:
    """The `listing` on vectors, with the Points, breaks and times. It raises any mistake."""
    populations, zero = system.model.populations, jnp.zeros((), system.dtype)
    # Lengths that no parameter array is likely to share, so that a wrong shape shows.
    vector = lambda k: jnp.zeros(13 + 4 * k, system.dtype)
    x = {name: tuple(map(vector, range(len(each.axes)))) for name, each in populations.items()}
    env, start = system.start(zero)
    integrals = system.sample_integrals(zero, env, {name: (mesh(x[name]), zero) for name in x})
    contexts = [*(system.context(zero, env, integrals) for _ in range(3)), start]
    values: list[object] = [listing(system, x, jnp.zeros(11, system.dtype), contexts)]
    require_undelayed_values(system, x, contexts[0], integrals)
    values += [system.delay(name) for name in delays(system.model)]
    values += [system.points(name, start) for name in x]
    values += [
        system.declared_breaks(name, axis) for name in x for axis in populations[name].breaks
    ]
    return [*values, *map(system.pulse_times, system.pulses)], contexts


def _of_flow(system: System, flow: FlowRecord, x: Coordinates, y: Array, c: Context) -> list[Array]:
    """The functions of a flow that `vital_rates` leaves out."""
    values = [each for place, _ in system.landings(flow, x, c) for each in place]
    if flow.places and not flow.removes:
        axes = system.model.populations[flow.target].continuous
        for (axis, bounds), point in zip(axes.items(), values, strict=False):
            lower, upper = np.asarray(bounds, system.dtype)
            if isinstance(point, np.ndarray) and not point.ndim and not lower <= point <= upper:
                raise ModelError(
                    f"{flow.label} enters at {point:g}, outside axis {axis!r} ({lower:g} to "
                    f"{upper:g}). Change `at`, or widen the axis."
                )
    if flow.is_inflow or (flow.is_pulse and flow.per_capita):
        values.append(system.rate(flow, x, c))
    if flow.has_random_shares:
        values.append(system.share_density(flow, y, x, c))
    if flow.pairwise:
        values.append(system.pair_rate(flow, x, (y,), c))
    if flow.is_spread and not flow.is_density:
        values.append(system.spread_density(flow, (y,) * len(system.spread_axes(flow)), x, c))
    return values
