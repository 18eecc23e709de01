"""The box scheme: implicit, of second order, and centred on each cell of space and time.

With means over a cell's four corners, or over two of them in each difference, it reads
(u_new - u_old) / k + ((g u)_end - (g u)_start) / h = -m u.

The density at the new time is found by one sweep up the axis, from the births at the lower bound.
Births and integrals at the new time are iterated to a fixed point, or extrapolated.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.trees import advanced, halfway
from spmjax._numerics.tridiagonal import solve_along
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.classical.common import ClassicalScheme, Unstructured
from spmjax._schemes.classical.fixed_grid import TrapezoidDynamics, fixed_point, shifted

# Each round gains a factor of about dt times the rates of birth and feedback.
_ROUNDS = 7
# Extrapolation reaches no more than this many times the length of the last step, since it would
# magnify the errors of a very short one.
_REACH = 4


@dataclass(frozen=True, repr=False)
class Box(ClassicalScheme):
    """The box scheme: implicit, conservative and second order, with no Courant limit.

    It damps nothing, so a jump in the density leaves lasting ripples. Growth must not be negative.
    The density is given at the nodes.

    Args:
        cells: The number of cells.
        extrapolated: Read the rates from an extrapolation of the last two steps instead of
            iterating on them, which makes a step cheaper at the same order.
    """

    _: KW_ONLY
    extrapolated: bool = False

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = False

    def _bind(self, system: System) -> Dynamics:
        return _BoxDynamics(system, self)


class _Level(NamedTuple):
    """All unknowns at one time."""

    rest: Unstructured
    densities: Values


class _BoxDynamics(TrapezoidDynamics):
    def __init__(self, system: System, scheme: Box) -> None:
        super().__init__(system, scheme.cells)
        self._extrapolated = scheme.extrapolated

    def start(self, t: jax.Array) -> State:
        state = super().start(t)
        history = (state.inner.structured, jnp.zeros_like(t)) if self._extrapolated else None
        return state.replace(inner=state.inner._replace(history=history))

    def stable_step(self, state: State) -> float:
        return jnp.inf

    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Array]:
            densities, rest, now = self.present(state, dt)
            t, old = state.t, _Level(rest, densities)
            predicted = advanced(rest, now.slopes, dt)

            def iterated() -> tuple[_Level, Array]:
                improve = lambda new: self._solved(t, dt, old, new, new.densities)
                return fixed_point(improve, _Level(predicted, densities), _ROUNDS)

            def extrapolated() -> tuple[_Level, Array]:
                onward = lambda a, b: b + (b - a) * (dt / last_dt)
                guess = _Level(predicted, jax.tree.map(onward, earlier, densities))
                parents = self._solved(t, dt, old, guess, guess.densities).densities
                return self._solved(t, dt, old, guess, parents), self.compartment_flags(dt, now.c)

            if self._extrapolated:
                earlier, last_dt = state.inner.history
                new, bits = jax.lax.cond(dt < _REACH * last_dt, extrapolated, iterated)
                state = state.replace(inner=state.inner._replace(history=(densities, dt)))
            else:
                new, bits = iterated()
            middle, lost = halfway(old, new), {}
            c = self.moment(t + dt / 2, *middle).c
            for name, line in self.lines.items():
                lost[name] = dt * self.speed(name, line.x[-1:], c)[0] * middle.densities[name][-1]
                bits |= self.deaths_flag(name, densities[name], dt / 2, c)
                bits |= self.growth_flags(name, densities[name], now.recruits[name], now.c)
            return self.after(state, dt, new.densities, new.rest, lost), bits

        return advance

    def _solved(self, t: Array, dt: Array, old: _Level, guess: _Level, parents: Values) -> _Level:
        """The new level, with rates read from `guess` and the young born to `parents`."""
        middle, _, slopes = self.moment(t + dt / 2, *halfway(old, guess))
        integrals = dict(self.moment(t + dt, *guess).c.integrals)
        end, recruits, _ = self.moment(t + dt, guess.rest, parents, integrals)
        densities = {}
        for name, line in self.lines.items():
            stagnant = self.stagnant(name, old.densities[name], dt, middle)
            links = line.links(self.speed(name, line.x, end), recruits[name], stagnant)
            densities[name] = self._swept(name, old.densities[name], links, dt, middle)
        return _Level(advanced(old.rest, slopes, dt), densities)

    def _swept(
        self, name: str, old: Array, links: tuple[Array, Array], dt: Array, c: Context
    ) -> Array:
        """Solves the balance of every cell over the step, which gives its end from its start."""
        line, (factor, offset) = self.lines[name], links
        speed, risk = self.speed(name, line.x, c), dt / 2 * self.mortality(name, line.centres, c)
        into, out_of = (dt * side(speed) / line.widths for side in (line.starts, line.ends))
        known = (1 - risk + into) * line.starts(old) + (1 - risk - out_of) * line.ends(old)
        of_start, of_end = 1 + risk - into, 1 + risk + out_of
        ends = solve_along(of_start * factor, of_end, np.zeros(()), known - of_start * offset, 0)
        return line.assembled(factor * shifted(ends, 0) + offset, ends)
