"""Follows one cohort through a step of a periodic model, and through the pulses at its end.

The state takes a classical Runge-Kutta step with every switch held on its branch. The step is cut
where the first switch is crossed, and survival and births are summed by Gauss's rule up to there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import Conditions
from spmjax._analysis.periodic.period import within
from spmjax._analysis.renewal.birth_states import Source, delivers, routes, source_of
from spmjax._analysis.renewal.individual import Individual
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.panels import panel

# From a time to the one at which rates are read for it.
Clock = Callable[[jax.Array], jax.Array]
# From a share of a step to the state there.
Path = Callable[[jax.Array], jax.Array]

_NODES = 3
# The hazard in one step beyond which nobody is left in any precision.
_DEADLY = 1e4


class Cohort(NamedTuple):
    """`survival` is since the start of the period."""

    x: jax.Array
    branches: jax.Array
    survival: jax.Array


def unrounded(x: jax.Array) -> jax.Array:
    """`x` without its last bits, so that steps which add up to a whole age give exactly that."""
    kind, known = jnp.finfo(x.dtype), jax.lax.stop_gradient(x)
    return jax.lax.reduce_precision(known, kind.nexp, 3 * kind.nmant // 4) + (x - known)


class Characteristic:
    """The motion of the cohorts of one population.

    What a cohort sends on is given by source, in two rows: all of it, and the births among it.

    Args:
        system: The group.
        name: The population.
        conditions: Those that are held.
        sources: The group's points of entry.
        moves: The pulses that take a cohort along to another state, and not to a source.
        period: Its length.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        name: str,
        conditions: Conditions,
        sources: list[Source],
        moves: list[FlowRecord],
        period: jax.Array,
    ) -> None:
        self._system, self._name, self._conditions = system, name, conditions
        self._sources, self._moves, self._period = sources, moves, period
        self._routes = np.stack(routes(system, name, sources)[:2])
        self._axes, self._rule = (
            len(system.model.populations[name].axes),
            panel(_NODES, system.dtype),
        )

    def newborn(self, x: jax.Array, t: jax.Array) -> Cohort:
        return Cohort(x, self._at(t).branches(x), jnp.ones_like(t))

    def inside(self, cohort: Cohort) -> jax.Array:
        return jnp.all(cohort.branches[len(cohort.branches) - 2 * self._axes :])

    def stepped(self, cohort: Cohort, start: jax.Array, end: jax.Array) -> tuple[Cohort, jax.Array]:
        """The cohort at `end`, and what it has sent on."""
        clock = lambda t: within(t, start, end, self._period)
        switches = len(cohort.branches) - 2 * self._axes
        if switches:  # A pulse, or a jump in time, may have put it clearly past some.
            blur = jnp.finfo(start.dtype).eps ** 0.6 * cohort.x
            gaps = jax.vmap(self._at(clock(start)).gaps, (0, None))
            sides = gaps(jnp.stack([cohort.x - blur, cohort.x + blur]), cohort.branches)
            clear = (sides[0] * sides[1] > 0) & (np.arange(len(cohort.branches)) < switches)
            cohort = cohort._replace(branches=jnp.where(clear, sides[0] > 0, cohort.branches))

        def part(carried: tuple, last: jax.Array) -> tuple[tuple, jax.Array]:
            cohort, t = carried
            left = jnp.where(self.inside(cohort), end - t, 0)
            path = self._path(cohort, t, left, clock)
            share, crossed = self._crossing(cohort, path, t, left, clock)
            share = jnp.where(last, 1, share)
            survival, outputs = self._lived(cohort, path, t, left, share, clock)
            leaving = jnp.where(crossed[len(crossed) - self._axes :], survival, 0)
            cohort = Cohort(path(share), cohort.branches ^ crossed, survival)
            cohort = cohort._replace(survival=jnp.where(self.inside(cohort), survival, 0))
            return (cohort, t + share * left), product(self._routes, jnp.append(outputs, leaving))

        parts = 3 if switches else 1
        lasts = (np.arange(parts) == parts - 1) & (switches > 0)
        (cohort, _), sent = jax.lax.scan(part, (cohort, start), lasts)
        return cohort, sent.sum(0)

    def pulsed(
        self, cohort: Cohort, t: jax.Array, firing: jax.Array
    ) -> tuple[Cohort, jax.Array, jax.Array, jax.Array]:
        """The cohort after the pulses, what it sends on, the share of it that went another way
        than most of it did, and whether its shares are impossible."""
        system, model = self._system, self._system.model
        x, c = tuple(unrounded(cohort.x)), system.context(t, *self._conditions)
        shares = system.pulse_shares(self._name, x, c, firing)
        sent = jnp.zeros((2, len(self._sources)), system.dtype)
        states, weights = [cohort.x], [1 - sum(shares.values(), jnp.zeros_like(t))]
        for flow, fires in zip(system.pulses, firing, strict=True):
            if flow in self._moves and flow in shares:
                landing = jnp.array(system.landings(flow, x, c)[0][0], system.dtype)
                lower, upper = np.array(
                    list(model.populations[self._name].axes.values()), system.dtype
                ).T
                states.append(
                    jnp.where(landing < lower, lower, jnp.where(landing > upper, upper, landing))
                )
                weights.append(shares[flow])
            elif flow.source == self._name and delivers(flow):
                amount = (
                    jnp.where(fires, system.rate(flow, x, c), 0) if flow.is_birth else shares[flow]
                )
                amount *= flow.copies
                rows = np.array([1, flow.reproduces], system.dtype)
                sent = sent.at[:, self._sources.index(source_of(model, flow))].add(rows * amount)
        kept, main = sum(weights), jnp.argmax(jnp.stack(weights))
        kept -= jax.lax.stop_gradient(jnp.minimum(kept, 0))  # Shares may round to more than 1.
        x_after, alive = jnp.stack(states)[main], cohort.survival > 0
        elsewhere = jnp.any(jnp.stack(states) != x_after[None], 1)
        split = jnp.sum(
            jnp.where(
                elsewhere & (jnp.stack(weights) > 16 * np.finfo(system.dtype).eps),
                jnp.stack(weights),
                0,
            )
        )
        return (
            cohort._replace(x=x_after, survival=kept * cohort.survival),
            jnp.where(alive, sent, 0) * cohort.survival,
            jnp.where(alive, ratio(split, kept), 0),
            alive & system.impossible_shares(shares.values()),
        )

    def _at(self, t: jax.Array) -> Individual:
        return Individual(self._system, self._name, self._conditions, t, peaks=False)

    def _path(self, cohort: Cohort, t: jax.Array, length: jax.Array, clock: Clock) -> Path:
        """The state at any share of a step, by the method's continuous extension."""

        def stage(slope: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = cohort.x + share * length * slope
            slope = self._at(clock(t + share * length)).rates(x, cohort.branches).growth
            return slope, slope

        shares = jnp.array([0, 0.5, 0.5, 1], t.dtype)
        k = jax.lax.scan(stage, jnp.zeros_like(cohort.x), shares, unroll=True)[1]
        square, cube = k[1] + k[2] - 1.5 * k[0] - 0.5 * k[3], 2 / 3 * (k[0] - k[1] - k[2] + k[3])
        return lambda s: cohort.x + length * s * (k[0] + s * (square + s * cube))

    def _crossing(
        self, cohort: Cohort, path: Path, t: jax.Array, length: jax.Array, clock: Clock
    ) -> tuple[jax.Array, jax.Array]:
        """The share of the step before the first switch, or 1; and a mask of that switch."""
        if not len(cohort.branches):
            return jnp.ones_like(t), cohort.branches

        def gaps(share: jax.Array) -> jax.Array:
            found = self._at(clock(t + share * length)).gaps(
                unrounded(path(share)), cohort.branches
            )
            return jnp.where(cohort.branches, found, -found)

        first, middle, last = jax.vmap(gaps)(jnp.array([0, 0.5, 1], t.dtype))
        passed = (last < 0) & (length > 0)
        first, middle, last = (
            jnp.where(passed, gap, safe) for gap, safe in ((first, 1), (middle, 0), (last, -1))
        )
        # The root of the chord, moved by a Newton step on the parabola through the three gaps.
        moving = (first > last) & (first >= 0)
        shares = ratio(first, jnp.where(moving, first - last, 0))
        bend = 2 * (first - 2 * middle + last)
        slope = last - first + bend * (2 * shares - 1)
        better = shares - ratio(bend * shares * (shares - 1), jnp.where(moving, slope, 0))
        shares = jnp.where((better >= 0) & (better <= 1), better, shares)
        earliest = jnp.argmin(jnp.where(passed, shares, 2))
        crossed = passed & (np.arange(len(passed)) == earliest)
        return jnp.where(passed[earliest], shares[earliest], 1), crossed

    def _lived(
        self,
        cohort: Cohort,
        path: Path,
        t: jax.Array,
        length: jax.Array,
        share: jax.Array,
        clock: Clock,
    ) -> tuple[jax.Array, jax.Array]:
        """The survival after a share of a step, and the outputs on the way."""
        rule, span = self._rule, share * length
        rates_at = lambda s: self._at(clock(t + s * length)).rates(path(s), cohort.branches)
        rates = jax.vmap(rates_at)(share * rule.nodes)
        cap = jax.lax.stop_gradient(_DEADLY / jnp.maximum(abs(span), 1e-9 * self._period))
        exits = span * jnp.where(rates.exit > cap, cap, rates.exit)
        hazard = product(rule.weights, exits)
        # The part of the decay that is even is summed exactly, so that no rate is too stiff.
        uneven = product(rule.integral, exits - hazard)
        even = jax.nn.softmax(np.log(rule.weights) - hazard * rule.nodes)
        small = abs(hazard) < 1e-4
        lived = jnp.where(
            small, 1 - hazard / 2 + hazard**2 / 6, -jnp.expm1(-hazard) / jnp.where(small, 1, hazard)
        )
        present = lived * even * jnp.exp(-jnp.clip(uneven, -5, 5))
        outputs = jnp.where(cohort.survival > 0, rates.outputs, 0)
        return cohort.survival * jnp.exp(-hazard), cohort.survival * span * product(
            present, outputs
        )
