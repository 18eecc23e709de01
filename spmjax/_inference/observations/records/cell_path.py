"""One cell's way from birth to division.

Along its path the state x, the age, and the cumulative hazards H of dividing and L of being lost
obey x' = g(x), H' = B(x) and L' = mortality + removal. The density of the size s at division is
B / g exp(-H). Runge-Kutta steps are taken in size to reach an observed size, and in a measure of
how much happens to cover a whole life.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, clipped, larger, ratio, smaller
from spmjax._numerics.runge_kutta import Cubic, rolled_runge_kutta
from spmjax._numerics.trees import advanced


class Progress(NamedTuple):
    """How far a cell has come, or the rate at which that changes.

    Attributes:
        divided: The chance that it has divided, weighted by that of its being recorded.
    """

    x: tuple[jax.Array, ...]
    age: jax.Array
    hazard: jax.Array
    losses: jax.Array
    divided: jax.Array


class Life(NamedTuple):
    """A whole life: the start of each step, its change, and the rates at its two ends."""

    start: Progress
    change: Progress
    first: Progress
    last: Progress

    def by_age(self, field: str, ages: jax.Array) -> jax.Array:
        """The rising quantity `field` at each of `ages`, by monotone cubic interpolation."""
        span, change = self.change.age, getattr(self.change, field)
        slopes = (span * getattr(end, field) / end.age for end in (self.first, self.last))
        cubic = Cubic.hermite(0 * change, change, *(smaller(s, 3 * change) for s in slopes))
        return cubic.at(clipped((ages[..., None] - self.start.age) / span, 0, 1)).sum(-1)


@dataclass(frozen=True)
class CellPath:
    """The rates of one cell.

    Attributes:
        axis: The position of size among the axes of the population `name`.
        context: What the rates read at an age.
        competing: Whether the model's other ways of leaving count as losses.
    """

    system: System
    name: str
    axis: int
    context: Callable[[jax.Array], Context]
    competing: bool

    def newborn(self, size: jax.Array, states: Mapping[int, jax.Array]) -> Progress:
        """Other axes start where the division puts them, unless `states` say otherwise."""
        flow = next(f for f in self.system.flows_from(self.name) if _returns(f, self.name))
        zero, axes = jnp.zeros_like(size), len(self.system.model.populations[self.name].axes)
        x: tuple = (size,)
        if axes > 1:
            # The mother's size is found from the daughter's. What else she hands on becomes NaN.
            mother = zero + np.nan if self.axis in self.system.spread_axes(flow) else 2 * size
            for _ in range(1 + 2 * (flow.landing is not None and flow.landing.place is not None)):
                state = tuple(mother if k == self.axis else zero + np.nan for k in range(axes))
                x = self.system.landings(flow, state, self.context(zero))[0][0]
                mother *= ratio(size, x[self.axis])
        known = {**states, self.axis: size}
        return Progress(tuple(known.get(k, each) + zero for k, each in enumerate(x)), *[zero] * 4)

    def rates(self, now: Progress) -> Progress:
        """Beyond a bound they are those just inside it, where a hazard may be infinite."""
        system, c, zero = self.system, self.context(now.age), jnp.zeros_like(now.age)
        bounds = system.model.populations[self.name].bounds.values()
        inside = lambda lo, hi: (lo, hi - 1e-6 * (hi - lo) if np.isfinite(hi - lo) else hi)
        x = tuple(clipped(each, *inside(*span)) for each, span in zip(now.x, bounds, strict=True))
        leaving = [flow for flow in system.flows_from(self.name) if flow.removes]
        hazard = sum((system.rate(f, x, c) for f in leaving if f.is_division), zero)
        losses = zero
        if self.competing:
            others = (system.rate(f, x, c) for f in leaving if not f.is_division)
            losses = sum(others, zero + system.mortality(self.name, x, c))
        growth = tuple(each + zero for each in system.growth(self.name, x, c))
        return Progress(growth, zero + 1, hazard, losses, zero)

    def through(self, start: Progress, sizes: jax.Array) -> Progress:
        """The cell on reaching each of the rising `sizes`, one step apart."""

        def step(now: Progress, size: jax.Array) -> tuple[Progress, Progress]:
            def slope(at: Progress, _: jax.Array) -> Progress:
                rates = self.rates(at)
                return _scaled(rates, (size - now.x[self.axis]) / rates.x[self.axis])

            now = advanced(now, rolled_runge_kutta(slope, now)[0], 1)
            return now, now

        return jax.lax.scan(step, start, sizes)[1]

    def life(
        self,
        start: Progress,
        reach: Array,
        resolution: int,
        recorded: Callable[[jax.Array], jax.Array | float] = lambda age: 1.0,
    ) -> Life:
        """Steps that are equal in 12 log(1 + gain / reach) + 4 log(1 + H + L) + log(1 + age / T).

        T is the time in which a newborn would gain `reach`. Forty such steps leave next to nobody,
        whether the hazard is steep or flat. `recorded` weights a division by the age.
        """
        birth, lifetime = start.x[self.axis], reach / self.rates(start).x[self.axis]

        def slope(at: Progress, _: jax.Array) -> Progress:
            rates, gone = self.rates(at), at.hazard + at.losses
            pace = 12 * rates.x[self.axis] / (reach + at.x[self.axis] - birth)
            pace = larger(pace, 0) + 4 * (rates.hazard + rates.losses) / (1 + gone)
            rates = rates._replace(divided=rates.hazard * jnp.exp(-gone) * recorded(at.age))
            return _scaled(rates, 1 / (resolution * (pace + 1 / (lifetime + at.age))))

        def step(now: Progress, _: None) -> tuple[Progress, Life]:
            change, first, last = rolled_runge_kutta(slope, now)
            return advanced(now, change, 1), Life(now, change, first, last)

        return jax.lax.scan(step, start, length=40 * resolution)[1]


def _returns(flow: FlowRecord, name: str) -> bool:
    return flow.is_division and flow.target == name


def _scaled(rates: Progress, time: jax.Array) -> Progress:
    return jax.tree.map(lambda rate: rate * time, rates)
