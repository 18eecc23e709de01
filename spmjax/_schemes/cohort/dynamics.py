"""The cohort time step, for all populations and the environment together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.flows import Birth, Inflow, destination
from spmjax._language.model import is_zero
from spmjax._language.system import Sample, System, Values
from spmjax._numerics.arrays import ratio
from spmjax._numerics.kernels import recomputed, total
from spmjax._numerics.trees import advanced, chosen
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State, enters_at_lower_bounds
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.cohort.merging import with_newborn
from spmjax._schemes.cohort.motion import ExistingCohorts, Motion, Stage, stages
from spmjax._schemes.cohort.newborn import Newborn
from spmjax._schemes.cohort.seeding import seeded

# Fourth-order Runge-Kutta damps a mode only while rate times step is below 2.78.
_STABLE = 2.5


class _Entry(NamedTuple):
    """A place where individuals enter, and the flows that bring them."""

    population: str
    flows: list[Any]


class _Inner(NamedTuple):
    cohorts: dict[str, Cohorts]
    cuts: dict[str, Cut]
    compartments: Values


class _Progress(NamedTuple):
    """The state at a stage, and the weighted sum of the slopes before it."""

    unstructured: tuple[Values, Values]  # The environment and the compartments.
    cohorts: dict[str, Cohorts]
    cuts: dict[str, Cut]
    young: list[Newborn]
    mean: Any


class CohortDynamics(Dynamics):
    """Each entry has a queue of `count` cohorts. They lie at the end of the population's arrays."""

    def __init__(self, system: System, count: int) -> None:
        self.system, self._count, model = system, count, system.model
        self._boundaries = {
            name: Boundaries(system, name) for name, p in model.populations.items() if p.axes
        }
        self._compartments = [name for name in model.populations if name not in self._boundaries]
        entries: dict[Any, _Entry] = {}
        for flow in model.flows:
            name = destination(flow)
            usual = isinstance(flow, Birth | Inflow) and enters_at_lower_bounds(model, flow)
            key = name if usual or name in self._compartments else flow
            entries.setdefault(key, _Entry(name, [])).flows.append(flow)
        self._entries = list(entries.values())

    def start(self, t: jax.Array) -> State:
        system = self.system
        env, c = system.start(t)
        cohorts = {name: self._seeded(name, c) for name in self._boundaries}
        compartments = {n: jnp.asarray(system.initial(n, (), c)) for n in self._compartments}
        # The initial cohorts end exactly on bounds and breaks, so none needs cutting.
        cuts = {
            name: boundaries.whole(cohorts[name]) for name, boundaries in self._boundaries.items()
        }
        inner = _Inner(cohorts, cuts, compartments)
        return self.first_state(t, env, self._totals(t, env, inner), inner)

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

    def stable_step(self, state: State) -> Any:
        return _STABLE / self._stiffness(state)

    def stepping(self, dt: jax.Array) -> Advance:
        return lambda state: (
            self._step(state, dt),
            flag(Status.STIFF, dt * self._stiffness(state) > _STABLE * STEP_SLACK),
        )

    def _step(self, state: State, dt: jax.Array) -> State:
        system, inner = self.system, state.inner
        # The outer stages are read just inside the step, in case a rate switches at its ends.
        nudge = jnp.minimum(8 * jnp.finfo(dt.dtype).eps * (jnp.abs(state.t) + dt), dt / 100)
        opening = system.context(state.t + nudge, state.env, state.integrals)
        motions = {
            name: Motion(system, name, boundaries, dt)
            for name, boundaries in self._boundaries.items()
        }
        existing = {
            name: ExistingCohorts(motions[name], inner.cohorts[name], opening) for name in motions
        }
        entries = [entry for entry in self._entries if entry.population in motions]
        unstructured = state.env, inner.compartments

        def through(now: _Progress, stage: Stage) -> tuple[_Progress, None]:
            """Reads the rates at a stage, and moves to the next one or to the end."""
            t = state.t + stage.time * dt + (1 - 2 * stage.time) * nudge
            env, numbers = now.unstructured
            samples = {name: [cut.sample] for name, cut in now.cuts.items()}
            for (name, _), newborn in zip(entries, now.young, strict=True):
                samples[name].append(newborn.sample(stage, self._boundaries[name]))
            c = system.context(t, env, self._integrals(t, env, samples, numbers))
            samples |= {name: [((), number)] for name, number in numbers.items()}
            slopes = (
                (system.env_rates(c), self._compartment_rates(samples, c)),
                {name: each.slopes(now.cohorts[name], c) for name, each in existing.items()},
            )
            young = [
                newborn.after(
                    stage,
                    motions[entry.population],
                    c,
                    self._arrivals(entry, samples, c),
                    system.landings(entry.flows[0], (), c)[0][0],
                )
                for entry, newborn in zip(entries, now.young, strict=True)
            ]
            mean = advanced(now.mean, slopes, stage.weight)
            used = chosen(stage.is_last, mean, slopes)
            cohorts = {
                name: each.moved(stage, used[1][name], slopes[1][name])
                for name, each in existing.items()
            }
            cuts = {name: each.cut(cohorts[name]) for name, each in existing.items()}
            return _Progress(
                advanced(unstructured, used[0], stage.next * dt), cohorts, cuts, young, mean
            ), None

        slopes = unstructured, {n: v.slopes(inner.cohorts[n], opening) for n, v in existing.items()}
        none = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), dt.dtype), slopes)
        young = [
            Newborn.none(len(self._boundaries[e.population].bounds), dt.dtype) for e in entries
        ]
        start = _Progress(unstructured, inner.cohorts, inner.cuts, young, none)
        end, _ = jax.lax.scan(recomputed(through), start, stages(dt.dtype))

        (env, compartments), cohorts, cuts, lost = end.unstructured, {}, {}, dict(state.lost)
        for name in existing:
            born = [
                n.points(dt)
                for e, n in zip(entries, end.young, strict=True)
                if e.population == name
            ]
            survivors = end.cohorts[name]._replace(age=end.cohorts[name].age + dt)
            cohorts[name], cuts[name] = self._regrouped(name, survivors, end.cuts[name], born)
            lost[name] += _newly_lost(
                inner.cohorts[name], inner.cuts[name], survivors, end.cuts[name]
            )
        t, inner = state.t + dt, _Inner(cohorts, cuts, compartments)
        return state.replace(
            t=t, env=env, integrals=self._totals(t, env, inner), lost=lost, inner=inner
        )

    def _totals(self, t: Any, env: Values, inner: _Inner) -> Values:
        samples = {name: [cut.sample] for name, cut in inner.cuts.items()}
        return self._integrals(t, env, samples, inner.compartments)

    def _regrouped(
        self, name: str, cohorts: Cohorts, cut: Cut, newborn: list[Cohorts]
    ) -> tuple[Cohorts, Cut]:
        """The cohorts with the newborn, and without those that have left altogether."""
        gone = cut.labels[1] <= cut.labels[0]
        emptied = lambda values: jnp.where(gone, 0, values)
        cohorts = cohorts._replace(
            numbers=emptied(cohorts.numbers), duration=emptied(cohorts.duration)
        )
        cut = cut._replace(outside=emptied(cut.outside))
        first = len(gone) - len(newborn) * self._count
        part = lambda a, b: jax.tree.map(lambda v: v[..., a:b], (cohorts, cut))
        queues = [part(0, first)] if first else []
        for k, points in enumerate(newborn):
            queue, its_cut = part(first + k * self._count, first + (k + 1) * self._count)
            queues.append(with_newborn(queue, its_cut, points, self._boundaries[name]))
        return _joined(queues)

    def _seeded(self, name: str, c: Context) -> Cohorts:
        """With one axis the first queue starts with the initial population; others start empty."""
        population = self.system.model.populations[name]
        queues = sum(entry.population == name for entry in self._entries)
        none = jnp.zeros(self._count, self.system.dtype)
        pair = jnp.stack([none, none])
        empty = Cohorts(
            tuple(pair + point for point in self._boundaries[name].somewhere), pair, none, none
        )
        if is_zero(population.initial):
            return _joined([empty] * max(queues, 1))
        initial = seeded(self.system, name, self._count, c)
        return _joined([initial] + [empty] * (queues - (len(population.axes) == 1)))

    def _integrals(
        self, t: Any, env: Values, samples: dict[str, list[Sample]], compartments: Values
    ) -> Values:
        def measure(name: str, c: Context) -> Any:
            population = self.system.model.integrals[name].population
            parts = samples.get(population) or [((), compartments[population])]
            return sum(total(self.system.weight(name, x, c) * numbers) for x, numbers in parts)

        return self.system.integrals(t, env, measure)

    def _arrivals(self, entry: _Entry, samples: dict[str, list[Sample]], c: Context) -> jax.Array:
        """Individuals per unit of time."""
        rate = jnp.zeros((), self.system.dtype)
        for flow in entry.flows:
            parents: Any = [((), 1)] if isinstance(flow, Inflow) else samples[flow.source]
            events = sum(total(self.system.rate(flow, x, c) * n) for x, n in parents)
            rate += getattr(flow, "copies", 1) * events
        return rate

    def _exit_rate(self, name: str, c: Context) -> Any:
        moves = [flow for flow in self.system.flows_from(name) if not isinstance(flow, Birth)]
        return self.system.mortality(name, (), c) + sum(self.system.rate(f, (), c) for f in moves)

    def _compartment_rates(self, samples: dict[str, list[Sample]], c: Context) -> Values:
        return {
            name: sum(self._arrivals(e, samples, c) for e in self._entries if e.population == name)
            - self._exit_rate(name, c) * samples[name][0][1]
            for name in self._compartments
        }

    def _stiffness(self, state: State) -> jax.Array:
        """The fastest rate at which compartments empty or neighbouring individuals converge."""
        state = jax.lax.stop_gradient(state)
        c = self.system.at(state)
        rates = [jnp.zeros((), self.system.dtype)]
        rates += [self._exit_rate(name, c) for name in self._compartments]
        for name, cohorts in state.inner.cohorts.items():
            x = self._boundaries[name].inside(cohorts.x)
            for k, position in enumerate(x):

                def growth(y: Any, name: str = name, x: Any = x, k: int = k) -> Any:
                    return self.system.growth(name, (*x[:k], y, *x[k + 1 :]), c)[k] + 0 * y

                slope = jax.jvp(growth, (position,), (jnp.ones_like(position),))[1]
                counts = jnp.isfinite(slope) & (cohorts.numbers > 1e-9 * jnp.max(cohorts.numbers))
                rates.append(jnp.max(jnp.where(counts, -slope, 0)))
        return jnp.max(jnp.stack(rates))


def _newly_lost(before: Cohorts, old: Cut, after: Cohorts, new: Cut) -> jax.Array:
    """Those who left in a step. They go on dying with their cohort, which this undoes."""
    survival = jnp.sqrt(jnp.maximum(ratio(after.sizes, before.sizes), 1e-6))
    return total(new.outside / survival - old.outside * survival)


def _joined(queues: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *queues)
