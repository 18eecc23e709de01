"""Periodic models that are entered at points: the renewal equation over the phases of a period.

One cohort enters at each pulse, and one in the middle of each step. Each is followed for many
periods, after which its last period is taken to repeat. The Floquet exponent is the discount at
which the matrix of what cohorts send on to each other has the spectral radius 1. Steps of two
lengths are extrapolated. R0 is that of Bacaër and Guernaoui (2006, J. Math. Biol. 53, 421).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import Abundance, Conditions, Demography, Estimate, Growth, Steady
from spmjax._analysis.generator.richardson import extrapolated, limit
from spmjax._analysis.periodic.characteristic import Characteristic, Cohort, unrounded
from spmjax._analysis.periodic.monodromy import SHARES_FAULT
from spmjax._analysis.periodic.period import Events, Period, Steps, changes_between_pulses, within
from spmjax._analysis.renewal.birth_states import (
    Source,
    has_life_histories,
    inflow,
    lands_at_a_point,
    sources,
)
from spmjax._analysis.renewal.distribution import Segments, extent_of
from spmjax._analysis.renewal.equation import RenewalEquation
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Flag, Matrix, Scalar, product, ratio
from spmjax._numerics.panels import panel
from spmjax._numerics.perron import Eigenpair, dominant_pair
from spmjax._numerics.trees import chosen
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag


def moves(system: System) -> list[FlowRecord]:
    """The pulses that may take a whole cohort to another state, as a birthday or spawning does."""
    return [
        flow
        for flow in system.pulses
        if flow.removes
        and not flow.reproduces
        and flow.target == flow.source
        and not flow.is_spread
        and not lands_at_a_point(system, flow)
    ]


def has_cohorts(system: System) -> bool:
    """Whether everyone enters at a point, and stays with those who entered at the same time."""
    moving = moves(system)
    others = [flow for flow in system.model.records if flow not in moving]
    return any(flow.landing for flow in others) and has_life_histories(system, others)


class _Entry(NamedTuple):
    """The cohorts that enter at a source, in steps or else at pulses."""

    source: Source
    pulsed: bool


class _Lives(NamedTuple):
    """All cohorts, in the order of their entries.

    Attributes:
        phases: When each enters, as a share of the period.
        sent: Per survivor, what each sends on to each: all of it, and then the births among it.
        survival: Its logarithm at the start of each period, and at the end of the last.
        states: For each entry, the states at those times.
        inflow: What flows into each.
        split: The greatest share of a cohort that a pulse sent another way than the rest.
        impossible: Whether pulses took more than everyone.
    """

    steps: Steps
    phases: Float[jax.Array, " cohorts"]
    sent: Float[jax.Array, "2 periods cohorts cohorts"]
    survival: Float[jax.Array, "periods+1 cohorts"]
    states: list[Float[jax.Array, "periods+1 _ axes"]]
    inflow: Float[jax.Array, " cohorts"]
    split: Scalar
    impossible: Flag

    def present(self, exponent: ArrayLike) -> jax.Array:
        """By period and cohort, the discounted survivors. The last stand for all later ones."""
        ages = np.arange(len(self.survival), dtype=self.phases.dtype)[:, None] - self.phases[None]
        present = jnp.exp(self.survival - exponent * ages)
        decay = self.survival[-1] - self.survival[-2] - exponent
        # Those who send nothing on may outlast the population without making any sum infinite.
        later = jnp.where(decay < 0, -1 / jnp.expm1(jnp.where(decay < 0, decay, -1)), np.inf)
        empty = (present[-1] == 0) | ~jnp.any(self.sent[0, -1] > 0, 0) & (decay >= 0)
        return present.at[-1].multiply(jnp.where(empty, 1, later))

    def passed_on(self, exponent: ArrayLike, births: bool = False) -> jax.Array:
        """By period, receiver and sender, the discounted numbers."""
        sent = jnp.concatenate([self.sent[int(births)], self.sent[int(births), -1:]])
        arriving = jnp.exp(-self.phases * exponent)
        return arriving[None, :, None] * sent * self.present(exponent)[:, None]

    @property
    def equation(self) -> RenewalEquation:
        return RenewalEquation(lambda *discount: self.passed_on(*discount).sum(0), _radius)


def _radius(matrix: Matrix) -> Eigenpair:
    """The dominant mode. Its root is 0 for a matrix of zeros, and NaN if it is not found."""
    usable = jnp.any(matrix > 0) & jnp.all(jnp.isfinite(matrix))
    pair = dominant_pair(jnp.where(usable, matrix, 1))
    root = jnp.where(pair.converged, pair.root, np.nan)
    return pair._replace(root=jnp.where(usable, root, 0 * jax.lax.stop_gradient(matrix.sum())))


class PeriodicRenewal(Demography):
    def __init__(self, system: ResolvedSystem, events: Events, period: Scalar) -> None:
        super().__init__(system)
        self._events, self._length, self._moves = events, period, moves(system)
        flows = [flow for flow in self.model.records if flow.landing and flow not in self._moves]
        self._sources = sources(self.model, flows)
        entries = [_Entry(Source.of(self.model, flow), flow.is_pulse) for flow in flows]
        self._entries = list(dict.fromkeys(entries))
        self._phases, self._cycles = system.resolution.phases, system.resolution.cycles
        if all(entry.pulsed for entry in entries):
            # A few cohorts can be followed for longer, and their steps are of higher order.
            self._phases, self._cycles = self._phases // 2, 4 * self._cycles

    def growth(self, conditions: Conditions) -> Growth:
        period, levels = self._levels(conditions)
        start, exponents, times, abundances = 0 * jax.lax.stop_gradient(period.length), [], [], []
        status = jnp.zeros((), np.int32)
        for lives in levels:
            start, failure = jax.lax.stop_gradient(lives).equation.root(start, 1)
            exponent, entering, values, newborn_value, time = lives.equation.mode(start)
            numbers = entering[None] * lives.present(exponent)[1:]
            times.append(time)
            abundances.append(self._abundance(lives, numbers / numbers.sum()))
            exponents.append(exponent)
            status = jnp.where(status == 0, failure, status)
        gains = jnp.einsum("i,kij->kj", values, lives.passed_on(exponent), precision="highest")
        ahead = entering[None] * jax.lax.cumsum(gains, reverse=True)[1:]
        valued = self._abundance(lives, ahead / numbers.sum())
        valued = valued.times(1 / jnp.where(newborn_value > 0, newborn_value, valued.total))
        pace = 1 / jnp.nan_to_num(times[-1], nan=np.inf)
        error = richardson_error(exponents[0], exponent, 0.1 * pace + 1e-3)
        accuracy = self._accuracy(period, lives, exponent, status, error, abundances)
        rate, time = limit(exponents) / period.length, limit(times) * period.length
        return Growth(
            rate, 1 / period.length, time, abundances[-1], valued.numbers, status, accuracy
        )

    def r0(self, conditions: Conditions) -> Estimate[Scalar]:
        period, levels = self._levels(conditions)
        values, lives = (
            [_radius(each.equation.next_generation()).root for each in levels],
            levels[-1],
        )
        status = flag(Status.NON_FINITE, ~jnp.isfinite(limit(values)))
        error = richardson_error(values[0], values[-1])
        return Estimate(limit(values), status, self._accuracy(period, lives, 0, status, error, []))

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        """The state at the end of each period that the inflow sustains."""
        period, levels = self._levels(conditions)
        abundances, zero = [], 0 * period.length
        for lives in levels:
            entering = lives.equation.sustained(lives.inflow)
            abundances.append(self._abundance(lives, entering[None] * lives.present(0)[1:]))
        status = flag(Status.NO_ROOT, ~(jnp.sum(abs(entering)) <= 1.001 * jnp.sum(entering)))
        accuracy = self._accuracy(period, lives, 0, status, zero, abundances)
        return Steady(zero, zero > 0, extrapolated(abundances, abundances[-1]), status, accuracy)

    def _levels(self, conditions: Conditions) -> tuple[Period, list[_Lives]]:
        period = Period(self.system, conditions, self._events, self._length)
        phases = self._phases
        counts = [phases, 2 * phases] if changes_between_pulses(self.system) else [1]
        return period, [self._lives(conditions, period, period.steps(count)) for count in counts]

    def _lives(self, conditions: Conditions, period: Period, steps: Steps) -> _Lives:
        followed = (self._followed(conditions, period, steps, entry) for entry in self._entries)
        times, sent, survival, states, split, impossible = zip(*followed, strict=True)
        # By kind, period, step, source and sender: in the step, and at the pulses that end it.
        during, at_pulses = (jnp.concatenate(each, -1) for each in zip(*sent, strict=True))

        def received(during: jax.Array, at_pulses: jax.Array, axis: int) -> jax.Array:
            """With one axis of receiving cohorts, in place of those of steps and sources."""
            by_kind = {False: during, True: jnp.take(at_pulses, steps.instants, axis)}
            rows = [
                (by_kind[pulsed], self._sources.index(source)) for source, pulsed in self._entries
            ]
            return jnp.concatenate([jnp.take(*row, axis + 1) for row in rows], axis)

        return _Lives(
            steps,
            jnp.concatenate(times) / period.length,
            received(during, at_pulses, 2),
            jnp.concatenate(survival, -1),
            list(states),
            received(*self._inflow(conditions, steps), 0),
            jnp.max(jnp.stack(split)),
            jnp.any(jnp.stack(impossible)),
        )

    def _followed(
        self, conditions: Conditions, period: Period, steps: Steps, entry: _Entry
    ) -> tuple:
        """One entry's part of `_Lives`."""
        system, index = self.system, np.arange(len(steps.ends))
        name, length = entry.source.population, period.length
        motion = Characteristic(system, name, conditions, self._sources, self._moves, length)
        nothing = jnp.zeros((2, len(self._sources)), system.dtype)
        tiny = float(np.finfo(system.dtype).tiny)

        def life(first: jax.Array, birth: jax.Array) -> tuple:
            """Of a cohort that enters at the time `birth`, which its `first` step starts from."""

            def step(cohort: Cohort, row: tuple) -> tuple[Cohort, tuple]:
                number, start, end, firing = row
                after, during, at_pulses = cohort, nothing, nothing
                split, impossible = 0 * start, jnp.array(False)
                if changes_between_pulses(system):
                    start = jnp.where((number == first) & (not entry.pulsed), birth, start)
                    after, during = motion.stepped(after, start, end)
                if system.pulses:
                    after, at_pulses, split, impossible = motion.pulsed(after, end, firing)
                lives = (number >= first) & (cohort.survival > 0)
                idle = cohort, (nothing, nothing, 0 * split, jnp.array(False))
                return chosen(lives, (after, (during, at_pulses, split, impossible)), idle)

            def cycle(carried: tuple, k: jax.Array) -> tuple[tuple, tuple]:
                cohort, logarithm = carried
                rows = k * len(index) + index.astype(np.int32), *steps[:3]
                cohort, outputs = jax.lax.scan(step, cohort, rows)
                alive = cohort.survival > tiny
                logarithm += jnp.log(jnp.where(alive, cohort.survival, tiny))
                cohort = cohort._replace(survival=alive.astype(system.dtype))
                return (cohort, logarithm), (outputs, logarithm, cohort.x)

            x = entry.source.state(system, conditions, birth)
            start = motion.newborn(x, birth), jnp.zeros_like(birth)
            cycles = np.arange(self._cycles, dtype=np.int32)
            (*sent, split, impossible), logs, states = jax.lax.scan(
                jax.checkpoint(cycle), start, cycles
            )[1]
            sent, states = [jnp.moveaxis(each, 2, 0) for each in sent], jnp.vstack([x, states])
            return sent, jnp.pad(logs, (1, 0)), states, split.max(), impossible.any()

        firsts, times = jnp.asarray(index, np.int32), (steps.starts + steps.ends) / 2
        if entry.pulsed:
            firsts, times = steps.instants + 1, steps.ends[steps.instants]
        *found, split, impossible = jax.vmap(life, 0, (-1, -1, 1, 0, 0))(firsts, times)
        return times, *found, split.max(), impossible.any()

    def _inflow(self, conditions: Conditions, steps: Steps) -> tuple[jax.Array, jax.Array]:
        """By step and source, what flows in during the step and at its end."""
        system, rule = self.system, panel(3, self.system.dtype)

        rates = functools.partial(inflow, system, self._sources, conditions)

        def in_step(start: jax.Array, end: jax.Array, firing: jax.Array) -> tuple:
            times = within(start + (end - start) * rule.nodes, start, end, self._length)
            pulsed = rates(end, dict(zip(system.pulses, firing, strict=True)))
            return (end - start) * product(rule.weights, jax.vmap(rates)(times)), pulsed

        return jax.vmap(in_step)(*steps[:3])

    def _abundance(self, lives: _Lives, numbers: jax.Array) -> Abundance:
        """From the numbers at the end of each period, by cohort."""
        parts: dict[str, list[tuple]] = {name: [] for name in self.model.populations}
        sizes = np.cumsum([states.shape[1] for states in lives.states])[:-1]
        by_entry = jnp.split(numbers, sizes, 1)
        for entry, states, own in zip(self._entries, lives.states, by_entry, strict=True):
            # From the youngest to the oldest.
            x, own = states[1:, ::-1].reshape(own.size, states.shape[-1]), own[:, ::-1].ravel()
            if entry.pulsed:
                ends = unrounded(x), unrounded(x)
            else:
                ends = _segment_ends(lives.steps, states[0, -1], x)
            parts[entry.source.population].append((own, x, *ends))
        distributions: dict[str, Distribution] = {}
        for name, population in self.model.populations.items():
            anywhere = jnp.clip(0, *self.system.bounds(name))[None]
            nobody = jnp.zeros(1, numbers.dtype), anywhere, anywhere, anywhere
            own, x, first, last = map(jnp.concatenate, zip(*parts[name] or [nobody], strict=True))
            if bounds := tuple(population.axes.values()):
                distributions[name] = Segments(own, x, first, last, extent_of(own, x), bounds)
            else:
                distributions[name] = Cells(own.sum(), ())
        return Abundance(distributions, self.system.zero_integrals())

    def _accuracy(
        self,
        period: Period,
        lives: _Lives,
        exponent: ArrayLike,
        status: jax.Array,
        error: jax.Array,
        abundances: list[Abundance],
    ) -> Accuracy:
        errors = [error]
        if abundances:
            coarse, fine = jax.lax.stop_gradient((abundances[0], abundances[-1]))
            for name, total in fine.totals.items():
                errors.append(richardson_error(coarse.totals[name], total, 1e-6 * fine.total))
                moments = lambda each: [jnp.sum(abs(x) * each[1]) for x in each[0]]
                pairs = (moments(each.distributions[name].sample()) for each in (coarse, fine))
                errors += [richardson_error(*pair) for pair in zip(*pairs, strict=True)]
        # The last period stands for all later ones, which is exact only for a cohort at rest.
        present = lives.present(jnp.where(status == 0, exponent, 0))
        moving = jnp.concatenate(
            [jnp.any(abs(x[-1] - x[-2]) > 1e-6 * abs(x[-1] - x[0]), -1) for x in lives.states]
        )
        left = ratio(jnp.sum(moving * present[-1]), jnp.sum(present[len(present) // 8 :]))
        left = jnp.where(jnp.isfinite(left), left, 1)
        phases = jnp.where(status == Status.NO_ROOT, 0, jnp.max(jnp.stack(errors)))
        faults = period.faults | {SHARES_FAULT: lives.impossible}
        return Accuracy.of(faults, phases=phases, cycles=left / 3, splitting=lives.split)


def _segment_ends(steps: Steps, birth: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The states of those who entered at either end of each step, between the cohorts' states."""
    lengths = jnp.tile((steps.ends - steps.starts)[::-1], len(x) // len(steps.ends))[:, None]
    lengths = jax.lax.stop_gradient(abs(lengths))
    between = x[:-1] + (x[1:] - x[:-1]) * ratio(lengths[:-1], lengths[:-1] + lengths[1:])
    return jnp.concatenate([birth[None], between]), jnp.concatenate([between, x[-1:]])
