"""Calls every function of a model once, to find mistakes early and to learn what it reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, unknown_name
from spmjax._language.context import Context, names_read
from spmjax._language.discontinuities.breaks import moving_breaks
from spmjax._language.discontinuities.interpreter import is_proportional
from spmjax._language.evaluation import Coordinates
from spmjax._language.forcing import record_arguments
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params
from spmjax._language.rates import Every
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._tracing import cached_by_shape


@dataclass(frozen=True)
class Dependencies:
    """The names that a model reads, written "t", "p.mu", "env.food" or "integrals.area"."""

    by_individuals: frozenset[str]
    by_environment: frozenset[str]
    by_weights: frozenset[str]
    at_start: frozenset[str]
    grow_exponentially: bool
    # Each Forcing that is called with c.t itself, and not with a size or a shifted time.
    forcings: tuple[str, ...]

    @property
    def parameters(self) -> list[str]:
        """The dotted names of the parameters read."""
        read = self.by_individuals | self.by_environment | self.by_weights | self.at_start
        return sorted(name[2:] for name in read if name.startswith("p."))

    @property
    def feedbacks(self) -> list[str]:
        """The environment variables and integrals that individuals respond to."""
        return sorted(n for n in self.by_individuals if n.startswith(("env.", "integrals.")))

    @property
    def reads_time(self) -> bool:
        return "t" in self.by_individuals | self.by_environment | self.by_weights

    def require_read(self, names: Iterable[str], purpose: str) -> None:
        """Refuses parameters that cannot affect the result, which are usually misspelt."""
        for name in names:
            if name not in self.parameters:
                hint = unknown_name("parameter", name, self.parameters)
                raise ModelError(f"{purpose} {name!r}, which the model never reads. {hint}")


def dependencies(model: Model, params: Params) -> Dependencies:
    """Raises ModelError for a mistake in the model. `params` comes from `as_arrays`."""
    require_model(model)
    return _dependencies(model, params)


@cached_by_shape
def _dependencies(model: Model, params: Params) -> Dependencies:
    found: list[Dependencies] = []

    def call(params: Params) -> None:
        system, calls = System(model, params), record_arguments(params)
        _, contexts = all_values(system)
        t, individuals = contexts[0]._t, contexts[0]
        exponential = all(
            len(population.axes) == 1 and _grows_exponentially(system, name, individuals)
            for name, population in model.populations.items()
        )
        read = list(map(names_read, contexts))
        forcings = tuple(name for name in calls if any(each is t for each in calls[name]))
        found.append(Dependencies(read[0], read[1], read[2], read[3], exponential, forcings))

    jax.eval_shape(call, params)
    return found[0]


def all_values(system: System) -> tuple[list[Any], list[Context]]:
    """The value of every function, and the contexts that know what each kind of them has read."""
    model, zero = system.model, jnp.zeros((), system.dtype)
    points = {name: _probe(len(p.axes), zero) for name, p in model.populations.items()}
    env, start = system.start(zero)
    integrals = system.sample_integrals(zero, env, {n: (x, zero) for n, x in points.items()})
    individuals, environment, weights = (system.context(zero, env, integrals) for _ in range(3))
    values: list[Any] = [env, system.env_rates(environment)]
    for name, x in points.items():
        values += [
            system.initial(name, x, start),
            system.points(name, start),
            system.vital_rates(name, x, individuals, pulses=True),
            system.weights(name, x, weights),
        ]
        for axis, breaks in model.populations[name].breaks.items():
            moving_breaks(system, name, axis)
            values += [point(individuals) for point in filter(callable, breaks)]
    for ode in model.environment.values():
        if callable(ode.initial):
            ode.initial(start)
    values.append(system.reset(env, environment, [True] * len(system.pulses)))
    for pulse in system.pulses:
        values.append(system.pulse_times(pulse))
        timed = environment if pulse.variable else individuals
        for time in jax.tree.leaves(
            vars(pulse.times) if isinstance(pulse.times, Every) else pulse.times
        ):
            if callable(time):
                time(timed)
    for flow in model.records:
        x = tuple(each[..., None] for each in points.get(flow.source, ()))
        others = jnp.zeros((1,) * len(x) + (11,), system.dtype)
        values += system.flow_values(flow, x, others, individuals)
        if flow.places and not flow.removes:
            _require_inside(system, flow, system.landings(flow, x, individuals)[0][0])
    return values, [individuals, environment, weights, start]


def _grows_exponentially(system: System, name: str, c: Context) -> bool:
    return is_proportional(lambda x: system.growth(name, (x,), c)[0], system.dtype)


def _probe(axes: int, zero: jax.Array) -> Coordinates:
    # Sizes that no parameter array is likely to share, so that a wrong shape shows.
    return tuple(
        zero + grid for grid in jnp.ix_(*(jnp.zeros(13 + 4 * k, zero.dtype) for k in range(axes)))
    )


def _require_inside(system: System, flow: FlowRecord, landing: Coordinates) -> None:
    axes = system.model.populations[flow.target].axes
    for (axis, bounds), point in zip(axes.items(), landing, strict=True):
        lower, upper = np.asarray(bounds, system.dtype)
        if isinstance(point, np.ndarray) and not point.ndim and not lower <= point <= upper:
            raise ModelError(
                f"{flow.label} enters at {point:g}, outside axis {axis!r} ({lower:g} to "
                f"{upper:g}). Change `at`, or widen the axis."
            )
