"""The first-order upwind scheme.

In each step a cell passes on to the next one the share of its individuals that growth carries over
its upper edge: u_j - (k / h) (g_j u_j - g_j-1 u_j-1), which is then multiplied by 1 - k m_j. That
keeps numbers positive, but smears the distribution.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, pytree, smaller
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.classical.common import ClassicalScheme
from spmjax._schemes.classical.fixed_grid import FixedGridDynamics, shifted


@dataclass(frozen=True, repr=False)
class Upwind(ClassicalScheme):
    """First-order upwind differences: positive and conservative, but they smear sharp fronts.

    A step is stable while nobody crosses more than one cell in it. Growth must not be negative.
    The density is given, and rates are read, at the upper end of each cell.

    Args:
        cells: The number of cells.
        extrapolated: Take deaths implicitly, so that no mortality is too high for the step.
    """

    _: KW_ONLY
    extrapolated: bool = False

    order: ClassVar[int] = 1
    positive: ClassVar[bool] = True

    def _bind(self, system: System) -> Dynamics:
        return _UpwindDynamics(system, self)


@pytree
class _UpperEnds(Cells):
    def centres(self) -> tuple[Array, ...]:
        return (self.edges[0][1:],)


class _UpwindDynamics(FixedGridDynamics):
    """Holds the number in each cell."""

    def __init__(self, system: System, scheme: Upwind) -> None:
        super().__init__(system, scheme.cells)
        self._implicit_deaths = scheme.extrapolated
        self._x = {name: line.ends(line.x) for name, line in self.lines.items()}

    def initial(self, name: str, c: Context) -> jax.Array:
        return jnp.add(*self.initial_halves(name, c))

    def sample(self, name: str, held: jax.Array) -> Sample:
        return (self._x[name],), held

    def distribution(self, name: str, held: jax.Array) -> Distribution:
        return _UpperEnds.on([self.lines[name].edges], held)

    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Array]:
            before, rest, (c, recruits, slopes) = self.present(state, dt)
            bits = self.courant_flag(dt, c) | self.compartment_flags(dt, c)
            after, lost = {}, {}
            for name, numbers in before.items():
                x, widths = self._x[name], self.lines[name].widths
                leaving = numbers * smaller(1, dt * self.speed(name, x, c) / widths)
                moved = numbers - leaving + shifted(leaving, dt * recruits[name])
                # Deaths follow the move; taken beside it they are unstable at the Courant limit.
                risk = dt * self.mortality(name, x, c)
                if self._implicit_deaths:
                    after[name] = moved / (1 + risk)
                else:
                    after[name] = moved * (1 - risk)
                    bits |= flag(Status.STIFF, jnp.any((risk > 1) & (moved > 0)))
                lost[name] = leaving[-1]
                bits |= self.shrinking_flag(name, numbers, c)
            return self.after(state, dt, after, advanced(rest, slopes, dt), lost), bits

        return advance
