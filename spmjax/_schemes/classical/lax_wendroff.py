"""The two-step Lax-Wendroff scheme: explicit and of second order.

A half step gives the density at the cell centres. The fluxes there then carry the nodes through
the whole step: u_j - (k / h) ((g u)_j+1/2 - (g u)_j-1/2), less deaths by the trapezoid rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.trees import advanced
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.classical.common import ClassicalScheme, Moment, Unstructured
from spmjax._schemes.classical.fixed_grid import TrapezoidDynamics, fixed_point, shifted

# The newborn are half a cell of the integrals that set their number, so few rounds are needed.
_ROUNDS = 4


@dataclass(frozen=True, repr=False)
class LaxWendroff(ClassicalScheme):
    """Two-step Lax-Wendroff: explicit, conservative and second order, with ripples at fronts.

    A step is stable while nobody crosses more than one cell in it. Growth must not be negative.
    The density is given at the nodes.

    Args:
        cells: The number of cells.
    """

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = False

    def _bind(self, system: System) -> Dynamics:
        return _LaxWendroffDynamics(system, self.cells)


class _FullStep(NamedTuple):
    """A population after a step, all but the densities just above its boundaries."""

    ends: jax.Array  # The densities at the cells' ends, if those densities were zero.
    cost: jax.Array  # What a cell's end gives up for each unit of density at its start.
    stagnant: Array
    lost: Array


class _LaxWendroffDynamics(TrapezoidDynamics):
    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Array]:
            before, rest, now = self.present(state, dt)
            gains = {name: self._gain(name, density, now.c) for name, density in before.items()}
            samples = {}
            for name, line in self.lines.items():
                middle = line.means(before[name]) + dt / 2 * gains[name]
                samples[name] = (line.centres,), line.widths * middle
            half = self.sampled(state.t + dt / 2, advanced(rest, now.slopes, dt / 2), samples)
            steps = {
                name: self._full_step(name, before[name], gains[name], dt, half) for name in before
            }
            rest = advanced(rest, half.slopes, dt)
            after, bits = self._with_starts(state.t + dt, rest, before, steps)
            bits |= self.courant_flag(dt, half.c) | self.compartment_flags(dt, half.c)
            for name, density in before.items():
                bits |= self.deaths_flag(name, density, dt, half.c)
                bits |= self.growth_flags(name, density, now.recruits[name], now.c)
            lost = {name: step.lost for name, step in steps.items()}
            return self.after(state, dt, after, rest, lost), bits

        return advance

    def _gain(self, name: str, density: Array, c: Context) -> Array:
        """The time derivative of the density in the middle of each cell."""
        line = self.lines[name]
        flux = self.speed(name, line.x, c) * density
        deaths = self.mortality(name, line.centres, c) * line.means(density)
        return (line.starts(flux) - line.ends(flux)) / line.widths - deaths

    def _full_step(
        self, name: str, density: Array, gain: Array, dt: Array, half: Moment
    ) -> _FullStep:
        """The second step, which reads the values half a step on.

        A node stands for the stretch between two cell centres; on a bound or a break, for half of
        that. Of those who cross a break, the next node gets all that the half cell does not keep,
        so nobody is made or lost there.
        """
        line, c = self.lines[name], half.c
        x, risk = line.ends(line.x), dt / 2 * self.mortality(name, line.x, c)
        middle, end = line.means(density) + dt / 2 * gain, line.ends(density) + dt / 2 * gain
        passing, leaving = self.speed(name, line.centres, c) * middle, self.speed(name, x, c) * end
        kept = line.widths / 2 * (1 - line.starts(risk)) * line.starts(density)
        crossed = dt * shifted(leaving, half.recruits[name]) + kept
        onward = lambda values, beyond: jnp.where(
            line.ends_at_boundary, beyond, jnp.roll(values, -1)
        )
        net = jnp.where(line.starts_at_boundary, crossed, dt * passing) - dt * onward(
            passing, leaving
        )
        stretch, survival = (line.widths + onward(line.widths, 0)) / 2, 1 / (1 + line.ends(risk))
        ends = survival * ((1 - line.ends(risk)) * line.ends(density) + net / stretch)
        cost = (
            line.starts_at_boundary * survival * line.widths / 2 * (1 + line.starts(risk)) / stretch
        )
        return _FullStep(ends, cost, self.stagnant(name, density, dt, c), dt * leaving[-1])

    def _with_starts(
        self, t: Array, rest: Unstructured, before: Values, steps: dict[str, _FullStep]
    ) -> tuple[Values, Array]:
        """The whole densities, once the birth law holds at `t`."""

        def improve(densities: Values) -> Values:
            (c, recruits, _), improved = self.moment(t, rest, densities), {}
            for name, line in self.lines.items():
                step, speed = steps[name], self.speed(name, line.x, c)
                factor, offset = line.links(speed, recruits[name], step.stagnant)
                starts = factor * shifted(line.ends(densities[name]), 0) + offset
                ends = step.ends - step.cost * starts
                improved[name] = line.assembled(factor * shifted(ends, 0) + offset, ends)
            return improved

        guess = {}
        for name, line in self.lines.items():
            starts = line.starts(before[name])
            guess[name] = line.assembled(starts, steps[name].ends - steps[name].cost * starts)
        return fixed_point(improve, guess, _ROUNDS)
