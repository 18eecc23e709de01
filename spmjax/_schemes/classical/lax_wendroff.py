"""The two-step Lax-Wendroff scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import System, Values, advanced
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.classical.common import ClassicalScheme, Unstructured
from spmjax._schemes.classical.fixed_grid import TrapezoidDynamics, fixed_point, shifted

# The newborn are half a cell of the integrals that set their number, so few rounds are needed.
_ROUNDS = 4


@dataclass(frozen=True, repr=False)
class LaxWendroff(ClassicalScheme):
    """The two-step Lax-Wendroff scheme: explicit and second order, with ripples at sharp fronts.

    A step is stable while nobody crosses more than one cell in it. Growth must not be negative.
    The density is given at the nodes.

    Args:
        cells: The number of cells.
    """

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = False

    def _bind(self, system: System) -> Dynamics:
        return _LaxWendroffDynamics(system, self.cells)


class _LaxWendroffDynamics(TrapezoidDynamics):
    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Any]:
            before, rest, now = self.present(state)
            gains = {name: self._gain(name, density, now.c) for name, density in before.items()}
            samples = {}
            for name, line in self.lines.items():
                middle = line.means(before[name]) + dt / 2 * gains[name]
                samples[name] = (line.centres,), line.widths * middle
            half = advanced(rest, now.slopes, dt / 2)
            c, _, slopes = self.sampled(state.t + dt / 2, half, samples)
            bits = self.courant_flag(dt, c) | self.compartment_flags(dt, c)
            ends, stagnant, lost = {}, {}, {}
            for name, density in before.items():
                ends[name], lost[name] = self._leap(name, density, gains[name], dt, c)
                stagnant[name] = self.stagnant(name, density, dt, c)
                risk = dt * self.mortality(name, self.lines[name].centres, c)
                bits |= flag(Status.STIFF, jnp.any(risk > 1))
                bits |= self.growth_flags(name, density, now.recruits[name], now.c)
            rest = advanced(rest, slopes, dt)
            after, unsettled = self._with_starts(state.t + dt, rest, before, ends, stagnant)
            return self.after(state, dt, after, rest, lost), bits | unsettled

        return advance

    def _gain(self, name: str, density: Any, c: Context) -> Any:
        """The time derivative of the density in the middle of each cell."""
        line = self.lines[name]
        flux = self.speed(name, line.x, c) * density
        deaths = self.mortality(name, line.centres, c) * line.means(density)
        return (line.starts(flux) - line.ends(flux)) / line.widths - deaths

    def _leap(self, name: str, density: Any, gain: Any, dt: Any, c: Context) -> tuple[Any, Any]:
        """The cells' ends after a step, and the number lost, from the values half a step on.

        A node stands for the stretch between two cell centres; on a wall, for half of that.
        """
        line, x = self.lines[name], self.lines[name].ends(self.lines[name].x)
        middle, end = line.means(density) + dt / 2 * gain, line.ends(density) + dt / 2 * gain
        flux, end_flux = self.speed(name, line.centres, c) * middle, self.speed(name, x, c) * end
        onward = lambda values, on_wall: jnp.where(line.ends_at_wall, on_wall, jnp.roll(values, -1))
        stretch = (line.widths + onward(line.widths, 0)) / 2
        deaths = self.mortality(name, x, c) * (middle + onward(middle, middle)) / 2
        change = (flux - onward(flux, end_flux)) / stretch - deaths
        return line.ends(density) + dt * change, dt * end_flux[-1]

    def _with_starts(
        self, t: Any, rest: Unstructured, before: Values, ends: Values, stagnant: Values
    ) -> tuple[Values, Any]:
        """The whole densities, once the birth law holds at `t`."""

        def improve(densities: Values) -> Values:
            (c, recruits, _), improved = self.moment(t, rest, densities), {}
            for name, line in self.lines.items():
                speed = self.speed(name, line.x, c)
                factor, offset = line.links(speed, recruits[name], stagnant[name])
                improved[name] = line.joined(factor * shifted(ends[name], 0) + offset, ends[name])
            return improved

        guess = {n: line.joined(line.starts(before[n]), ends[n]) for n, line in self.lines.items()}
        return fixed_point(improve, guess, _ROUNDS)
