"""The map that takes a model's state through one period, and its Jacobian."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.delays import refuse_delays
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.periodic.period import Events, Period, Steps, changes_between_pulses, within
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._analysis.shooting.states import PLACES, AfterPulses, Layout, OnGrids, States
from spmjax._analysis.shooting.year_classes import YearClasses, suits_year_classes
from spmjax._errors import ModelError
from spmjax._language.discontinuities.branches import switched
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import Model, is_zero, odes
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector
from spmjax._numerics.extrapolation import Control, Slope, integrate
from spmjax._tracing import cached_by_shape, compiled


class PeriodicProblem(NamedTuple):
    """What is fixed when the map is compiled.

    Attributes:
        layouts: That of each level: a coarse and a fine grid, or else only one.
        moves: Whether anything happens between pulses.
        extinct: Whether a state without those who cannot invade it is an answer.
        cells: Those of the first coarse grid on one axis, if nothing `moves`.
    """

    model: Model
    resolution: Resolution
    events: Events
    layouts: tuple[Layout, ...] = ()
    moves: bool = True
    extinct: bool = False
    cells: int = 200

    def at(self, resolution: Resolution, params: Params) -> PeriodicProblem:
        """The same at a resolution."""
        return _laid_out(self._replace(resolution=resolution, layouts=()), params)

    def levels(self, params: Params) -> list[States]:
        system = ResolvedSystem(self.model, params, self.resolution, ({}, {}))
        if suits_year_classes(system, self.events):
            return [YearClasses(system, self.events)]
        # Every step between pulses solves with a dense matrix, which allows fewer cells.
        refined = max((len(edges) - 1 for _, _, edges in self.resolution.edges), default=50)
        cells, fixed = (
            ({1: min(refined, 160), 2: 9}, 1) if self.moves else ({1: self.cells, 2: 16}, 2)
        )
        return [OnGrids(system, grid) for grid in grid_pair(system, cells, fixed)]

    @property
    def has_year_classes(self) -> bool:
        return bool(np.any(self.layouts[0].kinds == PLACES))

    @property
    def has_grids(self) -> bool:
        axes = any(each.continuous for each in self.model.populations.values())
        return axes and not self.has_year_classes

    def tolerance(self, dtype: np.dtype) -> float:
        """That of a step in time. On a grid, a smaller one would be lost in the grid's error."""
        return max(float(np.finfo(dtype).eps) ** 0.65, 1e-7 * (self.has_grids and self.moves))


def periodic_problem(
    model: Model, params: Params, length: Scalar | None, resolution: Resolution
) -> PeriodicProblem | None:
    """None without a period, and for a model that has every period since it never changes."""
    events = None if length is None else Events.of(model, params, length, whole=True)
    return events and PeriodicProblem(model, resolution, events).at(resolution, params)


@cached_by_shape
def _laid_out(problem: PeriodicProblem, params: Params) -> PeriodicProblem:
    for flow in (flow for flow in problem.model.records if flow.pairwise):
        raise ModelError(f"With seasons or pulses, {flow.label} cannot be analysed. Use solve.")
    refuse_delays(problem.model)
    drifts = not is_zero([each.rate for each in odes(problem.model).values()])
    problem = problem._replace(moves=drifts or changes_between_pulses(problem.model))
    found: list[Layout] = []
    jax.eval_shape(lambda p: found.extend(each.layout for each in problem.levels(p)), params)
    return problem._replace(layouts=tuple(found))


class Setting(NamedTuple):
    """What follows from the parameters alone.

    Attributes:
        steps: The stretches between the pulses and the jumps in time.
        starts: For each level, the initial state.
        faults: The ways in which the model may not have the period.
    """

    params: Params
    steps: Steps
    starts: tuple[Vector, ...]
    faults: dict[str, Flag]

    @property
    def length(self) -> Scalar:
        return self.steps.ends[-1]


@functools.partial(compiled, static=(0,), brief=True)
def setting_of(problem: PeriodicProblem, params: Params, length: Scalar) -> Setting:
    levels = problem.levels(params)
    starts, first = tuple(each.start() for each in levels), levels[0]
    # A season may show only in a rate that someone is there to feel.
    conditions = jax.lax.stop_gradient(first.conditions(0.0, seeded(first.layout, starts[0])))
    period = Period(first.system.within(conditions), problem.events, length)
    return Setting(params, period.steps(1), starts, period.faults)


def seeded(layout: Layout, u: Vector) -> Vector:
    """With 1 for each variable and each population that is 0."""
    empty = (layout.sizes(u) == 0) & (layout.kinds != PLACES)[layout.owners]
    return jnp.where(empty, (1 / np.bincount(layout.owners))[layout.owners].astype(u.dtype), u)


@functools.partial(compiled, static=(0, 1))
def image(
    problem: PeriodicProblem, level: int, setting: Setting, u: Vector, floors: Vector
) -> AfterPulses:
    """The state one period after `u`. Errors far below `floors` are of no concern."""
    states, steps, length = problem.levels(setting.params)[level], setting.steps, setting.length
    # Without seasons there is no feature in time that a long step could pass over.
    longest = length / (problem.resolution.phases if problem.events.seasonal else 2)
    most_steps = 3_000 if problem.has_grids else 30_000
    control = Control(
        problem.tolerance(u.dtype), states.layout.sizes, floors, length, longest, most_steps
    )
    # Individuals on a grid cross a threshold a few at a time, which is no jump for the whole.
    holds = not problem.has_grids or bool(state_switches(problem.model, setting.params))

    def between(u: Vector, start: Scalar, end: Scalar) -> Vector:
        rates = lambda t: functools.partial(states.rates, within(t, start, end, length))

        def field(t: Scalar, y: Vector, branches: jax.Array) -> Slope:
            if not len(branches):
                change, decay = rates(t)(y)
                return Slope(change, y[:0], decay)
            found = switched(rates(t), u)(y, branches)
            gaps = jnp.where(branches, found.gaps, -found.gaps).astype(y.dtype)
            return Slope(jnp.asarray(found.values[0]), gaps, jnp.asarray(found.values[1]))

        branches = switched(rates(start), u)(u).branches if holds else u[:0] > 0
        return integrate(field, u, jnp.asarray(branches), start, end, control)

    def advance(now: AfterPulses, step: tuple) -> tuple[AfterPulses, None]:
        start, end, firing, turns = step
        u = between(now.u, start, end) if problem.moves else now.u
        if not problem.events.pulses:
            return now._replace(u=u), None
        u, *trouble = states.pulsed(end, u, firing, turns)
        return AfterPulses(u, *map(jnp.maximum, now[1:], jax.lax.stop_gradient(trouble))), None

    turns, zero = jnp.cumsum(steps.firing, 0) - steps.firing, jnp.zeros((), u.dtype)
    last = jax.lax.scan(advance, AfterPulses(u, zero, zero), (*steps[:3], turns))[0]
    return last._replace(u=states.aged(length, last.u))


@functools.partial(compiled, static=(0, 1))
def linearised(
    problem: PeriodicProblem, level: int, setting: Setting, u: Vector, floors: Vector
) -> tuple[AfterPulses, Matrix]:
    """The `image`, and its Jacobian."""

    def twice(u: Vector) -> tuple[Vector, AfterPulses]:
        found = image(problem, level, setting, u, floors)
        return found.u, found

    slopes, found = jax.jacfwd(twice, has_aux=True)(u)
    return found, slopes
