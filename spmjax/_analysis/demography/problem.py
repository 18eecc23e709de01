"""A call to an analysis of a linear model, checked and bound to its methods."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spmjax._analysis.base import Demography, Estimate
from spmjax._analysis.choice import has_grids, method, periodic_method
from spmjax._analysis.each_class import each_class, with_classes
from spmjax._analysis.groups import groups, one_class, separate_axes, sources_on_cycles
from spmjax._analysis.periodic.period import Events, Period
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._errors import ModelError, SolverError, unknown_name
from spmjax._language.axes import class_positions
from spmjax._language.context import Context, NotConstant
from spmjax._language.dependencies import dependencies
from spmjax._language.evaluation import Coordinates, call
from spmjax._language.model import Model, integral_shape, is_zero, pulses
from spmjax._language.parameters import Params, as_arrays, float_dtype
from spmjax._language.rates import Rate, is_number
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import pytree, static
from spmjax._results.by_class import By
from spmjax._schemes.base import Scheme
from spmjax._tracing import is_traced

T = TypeVar("T")
# By axis, the name or the position of one class.
OneOfEach = Mapping[str, str | int] | None


@pytree
class LinearProblem:
    """The arguments of such a call. The static ones are fixed when it is compiled.

    Attributes:
        env: The values that are held; for a kernel integral, perhaps a function of the state.
        model: The whole model.
        parts: The groups that the call is about.
        events: For each group, those of a period; None if it never changes.
        by: The axes whose classes each get an answer of their own.
    """

    params: Params
    env: Values
    period: jax.Array | None
    model: Model = static()
    parts: tuple[Model, ...] = static()
    events: tuple[Events | None, ...] = static()
    resolution: Resolution = static()
    by: tuple[str, ...] = static(default=())

    @property
    def is_brief(self) -> bool:
        """Whether it takes no more than life histories."""
        steps = any(self.events) or self.resolution.expansions
        return not steps and not has_grids(self.parts, self.resolution, self.params)

    def systems(self) -> list[ResolvedSystem]:
        """Each group in the conditions that are held, with zeros for whatever no rate reads."""
        whole = System(self.model, self.params)

        def held(unread: Values) -> Values:
            values = {k: self.env.get(k, jnp.zeros_like(v)) for k, v in unread.items()}
            return jax.tree.map(lambda value: jnp.asarray(value, whole.dtype), values)

        zeros = {name: np.zeros(integral_shape(self.model, name)) for name in self.model.integrals}
        conditions = held(whole.start(0.0)[0]), held(zeros)
        return [ResolvedSystem(g, self.params, self.resolution, conditions) for g in self.parts]

    def breeding(self, subject: str) -> LinearProblem:
        """Without the groups in which nobody is ever replaced, since they have no growth rate."""
        kept = [k for k, part in enumerate(self.parts) if not only_passes_through(part)]
        if not kept:
            raise SolverError(
                f"No {subject} was found: nobody ever reproduces, and everyone moves one way "
                "until they die or leave, so no distribution lasts. For the spread of an "
                "infection, use r0 with flow."
            )
        parts, events = tuple(self.parts[k] for k in kept), tuple(self.events[k] for k in kept)
        return dataclasses.replace(self, parts=parts, events=events)

    def each_group(self, ask: Callable[[Demography, ResolvedSystem], T]) -> list[T]:
        """For each group its answers, with a row for each of the classes that stay apart."""

        def answers(group: ResolvedSystem, events: Events | None) -> T:
            if events is None or self.period is None:
                return each_class(group, lambda one: ask(method(one), one))
            period = lambda one: Period(one, events, jnp.asarray(self.period))
            return each_class(group, lambda one: ask(periodic_method(one, period(one)), one))

        return list(map(answers, self.systems(), self.events))

    def arranged(self, rows: jax.Array) -> jax.Array:
        """The rows of the one group, with a dimension for each axis in `by`."""
        axes = separate_axes(self.parts[0])
        return rows.reshape(*axes.values()).transpose([list(axes).index(k) for k in self.by])

    def require_one_class(self, subject: str) -> None:
        for axis in (axis for part in self.parts for axis in separate_axes(part)):
            first = next(
                each.classes[axis]
                for each in self.model.populations.values()
                if axis in each.classes
            )
            raise ModelError(
                f"The classes of {axis!r} exchange no individuals, so each has its own {subject}. "
                f"Pick one, as in where={{{axis!r}: {first.names[0]!r}}}."
            )

    def solved(
        self, compute: Callable[[LinearProblem], Estimate[T]], rtol: float, subject: str
    ) -> tuple[Estimate[T], LinearProblem]:
        """The result of `compute` at a resolution that suffices, and the problem at that one."""
        at = lambda resolution: dataclasses.replace(self, resolution=resolution)
        attempt = lambda resolution: compute(at(resolution))
        found, resolution = converged(attempt, self.model, self.resolution, rtol, subject)
        return found, at(resolution)


def only_passes_through(group: Model) -> bool:
    """Whether individuals move along an axis, and no flow can bring any back to an earlier state.

    A grid would look in vain for the dominant eigenvalue of such a group, however fine it is.
    """
    populations, cycling = group.populations, sources_on_cycles(group)
    if cycling is None or any(flow.reproduces for flow in group.records):
        return False
    if is_zero([each.growth for each in populations.values()]):
        return False

    def ages(name: str) -> bool:
        growth = populations[name].growth
        first = growth[0] if isinstance(growth, tuple | list) else growth
        return (is_number(first) or isinstance(first, np.ndarray)) and bool(np.all(first > 0))

    return all(map(ages, cycling))


def checked_problem(
    model: Model,
    params: Params,
    env: Params | None,
    scheme: Scheme | Resolution | None,
    pop: str | None,
    period: Rate | None = None,
    where: OneOfEach = None,
    by: By = None,
) -> LinearProblem:
    params = as_arrays(params)
    dependencies(model, params)
    if not model.populations:
        raise ModelError("The model has no population. Use equilibrium and its eigenvalues.")
    if pop is not None and pop not in model.populations:
        raise ModelError(unknown_name("population", pop, model.populations))
    resolution = Resolution.of(scheme)
    held = _checked_env(model, env, resolution)
    parts = tuple(g for g in groups(model, measured=False) if pop is None or pop in g.populations)
    by = (by,) if isinstance(by, str) else tuple(by or ())
    if where is not None or by:
        parts, params = _in_classes(parts, params, {} if where is None else where, by)
    for part in parts:
        read = dependencies(part, params)
        for flow in part.records:
            if flow.pairwise:
                raise ModelError(f"{flow.label} makes the model nonlinear. Use equilibrium.")
        if period is None and ("t" in read.by_individuals or pulses(part)):
            cause = f"{pulses(part)[0].label} is a pulse" if pulses(part) else "The rates read c.t"
            raise ModelError(
                f"{cause}, but this analysis needs a constant environment. If the model repeats, "
                "give its period, as in period=1. Otherwise use solve."
            )
        for flow in model.records:
            if flow.variable and f"env.{flow.variable}" in read.feedbacks:
                raise ModelError(
                    f"This analysis holds the environment still, so it cannot handle "
                    f"{flow.label}. Write the rates as functions of c.t, or use solve."
                )
        felt = [each.partition(".")[2] for each in read.feedbacks]
        if missing := [name for name in felt if name not in held]:
            example = ", ".join(f"{name!r}: ..." for name in missing)
            raise ModelError(
                f"The model is nonlinear: its rates read {', '.join(map(repr, missing))}. Hold "
                f"the environment constant with env={{{example}}}, or use equilibrium."
            )
    length = None if period is None else checked_period(period, params)
    events = tuple(None if length is None else Events.of(part, params, length) for part in parts)
    return LinearProblem(params, held, length, model, parts, events, resolution, by)


def _in_classes(
    parts: tuple[Model, ...], params: Params, where: Mapping[str, str | int], by: tuple[str, ...]
) -> tuple[tuple[Model, ...], Params]:
    """The group that has the axes in `where` and `by`, in the classes that `where` picks."""
    if not isinstance(where, Mapping):
        raise ModelError(f"where maps an axis to a class, as in {{'species': 0}}, not {where!r}.")
    if not (named := [*where, *by]):
        return parts, params
    owners = {
        name: part for part in parts for name, p in part.populations.items() if named[0] in p.axes
    }
    if len(set(owners.values())) > 1:
        raise ModelError(
            f"Unconnected populations have {named[0]!r}. Pass pop, one of {[*owners]}."
        )
    every = (name for part in parts for name, each in part.populations.items() if each.classes)
    name = next(iter(owners), None) or next(every, next(iter(parts[0].populations)))
    [group] = (part for part in parts if name in part.populations)
    population, separate = group.populations[name], separate_axes(group)
    class_positions(population, named)
    for axis in (axis for axis in named if axis not in separate):
        raise ModelError(
            f"Flows join the classes of {axis!r}, so they share one answer. Here where and by are "
            "for classes that stay apart, such as species."
        )
    if by and sorted(named) != sorted(separate):
        raise ModelError(f"by and where must together name each of {list(separate)} once.")
    classes = [np.asarray(population.classes[k].index(each), np.int32) for k, each in where.items()]
    params, first = with_classes(params, classes)
    return (one_class(group, tuple(where), first) if where else group,), params


def checked_period(period: Rate, params: Params) -> jax.Array:
    try:
        length = call(period, None, Context(params), "period")
    except NotConstant:
        raise ModelError("period may read c.p, but not time or the state.") from None
    if is_traced(length) and not np.ndim(length):
        return length
    if np.ndim(length) or np.asarray(length).dtype.kind not in "fiu" or not 0 < length < np.inf:
        raise ModelError(
            f"period must be a number above 0, or f(c) of the parameters, not {length!r}."
        )
    return np.asarray(length, float_dtype(params))  # type: ignore[return-value]


def _checked_env(model: Model, env: Params | None, resolution: Resolution) -> Values:
    kernels = [name for name, each in model.integrals.items() if each.kernel is not None]
    functions = {}
    if isinstance(env, Mapping):
        functions = {name: env[name] for name in kernels if callable(env.get(name))}
        env = {name: value for name, value in env.items() if name not in functions}
    held, known = dict(as_arrays(env)), [*model.environment, *model.integrals]
    for name in held.keys() - known:
        raise ModelError(f"env: {unknown_name('environment variable or integral', name, known)}")
    for name in held.keys() & kernels:
        shapes = (), integral_shape(model, name), resolution.shape(model, name)
        if np.shape(held[name]) not in shapes:
            raise ModelError(f"env: hold the kernel integral {name!r} at a number or at f(x).")
    for name in held.keys() & model.integrals.keys() - kernels:
        if shape := integral_shape(model, name):
            if np.shape(held[name]) not in ((), shape):
                raise ModelError(f"env: {name!r} must be a number or have shape {shape}.")
            held[name] = held[name] * np.ones(shape, bool)
    return held | {name: Partial(_read_at, Partial(f)) for name, f in functions.items()}


def _read_at(function: Callable[..., jax.Array], x: Coordinates) -> jax.Array:
    """A user's `f(x)` as a kernel integral."""
    return function(x[0] if len(x) == 1 else x)
