"""The cohort time step, for all populations and the environment together.

They interact through integrals, so all take the four Runge-Kutta stages side by side. The stages
are a loop on a CPU, which keeps the compiled step small. A step's births then become one cohort.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._language.axes import summed_by
from spmjax._language.context import Context
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.system import System, Values
from spmjax._numerics.compensated import compensated_sum, no_residues
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import recomputed, total
from spmjax._numerics.runge_kutta import STABILITY_LIMIT, diagonal_slopes, inset
from spmjax._numerics.selection import where
from spmjax._numerics.trees import advanced, tree_where
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.cohort.boundaries import Cut
from spmjax._schemes.cohort.classes import (
    Dimensions,
    Named,
    OwnClass,
    in_every_class,
    mixes,
    own_classes,
    pooled,
    sorts,
)
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.cohort.motion import Motion, Path, Stage, stages
from spmjax._schemes.cohort.newborn import Newborn
from spmjax._schemes.cohort.pulses import Instant
from spmjax._schemes.cohort.queues import Queues
from spmjax._schemes.cohort.refusals import check_classes
from spmjax._schemes.cohort.slopes import SafeSlopes
from spmjax._schemes.cohort.transitions import by_individual, net_arrivals
from spmjax._schemes.counting import (
    Events,
    Quadratures,
    arrivals,
    compartment_rates,
    event_rates,
    integrals_over,
    removals,
)
from spmjax._schemes.initial.density import initial_sample
from spmjax._tracing import on_cpu


class _Inner(NamedTuple):
    cohorts: dict[str, Cohorts]
    cuts: dict[str, Cut]
    compartments: Values
    residues: _Unstructured | None  # What rounding has left out of `_Unstructured`.
    is_halved: jax.Array  # Whether half of every queue is left unused.


class _Unstructured(NamedTuple):
    """Whatever obeys an ordinary differential equation."""

    env: Values
    compartments: Values
    removed: Values

    @classmethod
    def of(cls, state: State) -> _Unstructured:
        return cls(state.env, state.inner.compartments, state.removed)


class _Progress(NamedTuple):
    """The state at a stage, and the weighted sum of the slopes before it.

    `hazards` are those since the start of the step, for populations whose cohorts change class.
    """

    unstructured: _Unstructured
    cohorts: dict[str, Cohorts]
    cuts: dict[str, Cut]
    young: dict[str, list[Newborn]]
    hazards: Values
    mean: tuple[_Unstructured, dict[str, Path], Values]


class CohortDynamics(Dynamics):
    """The classical Runge-Kutta method along characteristics, with `count` cohorts a queue.

    Its private methods see one class of each population, as `classes.py` describes.
    """

    def __init__(self, system: System, count: int) -> None:
        self.system, self._rates, populations = system, SafeSlopes(system), system.model.populations
        names = [name for name, each in populations.items() if each.continuous]
        self._queues = {name: Queues(self._rates, name, count) for name in names}
        self._compartments = [name for name in populations if name not in self._queues]
        self._has_sharp = bool(system.pulses) or any(q.exact_start for q in self._queues.values())
        # Merging cannot halve the resolution across an initial cloud on several axes.
        self.can_coarsen = all(
            len(populations[name].continuous) == 1 or each.exact_start or each.starts_empty
            for name, each in self._queues.items()
        )

    def start(self, t: jax.Array) -> State:
        state = self._in_classes(self._start, takes_state=False, gives_state=True)(t)
        check_classes(self.system, self.system.at(state))
        return state

    def coarsened(self, state: State) -> State:
        """An initial state from which the same compiled code runs with half as many cohorts."""
        return self._in_classes(self._coarsened, gives_state=True)(state)

    def integrals(self, state: State) -> Values:
        return self._in_classes(self._integrals)(state)

    def stable_step(self, state: State) -> jax.Array:
        return STABILITY_LIMIT / self._in_classes(self._stiffness)(state)

    def stepping(self, dt: jax.Array) -> Advance:
        step = self._in_classes(lambda state: self._step(state, dt), gives_state=True)
        stiffness = self._in_classes(self._stiffness)
        return lambda state: (
            step(state),
            flag(Status.STIFF, dt * stiffness(state) > STABILITY_LIMIT * STEP_SLACK),
        )

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, ArrayLike]:
        layouts = lambda dimensions: ((self._layout(dimensions), None),) * 2
        return in_every_class(self.system.model, self._pulse, layouts)(state, firing)

    def distributions(self, state: State) -> dict[str, Distribution]:
        inner, populations = state.inner, self.system.model.populations
        found: dict[str, Distribution] = {}
        for name, numbers in inner.compartments.items():
            edges = [np.arange(count + 1, dtype=numbers.dtype) - 0.5 for count in numbers.shape]
            found[name] = Cells.on(edges, numbers)
        for name, (x, numbers, *_) in inner.cohorts.items():
            cut, bounds = inner.cuts[name], tuple(populations[name].continuous.values())
            mixed = tuple(self._queues[name].boundaries.mixed)
            found[name] = CohortDistribution(x, numbers, cut.labels, cut.sample, bounds, mixed)
        return found

    def _in_classes(
        self, method: Callable, *, takes_state: bool = True, gives_state: bool = False
    ) -> Callable:
        def layouts(dimensions: Dimensions) -> tuple[Any, Any]:
            state = self._layout(dimensions)
            return (state if takes_state else None,), state if gives_state else None

        return in_every_class(self.system.model, method, layouts)

    def _layout(self, dimensions: Dimensions) -> State:
        """For each part of a state, its dimension along one discrete axis."""
        cohorts: Values = {name: dimensions[name] for name in self._queues}
        compartments: Values = {name: dimensions[name] for name in self._compartments}
        none: Any = None
        residues = (
            _Unstructured(none, compartments, none) if self.system.dtype == np.float32 else None
        )
        parts = dict.fromkeys(State.__dataclass_fields__, none)
        return State(**parts).replace(inner=_Inner(cohorts, cohorts, compartments, residues, none))

    def _start(self, t: jax.Array) -> State:
        system, queues, (env, c) = self.system, self._queues, self.system.start(t)
        cohorts = {name: each.first_cohorts(c) for name, each in queues.items()}
        compartments = {name: self._first_number(name, c) for name in self._compartments}
        # Newly made cohorts end on bounds and on single breaks, so none of them needs cutting.
        cuts = {name: each.boundaries.whole(cohorts[name]) for name, each in queues.items()}
        state = self.first_state(t, env, {}, None)
        residues = no_residues(_Unstructured(env, compartments, state.removed), system.dtype)
        inner = _Inner(cohorts, cuts, compartments, residues, jnp.asarray(False))
        state, cuts = self._counted(state, inner), dict(cuts)
        for name, each in queues.items():
            if each.is_resumed or any(a.is_sorted for a in each.boundaries.with_breaks.values()):
                cut = each.boundaries.cutting(cohorts[name], system.at(state))(cohorts[name])
                # Nobody has left yet, even if a cohort's estimated end pokes through a bound.
                cuts[name] = tree_where(cut.outside != 0, cuts[name], cut)
                state = self._counted(state, inner._replace(cuts=dict(cuts)))
        return state

    def _first_number(self, name: str, c: Context) -> jax.Array:
        population = self.system.model.populations[name]
        numbers = summed_by(population, population.classes, *initial_sample(self.system, name, c))
        return numbers[own_classes(self._rates.axes_of(name))].astype(self.system.dtype)

    def _coarsened(self, state: State) -> State:
        cohorts, cuts = dict(state.inner.cohorts), dict(state.inner.cuts)
        for name, each in self._queues.items():
            if not each.starts_empty:
                cohorts[name] = each.halved(cohorts[name])
                cuts[name] = each.boundaries.whole(cohorts[name])
        inner = state.inner._replace(cohorts=cohorts, cuts=cuts, is_halved=jnp.asarray(True))
        return self._counted(state, inner)

    def _integrals(self, state: State) -> Values:
        quadratures = {name: [Quadrature((), n)] for name, n in state.inner.compartments.items()}
        for name, each in self._queues.items():
            cohorts, cut = state.inner.cohorts[name], state.inner.cuts[name]
            sample = each.boundaries.sharpened(cohorts, cut) if self._has_sharp else cut.sample
            quadratures[name] = each.quadratures(cohorts, cut, sample)
        return integrals_over(self._rates, state.t, state.env, quadratures)

    def _counted(self, state: State, inner: _Inner) -> State:
        """`state` with new populations, and with their integrals."""
        state = state.replace(inner=inner)
        return state.replace(integrals=self._integrals(state))

    def _removals(self, events: Events) -> Values:
        counted = (flow for flow in events if flow.counted_as)
        axes = lambda flow: self._rates.axes_of(flow.source)
        return removals(self.system, {flow: pooled(events[flow], axes(flow)) for flow in counted})

    def _pulse(self, state: State, firing: jax.Array) -> tuple[State, ArrayLike]:
        system, inner, instant = self.system, state.inner, Instant(self._rates, state, firing)
        env = system.reset(state.env, system.at(state), firing)
        c, cohorts, cuts = system.context(state.t, env, state.integrals), {}, {}
        lost = dict(state.lost)
        for name, each in self._queues.items():
            after = instant.cohorts(name, each)
            cut = each.boundaries.cutting(after, c)(after)
            cohorts[name], cuts[name], lost[name] = tree_where(
                instant.changes(name),
                (after, cut, lost[name] + pooled(total(cut.outside), self._rates.axes_of(name))),
                (inner.cohorts[name], inner.cuts[name], lost[name]),
            )
        compartments = {name: instant.compartment(name) for name in self._compartments}
        residues = jax.tree.map(jnp.zeros_like, inner.residues)
        removed = advanced(state.removed, self._removals(instant.events), 1)
        inner = _Inner(cohorts, cuts, compartments, residues, inner.is_halved)
        later = self._counted(state.replace(env=env, lost=lost, removed=removed), inner)
        return tree_where(jnp.any(firing), later, state), instant.status

    def _step(self, state: State, dt: jax.Array) -> State:
        inner, before = state.inner, _Unstructured.of(state)
        nudge = inset(state.t, dt)
        c = self.system.context(state.t + nudge, state.env, state.integrals)
        motions, paths, young = {}, {}, {}
        for name, each in self._queues.items():
            start = inner.cohorts[name]
            motions[name] = Motion(each.boundaries, start, c, dt, sharp=self._has_sharp)
            paths[name] = motions[name].on_both_sides(start.x, c)
            young[name] = [Newborn.none(len(start.x), dt.dtype)] * len(each.steady)
        hazards = {
            n: inner.cohorts[n].numbers for n, q in self._queues.items() if q.boundaries.mixed
        }
        none = jax.tree.map(
            lambda leaf: jnp.zeros(jnp.shape(leaf), dt.dtype), (before, paths, hazards)
        )
        stage = recomputed(functools.partial(self._stage, state, dt, nudge, motions))
        first = _Progress(before, inner.cohorts, inner.cuts, young, none[2], none)
        # On an accelerator, the loop's own kernels and copies would be a third of the step's.
        end = jax.lax.scan(stage, first, stages(dt.dtype), unroll=not on_cpu())[0]

        changes = jax.tree.map(lambda slope: dt * slope, end.mean[0])
        (env, compartments, removed), residues = compensated_sum(before, changes, inner.residues)
        cohorts, cuts, lost = {}, {}, dict(state.lost)
        for name, each in self._queues.items():
            older, cut = end.cohorts[name]._replace(age=end.cohorts[name].age + dt), end.cuts[name]
            born = (newborn.points(motions[name]) for newborn in end.young[name])
            cohorts[name], cuts[name] = each.regrouped(older, cut, born, inner.is_halved)
            left = _newly_lost(
                inner.cohorts[name], inner.cuts[name], older, cut, each.boundaries.mixed
            )
            lost[name] += pooled(left, self._rates.axes_of(name))
        state = state.replace(t=state.t + dt, env=env, lost=lost, removed=removed)
        return self._counted(state, _Inner(cohorts, cuts, compartments, residues, inner.is_halved))

    def _stage(
        self,
        state: State,
        dt: jax.Array,
        nudge: jax.Array,
        motions: dict[str, Motion],
        now: _Progress,
        stage: Stage,
    ) -> tuple[_Progress, None]:
        """Reads the rates at a stage of the step from `state`, and moves on to the next one."""
        system, (env, compartments, _) = self.system, now.unstructured
        t = state.t + stage.time * dt + (1 - 2 * stage.time) * nudge
        points = {name: [Quadrature((), number)] for name, number in compartments.items()}
        samples = {name: m.sample(now.cohorts[name], now.cuts[name]) for name, m in motions.items()}
        for name, motion in motions.items():
            these, cut = now.cohorts[name], now.cuts[name]
            points[name] = self._queues[name].quadratures(these, cut, samples[name])
            points[name] += [each.quadrature(stage, motion) for each in now.young[name]]
        c = system.context(t, env, integrals_over(self._rates, t, env, points))
        events = event_rates(self._rates, points, c)
        received = {**events, **self._received(points, c)}
        gains = compartment_rates(OwnClass(system), compartments, events, c, received)
        rates = _Unstructured(system.env_rates(c), gains, self._removals(events))
        moves = {}
        for name, hazard in now.hazards.items():
            x, numbers = samples[name]
            shared = functools.partial(by_individual, now.cohorts[name], now.cuts[name], numbers)
            moves[name] = net_arrivals(motions[name].boundaries, (x, numbers), hazard, c, shared)
        paths = {name: m.on_both_sides(now.cohorts[name].x, c) for name, m in motions.items()}
        mean = advanced(now.mean, (rates, paths, moves), stage.weight)

        used, moves = tree_where(stage.is_last, mean[1:], (paths, moves))
        cohorts, cuts, young, hazards = {}, {}, {}, {}
        for name, motion in motions.items():
            change, gained = motion.change(stage, used[name], paths[name]), None
            if name in moves:
                gained = stage.next * dt * moves[name]
                hazards[name] = jnp.broadcast_to(change[-1], gained.shape)
            cohorts[name] = motion.moved(change, gained)
            cuts[name] = motion.cut(cohorts[name])
            young[name] = [
                each.after(
                    stage, motion, c, arrivals(received, way.flows), way.place(self._rates, c)
                )
                for way, each in zip(self._queues[name].steady, now.young[name], strict=True)
            ]
        unstructured = advanced(_Unstructured.of(state), rates, stage.next * dt)
        return _Progress(unstructured, cohorts, cuts, young, hazards, mean), None

    def _received(self, points: Quadratures, c: Context) -> Events:
        """For each flow that sorts its arrivals into classes, its events that come to this one."""
        model, outside = self.system.model, [Quadrature((), jnp.ones((), self.system.dtype))]
        received = lambda flow: (
            self._rates.received(flow, each, c) for each in points.get(flow.source, outside)
        )
        return {
            flow: functools.reduce(jnp.add, received(flow))
            for flow in self.system.flows
            if sorts(model, flow) and not mixes(model, flow)
        }

    def _stiffness(self, state: State) -> jax.Array:
        """The fastest rate at which compartments or classes empty, or neighbours converge."""
        state = jax.lax.stop_gradient(state)
        # Neighbours move together, so a steep running sum does not bring them closer.
        level = lambda value: lambda x: value(jax.lax.stop_gradient(x))
        integrals = {k: level(v) if callable(v) else v for k, v in state.integrals.items()}
        system = OwnClass(self.system)
        c = system.context(state.t, state.env, integrals)
        rates: dict[str, list[jax.Array]] = {}
        for name in self._compartments:
            moves = (system.rate(f, (), c) for f in system.flows_from(name) if f.removes)
            rates[name] = [sum(moves, system.mortality(name, (), c))]
        for name, cohorts in state.inner.cohorts.items():
            x, rates[name] = self._queues[name].boundaries.inside(cohorts.x), []
            for slope in diagonal_slopes(functools.partial(system.growth, name, c=c), x):
                # A billionth of the largest cohort is too few to set the step for everyone.
                counts = jnp.isfinite(slope) & (cohorts.numbers > 1e-9 * jnp.max(cohorts.numbers))
                rates[name].append(jnp.max(where(counts, -slope, 0)))
            if leaving := [
                system.rate(f, x, c) for f in system.flows_from(name) if f.is_transition
            ]:
                # Numbers stay positive while a step is no longer than the mean stay in a class.
                rate = where(cohorts.numbers != 0, sum(leaving), 0)
                rates[name].append(STABILITY_LIMIT * jnp.max(rate))
        fastest = [pooled(r, system.axes_of(n), jnp.max) for n, own in rates.items() for r in own]
        return jnp.max(jnp.stack([jnp.zeros((), system.dtype), *fastest]))


def _newly_lost(before: Cohorts, old: Cut, after: Cohorts, new: Cut, mixed: Named) -> jax.Array:
    """Those who left through a bound in a step.

    The part of a cohort that is outside keeps the cohort's mortality. Both counts are therefore
    brought to the middle of the step before they are subtracted.
    """
    survival = quotient(pooled(after.sizes, mixed), pooled(before.sizes, mixed))
    survival = jnp.sqrt(jnp.maximum(survival, 1e-6))
    return total(new.outside / survival - old.outside * survival)
