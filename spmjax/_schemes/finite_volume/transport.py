"""Growth along one axis: how many individuals cross each edge.

The method is a flux-form semi-Lagrangian one with parabolic reconstruction, third order in space
on smooth densities. With even cells and a constant Courant number v it is QUICKEST (Leonard 1979):

    crossings = v n_i + v (1 - v) [(n_i+1 - n_i) / 2 - (1 + v) (n_i+1 - 2 n_i + n_i-1) / 6]

for the numbers n in the cell i upwind of the edge and its neighbours. Crossings are clipped so
that no cell goes below zero.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import System
from spmjax._numerics.arrays import (
    A,
    Array,
    along,
    clipped,
    larger,
    namespace,
    smaller,
    window,
)
from spmjax._numerics.compensated import Accumulator
from spmjax._numerics.decay import capped
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import anywhere, in_memory, needed, opaque, zero_padded
from spmjax._numerics.selection import where
from spmjax._schemes.finite_volume.spikes import (
    Sweep,
    has_spikes,
    mended,
    pair_term,
    reaches_bounds,
    starts_steeply,
)
from spmjax._schemes.grid import Grid

# A step may carry a tenth of those who enter a narrowed cell through it as well. Following them
# through this many cells in a row leaves a share of 1e-4.
_MOST_PASSED = 3
# The compiler takes seconds to fold sums over constants of more elements, so those are hidden.
_MOST_FOLDED = 10_000


class _Velocity(NamedTuple):
    """Growth at every edge, as seen from the cell upwind of it."""

    rising: Array | bool  # The constant True where nobody shrinks.
    speed: Array  # Cells per unit of time; never negative.
    speed_behind: Array  # The same at that cell's other edge; negative if it drains both ways.


def _either(condition: Array | bool, chosen: A, other: Array | int) -> A | jax.Array:
    return chosen if condition is True else where(condition, chosen, other)


class Transport:
    """Moves the individuals of one population along one axis.

    The density in a cell is the parabola that fits its own and its neighbours' numbers, and a
    step moves exactly the part of it that reaches the edge. Stencils never reach over a break.
    """

    def __init__(
        self, system: System, name: str, grid: Grid, axis: int, x: Coordinates | None = None
    ) -> None:
        self._axis, self._line, self._ndim = axis, grid.axes[axis], grid.ndim
        self._has_spikes = has_spikes(system, name)
        self.reaches_bounds = self._has_spikes and reaches_bounds(system, name, self._line, axis)
        # Growth is read just below and just above every edge, with the outer ones repeated.
        sides = (-1, 1) if self._line.has_breaks else (0,)
        edges = (self._padded(self._line.beside_edges(side), 1) for side in sides)
        self.points = [grid.replacing(axis, each, x) for each in edges]

        def growth(c: Context) -> list[Array]:
            speeds = [system.growth(name, each, c)[axis] for each in self.points]
            if self._line.clock:  # Year classes move a whole cell at a time instead.
                speeds = [np.zeros((), system.dtype)] * len(speeds)
            return [opaque(each) if np.size(each) > _MOST_FOLDED else each for each in speeds]

        def shrinks(c: Context) -> Array:
            sinking = [anywhere(jnp.less(window(g, axis, 1, -1), 0), g) for g in self._growth(c)]
            return sinking[0] | sinking[-1]

        self._growth = system.hoisted(growth)
        self._shrinks = system.hoisted(shrinks)

    def speeds(self, c: Context) -> Array:
        """At each edge, the cells crossed per unit of time, as the Courant limit counts them."""
        velocity = self._velocity(c)
        return velocity.speed * self._upwind(
            velocity.rising, self._per_cell(self._line.narrowing), 0
        )

    def crossings(self, numbers: jax.Array, c: Context, dt: Array, limiter: bool) -> jax.Array:
        """The net number that crosses each edge upwards in a step."""
        return self._crossings(numbers, self._velocity(c), dt, limiter)

    def all_crossings(
        self, numbers: jax.Array, c: Context, dt: Array, limiter: bool, held: Array | int
    ) -> jax.Array:
        """`crossings`, arranged for speed on a whole grid. Those `held` at its ends stay put.

        The branch skips work when nobody shrinks and no spike is near the lower bound. It also
        makes XLA store the result, which it would otherwise compute again for each of its uses.
        """
        rising = lambda: self._crossings(numbers, self._velocity(c, False), dt, limiter)
        general = lambda: self._crossings(numbers, self._velocity(c), dt, limiter, held)
        is_needed = self._shrinks(c)
        if self.reaches_bounds:
            is_needed |= starts_steeply(numbers, held, self._axis)
        return jax.lax.cond(needed(is_needed), general, rising)

    def fluxes(self, numbers: jax.Array, c: Context, upwind: bool) -> jax.Array:
        """Crossings per unit of time, linear in `numbers`. `upwind` is first order but positive."""
        velocity = self._velocity(c)
        own, _, _, excess = self._profile(numbers, velocity.rising, 0)
        speed = where(self._from_cell(velocity.rising), velocity.speed, 0)
        return where(velocity.rising, speed, -speed) * (own if upwind else own + excess)

    def exit_rates(self, numbers: jax.Array, c: Context) -> tuple[jax.Array, jax.Array]:
        """At each edge, the rates at which those beside it cross it downwards and upwards.

        They are never negative. Where the density is smooth, they give the `fluxes`.
        """
        velocity = self._velocity(c)
        own, ahead, behind, excess = self._profile(numbers, velocity.rising, 0)
        # Beside an empty cell, a ratio to its own number would swing from step to step.
        nearby = larger(own / 2, own + (ahead - behind) / 4)
        at_edge = clipped(1 + quotient(excess, nearby), 1 / 4, 3)
        rate = where(self._from_cell(velocity.rising), capped(velocity.speed), 0) * at_edge
        rate = in_memory(rate)
        return where(velocity.rising, 0, rate), where(velocity.rising, rate, 0)

    def gain(self, crossings: jax.Array) -> jax.Array:
        """What each cell gains from the crossings of its two edges."""
        return window(crossings, self._axis, 0, -1) - window(crossings, self._axis, 1, None)

    def leaving(self, crossings: jax.Array) -> jax.Array:
        """What each cell loses through its two edges."""
        lower, upper = window(crossings, self._axis, 0, -1), window(crossings, self._axis, 1, None)
        return larger(upper, 0) + larger(-lower, 0)

    def moved(self, numbers: Accumulator, crossings: jax.Array) -> Accumulator:
        """The numbers after the crossings. A cell that empties cannot round below zero."""
        lower, upper = window(crossings, self._axis, 0, -1), window(crossings, self._axis, 1, None)
        return Accumulator(numbers.value - upper + lower, numbers.change + (lower - upper))

    def _velocity(self, c: Context, both_ways: bool = True) -> _Velocity:
        axis, (below, above) = self._axis, (self._growth(c) * 2)[:2]
        rising = window(below, axis, 1, -1) > 0 if both_ways else True
        speed = _either(rising, window(below, axis, 1, -1), larger(0, -window(above, axis, 1, -1)))
        behind = _either(rising, window(above, axis, 0, -2), -window(below, axis, 2, None))
        per_width = self._upwind(rising, self._per_cell(1 / self._line.crossed_widths), 0)
        return _Velocity(rising, speed * per_width, behind * per_width)

    def _crossings(
        self,
        numbers: jax.Array,
        velocity: _Velocity,
        dt: Array,
        limiter: bool,
        held: Array | int = 0,
    ) -> jax.Array:
        # The share of the upwind cell that reaches the edge, with the speed taken at its middle.
        swept = dt * velocity.speed * (1 - dt / 2 * (velocity.speed - velocity.speed_behind))
        if self._line.is_much_narrowed:
            swept, passing = smaller(1, swept), 1 - 1 / larger(1, swept)
        own, ahead, behind, excess = self._profile(numbers, velocity.rising, swept)
        even, extra = swept * own, swept * (1 - swept) * excess
        if limiter:
            # Without slack, rounding noise on a flat profile would steer the derivative.
            slack = 1000 * jnp.finfo(even.dtype).eps * even
            ahead, behind = swept * ahead, (1 - swept) * behind
            extra = smaller(larger(0, smaller(ahead, behind)) + slack, extra)
            extra = larger(smaller(0, larger(ahead, behind)) - slack, extra)
        # A cell that drains through both edges can give each only half.
        available = _either(velocity.rising is True or velocity.speed_behind >= 0, own, own / 2)
        wanted = amount = even + extra
        relief: Array = np.zeros((), even.dtype)
        if self._has_spikes and not limiter:
            # `extra` is the difference of two terms, each from a pair of neighbours. Limiting
            # those keeps cells positive, and unlike clipping it leaves the sum of all crossings
            # alone, which moves the mean. It acts where a cell holds over four times the next.
            # At a boundary there is no pair. Adding infinity is quicker than choosing.
            free, free_behind = (
                opaque(where(b, np.inf, 0).astype(even.dtype))
                for b in self._boundaries(velocity.rising)
            )
            # A pair's two edges differ in speed. Both must make the same cut, or the difference
            # would spoil derivatives. Finding it twice is quicker than passing it on.
            earlier, onward = (self._next_edge(swept, velocity.rising, k) for k in (-1, 1))
            before, after = own - behind, own + ahead
            back = pair_term(before, own, swept)
            room = smaller(own - wanted - back, onward * after - pair_term(own, after, onward))
            stayed = (1 - earlier) * before - pair_term(before, own, earlier)
            relief = smaller(room + free, 0)
            cancelled = smaller(smaller(larger(stayed, -even), even - back) + free_behind, 0)
            amount = wanted + relief - cancelled
        amount = clipped(amount, 0, available)
        if self.reaches_bounds and velocity.rising is not True:
            sweep, axis = Sweep(swept, even, wanted, available, relief), self._axis
            rising, waiting = jnp.asarray(velocity.rising), jnp.asarray(held)
            amount = mended(amount, sweep, rising, window(waiting, axis, 0, 1), axis, 1)
            amount = mended(amount, sweep, ~rising, window(waiting, axis, 1, 2), axis, -1)
        crossings = _either(velocity.rising, amount, -amount)
        return (
            self._passed_on(crossings, passing, velocity)
            if self._line.is_much_narrowed
            else crossings
        )

    def _passed_on(
        self, crossings: jax.Array, passing: jax.Array, velocity: _Velocity
    ) -> jax.Array:
        """With those who go right through a narrowed cell: a share `passing` of its entrants."""
        onward = crossings
        for _ in range(_MOST_PASSED):
            padded = zero_padded(onward, self._axis, 1)
            below, above = (window(padded, self._axis, *ends) for ends in ((0, -2), (2, None)))
            onward = crossings + passing * _either(
                velocity.rising, larger(below, 0), smaller(above, 0)
            )
        return onward

    def _profile(
        self, numbers: jax.Array, rising: Array | bool, swept: Array | int
    ) -> tuple[Array, ...]:
        """For the cell upwind of each edge: its number, the differences to its two neighbours,
        and how far the swept part of it lies above its mean, all in numbers of that cell."""
        line, axis = self._line, self._axis
        widths = along(line.widths, axis, self._ndim)
        padded = zero_padded(numbers if line.uniform else numbers / widths, axis, 2)
        before, own, after = (self._upwind(rising, padded, k) for k in (-1, 0, 1))
        boundary_ahead, boundary_behind = self._boundaries(rising)
        ahead, behind = after - own, own - before
        if line.has_breaks:  # A cell between two boundaries is flat.
            ahead, behind = (
                where(boundary_ahead, 0, ahead),
                where(boundary_behind, 0, behind),
            )
        ahead, behind = (
            where(boundary_ahead, behind, ahead),
            where(boundary_behind, ahead, behind),
        )
        if line.uniform:
            return own, ahead, behind, ahead / 2 - (1 + swept) * (ahead - behind) * (1 / 6)
        back, h, front = (self._upwind(rising, self._per_cell(line.widths), k) for k in (-1, 0, 1))
        back, front = (
            where(boundary_behind, front, back),
            where(boundary_ahead, back, front),
        )
        ahead, behind = ahead * h, behind * h
        forward, backward = ahead * (h / (h + front)), behind * (h / (h + back))
        bend = (front + swept * h) / (back + h + front) * (forward - backward)
        content = self._upwind(rising, zero_padded(numbers, axis, 2), 0)
        return content, ahead, behind, forward - bend

    def _boundaries(self, rising: Array | bool) -> tuple[Array, Array]:
        """Whether the density may jump at each edge, and at the other edge of the cell upwind."""
        axis = self._axis
        flags = along(self._padded(self._line.is_boundary, 1), axis, self._ndim)
        behind = _either(rising, window(flags, axis, 0, -2), window(flags, axis, 2, None))
        return window(flags, axis, 1, -1), behind

    def _from_cell(self, rising: Array | bool) -> Array:
        """At each edge, whether a cell lies upwind. Nobody comes in from outside."""
        cells = along(np.pad(np.ones(self._line.cells, bool), 2), self._axis, self._ndim)
        return self._upwind(rising, cells, 0)

    def _next_edge(self, values: jax.Array, rising: Array | bool, offset: int) -> Array:
        """At each edge, the value at the next one downwind (`offset` 1) or upwind (-1)."""
        if not values.ndim or values.shape[self._axis] == 1:
            return values
        padded, edges = zero_padded(values, self._axis, 1), self._line.cells + 1
        sides = (window(padded, self._axis, k, k + edges) for k in (1 + offset, 1 - offset))
        return _either(rising, *sides)

    def _upwind(self, rising: Array | bool, padded: Array, offset: int) -> Array:
        """At each edge, the cell `offset` places downwind of the upwind one; `padded` by two."""
        if not np.ndim(padded):
            return padded
        edges = self._line.cells + 1
        lower, upper = (window(padded, self._axis, k, k + edges) for k in (1 + offset, 2 - offset))
        return _either(rising, lower, upper)

    def _per_cell(self, values: Array) -> Array:
        if not np.ndim(values):
            return values
        return along(self._padded(values, 2), self._axis, self._ndim)

    @staticmethod
    def _padded(vector: Array, margin: int) -> Array:
        return namespace(vector).pad(vector, margin, mode="edge")
