"""The cohort time step, for all populations and the environment together.

They interact through integrals, so all take the four Runge-Kutta stages side by side. The stages
are a loop, which keeps the compiled step small. A step's births then become one new cohort.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.model import removal_names
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample, System, Values
from spmjax._numerics.compensated import compensated_sum, no_residues
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import for_any_member, recomputed, total
from spmjax._numerics.runge_kutta import STABILITY_LIMIT, diagonal_slopes
from spmjax._numerics.trees import advanced, chosen, concatenated
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.cohorts import Cohorts, LinearDensity
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.cohort.infant_mortality import InfantMortality, may_be_infinite_at_birth
from spmjax._schemes.cohort.merging import with_newborn
from spmjax._schemes.cohort.motion import ExistingCohorts, Motion, Path, Stage, stages
from spmjax._schemes.cohort.newborn import Newborn
from spmjax._schemes.cohort.pulses import Instant
from spmjax._schemes.cohort.queues import Entry, Queues, entries, part
from spmjax._schemes.cohort.starting import first_cohorts, halved, starts_as_cohorts, starts_empty
from spmjax._schemes.initial.density import initial_numbers

Quadratures = dict[str, list[Quadrature]]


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


class _StepSetup(NamedTuple):
    """What is worked out once for all stages. `nudge` keeps the outer ones inside the step."""

    nudge: jax.Array
    c: Context
    motions: dict[str, Motion]
    infants: dict[str, InfantMortality]


class _Progress(NamedTuple):
    """The state at a stage, and the weighted sum of the slopes before it."""

    unstructured: _Unstructured
    cohorts: dict[str, Cohorts]
    cuts: dict[str, Cut]
    young: list[Newborn]
    mean: tuple[_Unstructured, dict[str, list[Path]]]


class CohortDynamics(Dynamics):
    """The classical Runge-Kutta method along characteristics, with `count` cohorts a queue."""

    def __init__(self, system: System, count: int) -> None:
        self.system, model = system, system.model
        self._boundaries = {
            name: Boundaries(system, name) for name, p in model.populations.items() if p.axes
        }
        self._compartments = [name for name in model.populations if name not in self._boundaries]
        self._with_infants = [n for n in self._boundaries if may_be_infinite_at_birth(system, n)]
        self._entries = entries(model)
        self._queues = {
            name: Queues(
                [entry for entry in self._entries if entry.population == name],
                count,
                exact_start=starts_as_cohorts(system, name),
            )
            for name in self._boundaries
        }
        self._steady = [entry for entry in self._entries if entry.kind == "steady"]
        self._has_sharp = bool(system.pulses) or any(q.exact_start for q in self._queues.values())
        # Merging cannot halve the resolution across an initial cloud on several axes.
        self.can_thin = all(
            len(model.populations[name].axes) == 1 or each.exact_start or starts_empty(system, name)
            for name, each in self._queues.items()
        )

    def start(self, t: jax.Array) -> State:
        system = self.system
        env, c = system.start(t)
        cohorts = {
            name: first_cohorts(system, name, each, c) for name, each in self._queues.items()
        }
        compartments = {n: initial_numbers(system, n, (), c) for n in self._compartments}
        # Newly made cohorts end on bounds and on single breaks, so none of them needs cutting.
        cuts = {
            name: boundaries.whole(cohorts[name]) for name, boundaries in self._boundaries.items()
        }
        state = self.first_state(t, env, {}, None)
        residues = no_residues(_Unstructured(env, compartments, state.removed), system.dtype)
        inner = _Inner(cohorts, cuts, compartments, residues, jnp.asarray(False))
        state = self._counted(state, inner)
        resumed = system.earlier is not None and any(q.exact_start for q in self._queues.values())
        if not resumed and not any(b.has_table for b in self._boundaries.values()):
            return state
        c = system.at(state)
        cuts = {n: b.cut(cohorts[n], b.speeds(cohorts[n], c)) for n, b in self._boundaries.items()}
        # Nobody has left yet, even if a cohort's estimated end pokes through a bound.
        cuts = {n: chosen(cut.outside != 0, inner.cuts[n], cut) for n, cut in cuts.items()}
        return self._counted(state, inner._replace(cuts=cuts))

    def thinned(self, state: State) -> State:
        """An initial state from which the same compiled code runs with half as many cohorts."""
        cohorts, cuts = dict(state.inner.cohorts), dict(state.inner.cuts)
        for name, boundaries in self._boundaries.items():
            if not starts_empty(self.system, name):
                cohorts[name] = halved(cohorts[name], self._queues[name], boundaries)
                cuts[name] = boundaries.whole(cohorts[name])
        inner = state.inner._replace(cohorts=cohorts, cuts=cuts, is_halved=jnp.asarray(True))
        return self._counted(state, inner)

    def integrals(self, state: State) -> Values:
        inner = state.inner
        quadratures = {
            name: [Quadrature((), number)] for name, number in inner.compartments.items()
        }
        for name, cut in inner.cuts.items():
            cohorts, sample = inner.cohorts[name], cut.sample
            if self._has_sharp:
                sample = self._boundaries[name].sharpened(cohorts, sample)
            quadratures[name] = self._quadratures(name, cohorts, cut, sample)
        return self._integrals(state.t, state.env, quadratures)

    def _counted(self, state: State, inner: _Inner) -> State:
        """`state` with new populations, and with their integrals."""
        state = state.replace(inner=inner)
        return state.replace(integrals=self.integrals(state))

    def distributions(self, state: State) -> dict[str, Distribution]:
        found: dict[str, Distribution] = {
            name: Cells.on((), number) for name, number in state.inner.compartments.items()
        }
        for name, cohorts in state.inner.cohorts.items():
            cut = state.inner.cuts[name]
            bounds = tuple(self.system.model.populations[name].axes.values())
            found[name] = CohortDistribution(
                cohorts.x, cohorts.numbers, cut.labels, cut.sample, bounds
            )
        return found

    def stable_step(self, state: State) -> jax.Array:
        return STABILITY_LIMIT / self._stiffness(state)

    def stepping(self, dt: jax.Array) -> Advance:
        return lambda state: (
            self._step(state, dt),
            flag(Status.STIFF, dt * self._stiffness(state) > STABILITY_LIMIT * STEP_SLACK),
        )

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, ArrayLike]:
        def act() -> tuple[State, ArrayLike]:
            after, bits = self._after_pulses(state, firing)
            return chosen(jnp.any(firing), after, state), bits

        idle = lambda: (state, flag(Status.OK, False))
        return jax.lax.cond(for_any_member(jnp.any(firing)), act, idle)

    def _after_pulses(self, state: State, firing: jax.Array) -> tuple[State, ArrayLike]:
        system, inner = self.system, state.inner
        boundaries = {name: Boundaries(system, name, pulses=True) for name in self._boundaries}
        instant = Instant(system, boundaries, state, firing)
        env = system.reset(state.env, system.at(state), firing)
        c, cohorts, cuts, lost = system.context(state.t, env, state.integrals), {}, {}, {}
        for name, own in self._boundaries.items():
            after = instant.cohorts(name, self._queues[name])
            cut = own.cut(after, own.speeds(after, c))
            cohorts[name], cuts[name], lost[name] = chosen(
                instant.changes(name),
                (after, cut, state.lost[name] + total(cut.outside)),
                (inner.cohorts[name], inner.cuts[name], state.lost[name]),
            )
        compartments = {
            name: instant.compartment(name, self._entries) for name in self._compartments
        }
        residues = jax.tree.map(jnp.zeros_like, inner.residues)
        state = state.replace(env=env, lost=state.lost | lost, removed=instant.removed())
        inner = _Inner(cohorts, cuts, compartments, residues, inner.is_halved)
        return self._counted(state, inner), instant.status

    def _step(self, state: State, dt: jax.Array) -> State:
        inner, lost = state.inner, dict(state.lost)
        before = _Unstructured(state.env, inner.compartments, state.removed)
        setup = self._setup(state, dt)
        end = self._through_stages(state, before, dt, setup)
        changes = jax.tree.map(lambda slope: dt * slope, end.mean[0])
        (env, compartments, removed), residues = compensated_sum(before, changes, inner.residues)
        cohorts, cuts, young = {}, {}, zip(self._newborn_entries(), end.young, strict=True)
        born = {
            id(entry): newborn.points(dt, setup.infants.get(entry.population))
            for entry, newborn in young
        }
        for name in self._boundaries:
            survivors = end.cohorts[name]._replace(age=end.cohorts[name].age + dt)
            cohorts[name], cuts[name] = self._regrouped(
                name, survivors, end.cuts[name], born, inner.is_halved
            )
            lost[name] += _newly_lost(
                inner.cohorts[name], inner.cuts[name], survivors, end.cuts[name]
            )
        state = state.replace(t=state.t + dt, env=env, lost=lost, removed=removed)
        return self._counted(state, _Inner(cohorts, cuts, compartments, residues, inner.is_halved))

    def _newborn_entries(self) -> list[Entry]:
        return [entry for entry in self._steady if entry.population in self._boundaries]

    def _setup(self, state: State, dt: jax.Array) -> _StepSetup:
        # The outer stages are read just inside the step, in case a rate switches at its ends.
        nudge = jnp.minimum(8 * jnp.finfo(dt.dtype).eps * (jnp.abs(state.t) + dt), dt / 100)
        c = self.system.context(state.t + nudge, state.env, state.integrals)
        motions = {
            name: Motion(self.system, name, boundaries, dt, infants=name in self._with_infants)
            for name, boundaries in self._boundaries.items()
        }
        infants = {name: InfantMortality(motions[name], c) for name in self._with_infants}
        return _StepSetup(nudge, c, motions, infants)

    def _through_stages(
        self, state: State, before: _Unstructured, dt: jax.Array, setup: _StepSetup
    ) -> _Progress:
        system, inner, born_at = self.system, state.inner, self._newborn_entries()
        nudge, at_start, motions, infants = setup
        existing = {
            name: ExistingCohorts(
                motion,
                inner.cohorts[name],
                at_start,
                sharp=self._has_sharp,
                extra_hazard=infants[name].correction(inner.cohorts[name].x)
                if name in infants
                else None,
            )
            for name, motion in motions.items()
        }

        def quadratures_at(now: _Progress, stage: Stage) -> Quadratures:
            quadratures = {
                name: [Quadrature((), n)] for name, n in now.unstructured.compartments.items()
            }
            for name, each in existing.items():
                cohorts, cut = now.cohorts[name], now.cuts[name]
                quadratures[name] = self._quadratures(name, cohorts, cut, each.sample(cohorts, cut))
            for (name, _, _), newborn in zip(born_at, now.young, strict=True):
                somewhere = tuple(x[0, -1] for x in inner.cohorts[name].x)
                sample = newborn.sample(stage, self._boundaries[name], somewhere)
                quadratures[name].append(Quadrature(*sample, newborn.span(stage)))
            return quadratures

        def through(now: _Progress, stage: Stage) -> tuple[_Progress, None]:
            """Reads the rates at a stage, and moves to the next one or to the end."""
            t = state.t + stage.time * dt + (1 - 2 * stage.time) * nudge
            env, quadratures = now.unstructured.env, quadratures_at(now, stage)
            c = system.context(t, env, self._integrals(t, env, quadratures))
            slopes = (
                self._unstructured_rates(quadratures, c),
                {name: each.slopes(now.cohorts[name], c) for name, each in existing.items()},
            )
            young = [
                newborn.after(
                    stage,
                    motions[entry.population],
                    c,
                    self._arrivals(entry, quadratures, c),
                    system.landings(entry.flows[0], (), c)[0][0],
                )
                for entry, newborn in zip(born_at, now.young, strict=True)
            ]
            mean = advanced(now.mean, slopes, stage.weight)
            used = chosen(stage.is_last, mean, slopes)
            cohorts = {
                name: each.moved(stage, used[1][name], slopes[1][name])
                for name, each in existing.items()
            }
            cuts = {name: each.cut(cohorts[name]) for name, each in existing.items()}
            unstructured = advanced(before, slopes[0], stage.next * dt)
            return _Progress(unstructured, cohorts, cuts, young, mean), None

        slopes = before, {n: v.slopes(inner.cohorts[n], at_start) for n, v in existing.items()}
        none = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), dt.dtype), slopes)
        young = [
            Newborn.none(len(self._boundaries[e.population].bounds), dt.dtype) for e in born_at
        ]
        start = _Progress(before, inner.cohorts, inner.cuts, young, none)
        return jax.lax.scan(recomputed(through), start, stages(dt.dtype))[0]

    def _regrouped(
        self,
        name: str,
        cohorts: Cohorts,
        cut: Cut,
        newborn: dict[int, Cohorts],
        is_halved: jax.Array,
    ) -> tuple[Cohorts, Cut]:
        """The cohorts with each entry's newborn, and without those that have left altogether."""
        gone = cut.labels[1] <= cut.labels[0]
        emptied = lambda values: jnp.where(gone, 0, values)
        cohorts = cohorts._replace(
            numbers=emptied(cohorts.numbers),
            duration=emptied(cohorts.duration),
            residues=jax.tree.map(emptied, cohorts.residues),
        )
        cut, queues = cut._replace(outside=emptied(cut.outside)), []
        for entry, start, stop in self._queues[name].spans(len(gone)):
            queue = part((cohorts, cut), start, stop)
            if id(entry) in newborn:
                unused = self._queues[name].unused(entry, stop - start, is_halved)
                queue = with_newborn(*queue, newborn[id(entry)], self._boundaries[name], unused)
            queues.append(queue)
        return concatenated(queues)

    def _quadratures(
        self, name: str, cohorts: Cohorts, cut: Cut, sample: Sample
    ) -> list[Quadrature]:
        """One for the population; or for a running sum one for each queue, as queues overlap."""
        integrals = self.system.model.integrals.values()
        if not any(i.population == name and isinstance(i.kernel, str) for i in integrals):
            return [Quadrature(*sample)]
        middle, slope = LinearDensity(cohorts.numbers).line(cohorts.x[0])
        middle += slope * (cut.labels[0] + cut.labels[1]) / 2
        reach = jnp.abs(slope) * (cut.labels[1] - cut.labels[0]) / 2
        # Empty cohorts are put far away, so that they never come between neighbours.
        middle = jnp.where(cohorts.sizes == 0, jnp.finfo(middle.dtype).max / 8, middle)
        whole = sample, (middle - reach, middle + reach)
        queues = (part(whole, a, b) for _, a, b in self._queues[name].spans(len(middle)))
        return [Quadrature(*points, spans) for points, spans in queues]

    def _sum(
        self, name: str, quadratures: Quadratures, function: Callable[..., jax.Array], c: Context
    ) -> jax.Array:
        """The sum of `function(x, c)` over a population."""
        value = lambda x: function(x, c)
        if name in self._boundaries:
            value = functools.partial(self._boundaries[name].evaluate, value)
        first, *others = (total(value(each.x) * each.numbers) for each in quadratures[name])
        return sum(others, first)

    def _integrals(self, t: jax.Array, env: Values, quadratures: Quadratures) -> Values:
        system = self.system

        def measure(name: str, c: Context) -> jax.Array:
            weight = functools.partial(system.weight, name)
            return self._sum(system.model.integrals[name].population, quadratures, weight, c)

        def weigh(name: str, x: Coordinates, c: Context) -> jax.Array:
            boundaries = self._boundaries.get(system.model.integrals[name].population)
            weight = lambda y: system.weight(name, y, c)
            return boundaries.evaluate(weight, x) if boundaries else weight(x)

        return system.integrals(t, env, measure, quadratures.__getitem__, weigh)

    def _events(self, flow: FlowRecord, quadratures: Quadratures, c: Context) -> jax.Array:
        """How often a flow happens, per unit of time."""
        if flow.is_inflow:
            return self.system.rate(flow, (), c)
        return self._sum(flow.source, quadratures, functools.partial(self.system.rate, flow), c)

    def _arrivals(self, entry: Entry, quadratures: Quadratures, c: Context) -> jax.Array:
        """Individuals per unit of time."""
        rates = (f.copies * self._events(f, quadratures, c) for f in entry.flows)
        return sum(rates, jnp.zeros((), self.system.dtype))

    def _exit_rate(self, name: str, c: Context) -> jax.Array:
        moves = [flow for flow in self.system.flows_from(name) if flow.removes]
        return self.system.mortality(name, (), c) + sum(self.system.rate(f, (), c) for f in moves)

    def _unstructured_rates(self, quadratures: Quadratures, c: Context) -> _Unstructured:
        compartments = {
            name: sum(
                self._arrivals(e, quadratures, c) for e in self._steady if e.population == name
            )
            - self._exit_rate(name, c) * quadratures[name][0].numbers
            for name in self._compartments
        }
        removed = dict.fromkeys(removal_names(self.system.model), jnp.zeros((), self.system.dtype))
        for flow in self.system.flows:
            if flow.counted_as:
                removed[flow.counted_as] += self._events(flow, quadratures, c)
        return _Unstructured(self.system.env_rates(c), compartments, removed)

    def _stiffness(self, state: State) -> jax.Array:
        """The fastest rate at which compartments empty or neighbouring individuals converge."""
        state = jax.lax.stop_gradient(state)
        # Neighbours move together, so a steep running sum does not bring them closer.
        level = lambda value: lambda x: value(jax.lax.stop_gradient(x))
        integrals = {k: level(v) if callable(v) else v for k, v in state.integrals.items()}
        c = self.system.context(state.t, state.env, integrals)
        rates = [jnp.zeros((), self.system.dtype)]
        rates += [self._exit_rate(name, c) for name in self._compartments]
        for name, cohorts in state.inner.cohorts.items():
            x = self._boundaries[name].inside(cohorts.x)
            for slope in diagonal_slopes(functools.partial(self.system.growth, name, c=c), x):
                # A billionth of the largest cohort is too few to set the step for everyone.
                counts = jnp.isfinite(slope) & (cohorts.numbers > 1e-9 * jnp.max(cohorts.numbers))
                rates.append(jnp.max(jnp.where(counts, -slope, 0)))
        return jnp.max(jnp.stack(rates))


def _newly_lost(before: Cohorts, old: Cut, after: Cohorts, new: Cut) -> jax.Array:
    """Those who left through a bound in a step.

    The part of a cohort that is outside keeps the cohort's mortality. Both counts are therefore
    brought to the middle of the step before they are subtracted.
    """
    survival = jnp.sqrt(jnp.maximum(quotient(after.sizes, before.sizes), 1e-6))
    return total(new.outside / survival - old.outside * survival)
