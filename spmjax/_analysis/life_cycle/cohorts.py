"""Lives under pulses or seasons that follow paths, step by step through one period after another.

Those whom a pulse takes to a fixed point start a cohort of their own there. Nothing is smeared, so
a cohort that is exactly on a threshold, as whole ages are, stays on its right side.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import Estimate
from spmjax._analysis.life_cycle.starts import transitions
from spmjax._analysis.periodic.characteristic import Characteristic, Cohort
from spmjax._analysis.periodic.period import SHARES_FAULT, Period, Steps
from spmjax._analysis.periodic.renewal import moves
from spmjax._analysis.renewal.birth_states import Source, sources
from spmjax._analysis.renewal.individual import State
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.trees import tree_where
from spmjax._results.life_table import Columns


class Dates(NamedTuple):
    """Times as whole periods and a rest. Rounding never puts one before a pulse at its instant.

    Attributes:
        cycles: The whole periods.
        phases: The rest, in units of time.
        order: The rest in periods, a little later, to be compared with the ends of steps.
    """

    cycles: Int[jax.Array, " times"]
    phases: Float[jax.Array, " times"]
    order: Float[jax.Array, " times"]

    @classmethod
    def of(cls, times: Vector, period: Scalar) -> Dates:
        eps, turns = jnp.finfo(times.dtype).eps, jax.lax.stop_gradient(times / period)
        turns += 4 * eps**0.7 + 4 * eps * turns
        whole = jnp.floor(turns)
        return cls(whole.astype(np.int32), times - whole * period, turns - whole)


class _Timed(Characteristic):
    """With one more source, to which a cohort sends the time that it lives."""

    def __init__(self, system: ResolvedSystem, name: str, targets: list[Source]) -> None:
        super().__init__(system, name, [*targets, Source("", None)], moves(system))
        self._routes[0, -1, 0] = 1


class _Step(NamedTuple):
    """What the survivors of one individual do in each step, and where they are at its end."""

    lived: Float[jax.Array, " steps"]
    young: Float[jax.Array, " steps"]
    split: Float[jax.Array, " steps"]
    impossible: Bool[jax.Array, " steps"]
    columns: Columns


class Cohorts:
    """The survivors of one individual over a number of periods, at two lengths of step."""

    def __init__(self, system: ResolvedSystem, period: Period, name: str, cycles: int) -> None:
        self._system, self._period, self._name, self._cycles = system, period, name, cycles
        model, phases = system.model, system.resolution.phases
        landing = [flow for flow in model.records if flow.landing and flow not in moves(system)]
        self._sources = sources(model, landing)
        joins = (Source.of(model, flow) for flow in transitions(model) if flow in landing)
        self._joins = list(dict.fromkeys(joins))
        counts = [phases // 2, phases] if period.changes_between_pulses else [1]
        self._levels = [period.steps(count) for count in counts]

    def expectancy(self, x: State) -> Estimate[Scalar]:
        """After the last period, survivors dwindle as they did in it."""
        values = []
        for steps in self._levels:
            run = self._run(x, jnp.tile(steps.ends, self._cycles), *self._repeated(steps), steps)
            lived = run.lived.reshape(self._cycles, -1).sum(1)
            kept = ratio(lived[1:], lived[:-1])
            later = jnp.where(kept < 1, ratio(lived[1:] * kept, 1 - kept), np.inf)
            estimates = jnp.cumsum(lived)[1:] + later
            values.append(estimates[-1])
        # That is exact only for survivors whose state has come to rest.
        means = jnp.concatenate(list(run.columns.means.values()), 1)
        change = abs(means[-1] - means[-1 - len(steps.ends)])
        moving = jnp.any(change > 1e-6 * abs(means[-1] - means[0]))
        doubt = jnp.where(moving, later[-1] / 3, abs(estimates[-1] - estimates[-self._cycles // 4]))
        cycles = jnp.nan_to_num(ratio(doubt, values[-1]), nan=1)
        phases = jnp.nan_to_num(richardson_error(values[0], values[-1]))
        accuracy = self._accuracy(run, phases=phases, cycles=cycles)
        return Estimate(values[-1], jnp.zeros((), np.int32), accuracy)

    def columns(self, x: State, ages: Vector) -> tuple[list[Columns], Accuracy]:
        """For each length of step. Every age ends a step, and so does that age a period later."""
        dates, levels = Dates.of(ages, self._period.length), []
        for steps in self._levels:
            cycles, firing = self._repeated(steps)
            order = jax.lax.cummax(jax.lax.stop_gradient(steps.ends / self._period.length))
            orders = jnp.append(jnp.tile(order, self._cycles), jnp.tile(dates.order, 2))
            cycles = jnp.concatenate([cycles, dates.cycles, dates.cycles + 1])
            ends = jnp.append(jnp.tile(steps.ends, self._cycles), jnp.tile(dates.phases, 2))
            firing = jnp.pad(firing, ((0, 2 * len(ages)), (0, 0)))
            rank = jnp.lexsort((orders, cycles))
            run = self._run(x, ends[rank], cycles[rank], firing[rank], steps)
            now, later = jnp.argsort(rank)[-2 * len(ages) :].reshape(2, -1)
            # Summed afresh for each age, since a running total would round away the last young.
            index = np.arange(len(rank))[None]
            young = product((index > now[:, None]) & (index <= later[:, None]), run.young)
            found = jax.tree.map(lambda column, now=now: column[now], run.columns)
            levels.append(found._replace(fecundity=ratio(young, found.survival)))
        return levels, self._accuracy(run)

    def _repeated(self, steps: Steps) -> tuple[jax.Array, jax.Array]:
        """For the steps of all the periods, the period's number and which pulses act."""
        cycles = jnp.repeat(jnp.arange(self._cycles, dtype=np.int32), len(steps.ends))
        return cycles, jnp.tile(steps.firing, (self._cycles, 1))

    def _accuracy(self, run: _Step, **errors: Scalar) -> Accuracy:
        faults = self._period.faults | {SHARES_FAULT: run.impossible.any()}
        return Accuracy.of(faults, splitting=run.split.max(), **errors)

    def _run(
        self, x: State, ends: Vector, cycles: jax.Array, firing: jax.Array, steps: Steps
    ) -> _Step:
        """Through steps that are given by their ends within their periods."""
        system, period, zero = self._system, self._period, jnp.zeros((), x.dtype)
        # A population has a row of slots for each point of entry, and a slot for each instant.
        room = max(self._cycles * len(steps.instants), 1) if self._joins else 1
        entries = {self._name: [x]}
        rows = {}
        for join in self._joins:
            rows[join] = len(entries.setdefault(join.population, []))
            entries[join.population].append(join.state(system))
        motions = {name: _Timed(system, name, self._sources) for name in entries}
        slot = lambda join, count: (
            rows[join] * room + count - (room - 1) * (join.population == self._name)
        )

        def first(name: str) -> Cohort:
            own = name == self._name
            counts = np.array([1] * own + [room] * (len(entries[name]) - own))
            states = jnp.repeat(jnp.stack(entries[name]), counts, 0)
            cohorts = jax.vmap(motions[name].newborn, (0, None))(states, zero)
            return cohorts._replace(survival=jnp.eye(1, len(states), dtype=x.dtype)[0] * own)

        def step(carried: tuple, row: tuple) -> tuple[tuple, _Step]:
            (cohorts, count), (start, end, fires) = carried, row

            def advanced(name: str, cohort: Cohort) -> tuple[Cohort, tuple]:
                nothing = jnp.zeros((2, len(self._sources) + 1), x.dtype)
                after, sent = cohort, nothing.at[0, -1].set((end - start) * cohort.survival)
                pulsed = idle = [nothing, zero, zero > 0]
                if period.changes_between_pulses:
                    after, sent = motions[name].stepped(after, start, end, period.length)
                if system.pulses:
                    after, *pulsed = motions[name].pulsed(after, end, fires)
                found = after, (sent + pulsed[0], *pulsed[1:])
                return tree_where(cohort.survival > 0, found, (cohort, tuple(idle)))

            moved = {k: jax.vmap(lambda each, k=k: advanced(k, each))(cohorts[k]) for k in cohorts}
            cohorts = {name: each[0] for name, each in moved.items()}
            parts = zip(*(each[1] for each in moved.values()), strict=True)
            sent, split, impossible = map(jnp.concatenate, parts)
            (arrived, born), acted = sent.sum(0), jnp.any(fires)
            for join in self._joins:
                name, k = join.population, self._sources.index(join)
                new = motions[name].newborn(join.state(system, end), end)
                new = new._replace(survival=arrived[k] - born[k])
                place = slot(join, count)
                put = lambda old, value, place=place: old.at[place].set(
                    jnp.where(acted, value, old[place])
                )
                cohorts[name] = jax.tree.map(put, cohorts[name], new)
            survivors = {
                name: (cohorts[name].x[None], cohorts[name].survival[None])
                if name in cohorts
                else (jnp.zeros((1, 1, len(each.axes)), x.dtype), zero[None, None])
                for name, each in system.model.populations.items()
            }
            columns = jax.tree.map(lambda column: column[0], Columns.of(survivors, zero[None]))
            found = _Step(arrived[-1], born.sum(), split.max(), impossible.any(), columns)
            return (cohorts, jnp.minimum(count + acted, room - 1)), found

        starts = jnp.where(jnp.diff(cycles, prepend=-1) > 0, 0, jnp.roll(ends, 1))
        begun = {name: first(name) for name in entries}, jnp.zeros((), np.int32)
        return jax.lax.scan(jax.checkpoint(step), begun, (starts, ends, firing))[1]
