"""Where a life starts, and by which method it can be followed from there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._analysis.demography.problem import LinearProblem
from spmjax._analysis.each_class import in_class
from spmjax._analysis.groups import separate_axes
from spmjax._analysis.periodic.period import Events, Period
from spmjax._analysis.periodic.renewal import moves
from spmjax._analysis.renewal.birth_states import Source, has_life_histories, lands_at_a_point
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._checks import checked_floats
from spmjax._errors import ModelError
from spmjax._language.axes import class_index
from spmjax._language.model import Model, Population
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._tracing import is_traced

States = ArrayLike | Sequence[ArrayLike]


@pytree
class Starts:
    """Individuals at the start of what is left of their lives.

    Attributes:
        states: Their states; None for one newborn.
        population: Theirs; None for a newborn in any.
    """

    states: Float[jax.Array, "*starts axes"] | None
    population: str | None = static()

    @classmethod
    def checked(cls, problem: LinearProblem, x: States | None, pop: str | None) -> Starts:
        populations = only_group(problem).populations
        if x is None:
            if any(flow.reproduces for flow in only_group(problem).records):
                problem.require_one_class("newborns")
            return cls(jnp.zeros(0) if pop and not populations[pop].axes else None, pop)
        if pop is None:
            pop, *others = [name for name, each in populations.items() if each.axes] or populations
            if others:
                raise ModelError(f"Say whose states x holds: pass pop, one of {[pop, *others]}.")
        population, count = populations[pop], len(populations[pop].axes)
        parts = [x] if count == 1 else x
        if not isinstance(parts, tuple | list) or len(parts) != count:
            wanted = f"a tuple of states along {list(population.axes)}" if count else "left out"
            raise ModelError(f"For {pop!r}, which has {count} axes, x must be {wanted}.")
        given = dict(zip(population.axes, parts, strict=True))
        arrays = [_along(population, axis, given[axis]) for axis in population.bounds]
        return cls(jnp.stack(jnp.broadcast_arrays(*arrays), -1) if count else jnp.zeros(0), pop)

    def apart(self, group: Model) -> tuple[dict[str, Array], Starts]:
        """The classes on the axes that no flow changes, and the states without those axes."""
        if self.states is None or not (separate := separate_axes(group)):
            return {}, self
        axes = list(group.populations[str(self.population)].bounds)
        classes = {axis: class_index(self.states[..., axes.index(axis)]) for axis in separate}
        others = np.flatnonzero([axis not in separate for axis in axes])
        return classes, Starts(self.states[..., others], self.population)

    def placed(self, system: ResolvedSystem) -> Starts:
        """With a newborn's state, if all newborns have the same. A state beyond a bound is NaN."""
        model = system.model
        if self.states is not None:
            states = jnp.asarray(self.states, system.dtype)
            rows = states.reshape(int(np.prod(states.shape[:-1])), states.shape[-1])
            lower, upper = system.bounds(str(self.population))[:, None]
            rows = jnp.where((rows >= lower) & (rows <= upper), rows, np.nan)
            return Starts(rows.reshape(states.shape), self.population)
        flows = newborn_flows(model, self.population)
        first = self.population or _first_stage(model)
        if has_classes(model) and not flows:
            raise ModelError(f"Nobody is born into {first!r}. Pass x, the states to start from.")
        if has_classes(model) or not all(lands_at_a_point(system, flow) for flow in flows):
            return self
        source, *others = {Source.of(model, flow) for flow in flows} or {Source(first, None)}
        if not flows and not np.isfinite(system.bounds(first)[0]).all():
            raise ModelError(f"Nobody is born into {first!r}, and it has no lower bound. Pass x.")
        return self if others else Starts(source.state(system), source.population)


def only_group(problem: LinearProblem) -> Model:
    if len(problem.parts) > 1:
        names = [next(iter(part.populations)) for part in problem.parts]
        raise ModelError(f"The model has unconnected populations. Pass pop, one of {names}.")
    return problem.parts[0]


def bound(
    problem: LinearProblem, classes: Mapping[str, Array] | None = None
) -> tuple[ResolvedSystem, Period | None]:
    """The one group of a problem, perhaps in some `classes`, and its period if it was given one."""
    system, [events] = in_class(problem.systems()[0], classes or {}), problem.events
    if problem.period is None:
        return system, None
    return system, Period(system, events or Events((), 0, seasonal=False), problem.period)


def newborn_flows(model: Model, pop: str | None) -> list[FlowRecord]:
    """The births, or in a model without any the inflows; given `pop`, those that enter it."""
    flows = [f for f in model.records if f.reproduces] or [f for f in model.records if f.is_inflow]
    entering = [flow for flow in flows if pop in (None, flow.target)]
    if not entering and any(flow.target == pop != flow.source for flow in model.records):
        raise ModelError(f"Nobody is born into {pop!r}. Pass x, the states to start from.")
    return entering


def transitions(model: Model) -> list[FlowRecord]:
    """The flows that take a living individual to another state."""
    return [flow for flow in model.records if flow.source and flow.landing and not flow.reproduces]


def has_paths(system: ResolvedSystem, starts: Starts, period: Period | None) -> bool:
    """Whether a life is made of paths without chance in them, joined at fixed points."""
    joins = [flow for flow in transitions(system.model) if flow not in moves(system)]
    if period and not (system.resolution.cohorts and all(flow.is_pulse for flow in joins)):
        return False
    is_free = system.resolution.grid is None and not has_classes(system.model)
    return is_free and starts.states is not None and has_life_histories(system, joins)


def has_classes(model: Model) -> bool:
    return any(population.classes for population in model.populations.values())


def _along(population: Population, axis: str, given: States) -> Array:
    """A user's states on one axis. Classes may be given by name."""
    if is_traced(given):
        return jnp.asarray(given)
    if axis in population.classes:
        return np.vectorize(population.classes[axis].index, [float])(np.array(given, object))
    values, (lower, upper) = checked_floats("x", given), population.bounds[axis]
    if not np.all(np.isfinite(values) & (values >= lower) & (values <= upper)):
        raise ModelError(f"Some of x lie outside axis {axis!r} ({lower:g} to {upper:g}).")
    return values


def _first_stage(model: Model) -> str:
    entered = {flow.target for flow in model.records if flow.target != flow.source}
    return min(model.populations, key=entered.__contains__)
