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
from jaxtyping import Bool, Float

from spmjax._analysis.accuracy import Accuracy, limit, richardson_error
from spmjax._analysis.base import Abundance, Estimate, Growth, Steady
from spmjax._analysis.periodic.characteristic import Characteristic, Cohort, unrounded
from spmjax._analysis.periodic.period import SHARES_FAULT, Period, Steps, within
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
from spmjax._numerics.arrays import Matrix, Scalar, Vector, product, ratio
from spmjax._numerics.implicit import solution
from spmjax._numerics.panels import panel
from spmjax._numerics.trees import concatenated, tree_where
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


def has_year_classes(system: System) -> bool:
    """Whether the cohorts on every axis enter in pulses, and so stay a few points."""
    model = system.model
    entering = [f for f in model.records if f.landing and model.populations[f.target].axes]
    return has_cohorts(system) and all(flow.is_pulse for flow in entering)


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
        split: The greatest share of each that a pulse sent another way than the rest.
        impossible: Whether pulses took more than everyone.
        states: For each entry, the states at the same times as `survival`.
    """

    phases: Float[jax.Array, " cohorts"]
    sent: Float[jax.Array, "2 periods cohorts cohorts"]
    survival: Float[jax.Array, "periods+1 cohorts"]
    split: Float[jax.Array, " cohorts"]
    impossible: Bool[jax.Array, " cohorts"]
    states: tuple[Float[jax.Array, "periods+1 _ axes"], ...]
    steps: Steps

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

    def companion(self, exponent: ArrayLike) -> Matrix:
        """The matrix that takes the discounted entries of each past period one period on.

        The entries of all periods before those share one place. A last block holds the old who
        were there from the start, and whom only death removes.
        """
        (now, *earlier), count = self.passed_on(exponent), len(self.phases)
        fading = jnp.exp(self.survival[-1] - self.survival[-2] - exponent)
        entering = solution(jnp.eye(count, dtype=now.dtype) - now, jnp.hstack(earlier))
        size = entering.shape[1]
        oldest, founders = np.arange(size - count, size), np.arange(size, size + count)
        matrix = jnp.eye(size + count, k=-count, dtype=now.dtype).at[size:].set(0)
        matrix = matrix.at[:count, :size].set(entering).at[oldest, oldest - count].set(1 - fading)
        # Spare cohorts, for pulses that do not happen, receive nobody.
        used = jnp.any(entering != 0, 1)
        return matrix.at[oldest, oldest].set(fading).at[founders, founders].set(used * fading)


class PeriodicRenewal:
    """The `Demography` of cohorts. Within it, time is measured in periods."""

    def __init__(self, system: ResolvedSystem, period: Period) -> None:
        self.system, self.model, self._period = system, system.model, period
        self._moves = moves(system)
        flows = [flow for flow in self.model.records if flow.landing and flow not in self._moves]
        self._sources = sources(self.model, flows)
        entries = [_Entry(Source.of(self.model, flow), flow.is_pulse) for flow in flows]
        self._entries = list(dict.fromkeys(entries))
        phases, self._cycles = system.resolution.phases, system.resolution.cycles
        if all(entry.pulsed for entry in entries):
            # A few cohorts can be followed for longer, and their steps are of higher order.
            phases, self._cycles = phases // 2, 4 * self._cycles
        counts = [phases, 2 * phases] if period.changes_between_pulses else [1]
        self._levels = [self._lives(period.steps(count)) for count in counts]

    def growth(self) -> Growth:
        length, modes = self._period.length, []
        start, status = jnp.zeros((), length.dtype), jnp.zeros((), np.int32)
        for lives in self._levels:
            start, failure = self._equation(jax.lax.stop_gradient(lives)).root(start, 1)
            status = jnp.where(status == 0, failure, status)
            modes.append(self._equation(lives).growth(start, status, Accuracy.of()))
        fine, times = modes[-1], [mode.generation_time() for mode in modes]
        pace = 1 / jnp.nan_to_num(times[-1], nan=np.inf)
        error = richardson_error(modes[0].rate, fine.rate, 0.1 * pace + 1e-3)
        return fine._replace(
            rate=limit([mode.rate for mode in modes]) / length,
            pace=1 / length,
            generation_time=lambda: limit(times) * length,
            accuracy=self._accuracy(fine.rate, status, error, [mode.abundance for mode in modes]),
        )

    def r0(self) -> Estimate[Scalar]:
        values = [self._equation(each).r0() for each in self._levels]
        status = flag(Status.NON_FINITE, ~jnp.isfinite(limit(values)))
        error = richardson_error(values[0], values[-1])
        return Estimate(limit(values), status, self._accuracy(0, status, error, []))

    def steady(self, amount: ArrayLike = 1) -> Steady:
        """The state at the end of each period that the inflow sustains."""
        abundances, zero = [], 0 * self._period.length
        for lives in self._levels:
            entering = self._equation(lives).sustained(self._inflow(lives.steps))
            abundances.append(self._abundance(lives, entering, 0, None))
        status = flag(Status.NO_ROOT, ~(jnp.sum(abs(entering)) <= 1.001 * jnp.sum(entering)))
        abundance = Abundance.extrapolated(abundances, abundances[-1])
        return Steady(
            zero, zero > 0, abundance, status, self._accuracy(0, status, zero, abundances)
        )

    def companions(self, exponent: Scalar) -> list[Matrix]:
        """`_Lives.companion` at each resolution."""
        return [lives.companion(exponent) for lives in self._levels]

    def _equation(self, lives: _Lives) -> RenewalEquation:
        matrix = lambda discount, births: lives.passed_on(discount, births).sum(0)
        return RenewalEquation(matrix, functools.partial(self._abundance, lives))

    def _lives(self, steps: Steps) -> _Lives:
        *parts, states = zip(*(self._followed(steps, each) for each in self._entries), strict=True)
        return _Lives._make([*map(concatenated, parts), states, steps])

    def _by_cohort(self, steps: Steps, during: jax.Array, at_pulses: jax.Array) -> jax.Array:
        """What arrives by step and source, with one last axis of cohorts in place of those two."""
        kinds = {False: during, True: at_pulses[..., steps.instants, :]}
        index = self._sources.index
        return concatenated(kinds[pulsed][..., index(source)] for source, pulsed in self._entries)

    def _followed(self, steps: Steps, entry: _Entry) -> tuple:
        """One entry's part of `_Lives`."""
        system, length, index = self.system, self._period.length, np.arange(len(steps.ends))
        motion = Characteristic(system, entry.source.population, self._sources, self._moves)
        nothing = jnp.zeros((2, len(self._sources)), system.dtype)
        idle = nothing, nothing, jnp.zeros((), system.dtype), jnp.array(False)
        tiny = float(np.finfo(system.dtype).tiny)

        def life(first: jax.Array, birth: Scalar) -> tuple:
            """Of a cohort that enters at the time `birth`, which its `first` step starts from."""

            def step(cohort: Cohort, row: tuple) -> tuple[Cohort, tuple]:
                (number, start, end, firing), after, (during, *pulsed) = row, cohort, idle
                if self._period.changes_between_pulses:
                    start = jnp.where((number == first) & (not entry.pulsed), birth, start)
                    after, during = motion.stepped(after, start, end, length)
                if system.pulses:
                    after, *pulsed = motion.pulsed(after, end, firing)
                lives = (number >= first) & (cohort.survival > 0)
                return tree_where(lives, (after, (during, *pulsed)), (cohort, idle))

            def cycle(carried: tuple, k: jax.Array) -> tuple[tuple, tuple]:
                cohort, logarithm = carried
                rows = k * len(index) + index.astype(np.int32), *steps[:3]
                cohort, outputs = jax.lax.scan(step, cohort, rows)
                alive = cohort.survival > tiny
                logarithm += jnp.log(jnp.where(alive, cohort.survival, tiny))
                cohort = cohort._replace(survival=alive.astype(system.dtype))
                return (cohort, logarithm), (outputs, logarithm, cohort.x)

            x, cycles = entry.source.state(system, birth), np.arange(self._cycles, dtype=np.int32)
            start = motion.newborn(x, birth), jnp.zeros_like(birth)
            outputs, logs, states = jax.lax.scan(jax.checkpoint(cycle), start, cycles)[1]
            sent = self._by_cohort(steps, *(jnp.moveaxis(each, 2, 0) for each in outputs[:2]))
            split, impossible = outputs[2].max(), outputs[3].any()
            return sent, jnp.pad(logs, (1, 0)), split, impossible, jnp.vstack([x, states])

        firsts, times = jnp.asarray(index, np.int32), (steps.starts + steps.ends) / 2
        if entry.pulsed:
            firsts, times = steps.instants + 1, steps.ends[steps.instants]
        return times / length, *jax.vmap(life, 0, (-1, -1, 0, 0, 1))(firsts, times)

    def _inflow(self, steps: Steps) -> Vector:
        """What flows into each cohort."""
        system, rule = self.system, panel(3, self.system.dtype)
        rates = functools.partial(inflow, system, self._sources)

        def in_step(start: Scalar, end: Scalar, firing: jax.Array) -> tuple[Vector, Vector]:
            times = within(start + (end - start) * rule.nodes, start, end, self._period.length)
            pulsed = rates(end, dict(zip(system.pulses, firing, strict=True)))
            return (end - start) * product(rule.weights, jax.vmap(rates)(times)), pulsed

        return self._by_cohort(steps, *jax.vmap(in_step)(*steps[:3]))

    def _abundance(
        self, lives: _Lives, entering: Vector, exponent: ArrayLike, values: Vector | None
    ) -> Abundance:
        """At the end of a period."""
        ahead = lives.present(exponent)
        if values is not None:
            gains = jnp.einsum("i,kij->kj", values, lives.passed_on(exponent), precision="highest")
            ahead = jax.lax.cumsum(gains, reverse=True)
        numbers = entering[None] * ahead[1:]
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
            if bounds := tuple(population.bounds.values()):
                pulsed = all(e.pulsed for e in self._entries if e.source.population == name)
                distributions[name] = Segments(
                    own, x, first, last, extent_of(own, x), bounds, pulsed
                )
            else:
                distributions[name] = Cells(own.sum(), ())
        return Abundance(distributions, self.system.zero_integrals())

    def _accuracy(
        self, exponent: ArrayLike, status: jax.Array, error: Scalar, abundances: list[Abundance]
    ) -> Accuracy:
        lives, errors = self._levels[-1], [error]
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
        faults = self._period.faults | {SHARES_FAULT: lives.impossible.any()}
        return Accuracy.of(faults, phases=phases, cycles=left / 3, splitting=lives.split.max())


def _segment_ends(steps: Steps, birth: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The states of those who entered at either end of each step, between the cohorts' states."""
    lengths = jnp.tile((steps.ends - steps.starts)[::-1], len(x) // len(steps.ends))[:, None]
    lengths = jax.lax.stop_gradient(abs(lengths))
    between = x[:-1] + (x[1:] - x[:-1]) * ratio(lengths[:-1], lengths[:-1] + lengths[1:])
    return jnp.concatenate([birth[None], between]), jnp.concatenate([between, x[-1:]])
