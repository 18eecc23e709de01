"""Corrections that keep a cohort narrower than a cell in its place as it grows.

Pulses and initial points make such spikes. Left alone, a spike ends up off by about half a cell:
fluxes beside it are clipped to keep cells positive, and the cell at a bound counts its
individuals as having entered half a step ago, which is true of a steady stream only.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along, clipped, larger, smaller, window
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import anywhere
from spmjax._numerics.selection import where
from spmjax._results.distribution import ShownInBins
from spmjax._schemes.finite_volume.arrivals import INSIDE, Arrivals, on_grid
from spmjax._schemes.grid import Axis, Grid
from spmjax._tracing import is_traced

# The one-sided stencil at a bound is felt at this many edges.
_NEAR_BOUND = 6


def has_sudden_arrivals(system: System, name: str) -> bool:
    """Whether individuals may appear in a population all at once."""
    return isinstance(system.model.populations[name].initial, Points) or any(
        flow.target == name for flow in system.pulses
    )


def has_spikes(system: System, name: str) -> bool:
    """Whether a population may have spikes."""
    from_cohorts = isinstance(system.earlier_distribution(name), ShownInBins)
    return _has_ridges(system, name) or from_cohorts or has_sudden_arrivals(system, name)


def _has_ridges(system: System, name: str) -> bool:
    """On two axes a stream from one point is a ridge."""
    streams = any(
        not flow.removes and flow.target == name and not flow.is_spread for flow in system.flows
    )
    return streams and len(system.model.populations[name].continuous) > 1


def reaches_bounds(system: System, name: str, line: Axis, axis: int) -> bool:
    """Whether a spike may start so near a bound that the one-sided stencil there matters."""
    if system.earlier is not None or _has_ridges(system, name):
        return True
    if any(flow.target == name for flow in system.pulses):
        return True
    if not isinstance(system.model.populations[name].initial, Points):
        return False
    c = system.start(jnp.zeros((), system.dtype))[1]
    with jax.ensure_compile_time_eval():
        states = system.point_states(name, c)[axis]
    if is_traced((states, line.edges)):
        return True
    cells = np.searchsorted(line.edges, states)
    return bool(np.any((cells <= _NEAR_BOUND) | (cells > line.cells - _NEAR_BOUND)))


def starts_steeply(numbers: jax.Array, held: Array | int, axis: int) -> jax.Array:
    """Whether anybody is `held`, or a cell near the lower bound holds over twice its neighbour."""
    near = window(numbers, axis, 0, _NEAR_BOUND + 2)
    below, above = window(near, axis, 0, -1), window(near, axis, 1, None)
    return anywhere((below > 2 * above) | (above > 2 * below), near) | jnp.any(held > 0)


def pair_term(upwind: Array, downwind: Array, courant: Array) -> Array:
    """What two neighbours add to the flux between them, and take from the next.

    Cells stay positive if it is at most those who would stay in the `upwind` one if cells were
    flat, and at most those who would leave the other.
    """
    v = courant
    return v * (1 - v) * (1 / 6) * (2 - v) * downwind + v * (1 - v) * (1 / 6) * (1 + v) * upwind


class Sweep(NamedTuple):
    """At each edge, of the cell upwind of it.

    Attributes:
        courant: The share of the cell that reaches the edge.
        even: Those who would cross if the cell were flat.
        wanted: Those who would if cells could go below zero.
        available: The most who may.
        relief: What the limit on this edge's pair of cells has added to those who do.
    """

    courant: Array
    even: Array
    wanted: Array
    available: Array
    relief: Array


def mended(
    amounts: jax.Array, sweep: Sweep, inward: Array | bool, held: Array | int, axis: int, side: int
) -> jax.Array:
    """`amounts`, with those near one bound changed so that nobody gains or loses on their way.

    `side` is 1 for the lower bound and -1 for the upper. `inward` is where growth leads away from
    it, and those `held` in the cell beside it sit the sweep out.
    """
    edges = amounts.shape[axis]
    count = min(_NEAR_BOUND, edges // 2 - 1)
    start = 1 if side > 0 else edges - 1 - count
    index = along(np.arange(1, count + 1)[::side], axis, amounts.ndim)
    near = lambda values: window(values, axis, start, start + count)
    first, sweep, inward = near(amounts), Sweep(*map(near, sweep)), near(inward)
    courant = window(sweep.courant, axis, *((0, 1) if side > 0 else (-1, None)))
    gaps = _apparent_gaps(clipped(courant, 0, 1), index)
    delay = where(index == 1, courant * held, 0)
    first = first - smaller(first, delay / 2)
    lacks = gaps * (sweep.wanted - first) - delay + where(index == count, sweep.relief, 0)
    lack = jnp.sum(where(inward, lacks, 0), axis, keepdims=True)
    room = where(lack > 0, smaller(sweep.available - first, sweep.even), first)
    room = where(inward, room, 0)
    in_all = jnp.sum(gaps * room, axis, keepdims=True)
    first += room * where(abs(lack) < in_all, quotient(lack, in_all), jnp.sign(lack))
    first = where(inward, smaller(sweep.available, first), near(amounts))
    return jax.lax.dynamic_update_slice_in_dim(amounts, first, start, axis)


def _apparent_gaps(courant: jax.Array, index: np.ndarray) -> jax.Array:
    """For each edge from a bound, how many cells further on those who cross it end up at last.

    That is 1 except near the bound, where the stencil is one-sided. There it follows from
    asking that an individual in any cell gain `courant` cells in a step.
    """
    v = courant
    # The shares of a cell's number in the fluxes through its lower, its upper and the next edge.
    lower, beyond = (1 - v) * (2 - v) / 6, (v**2 - 1) / 6
    upper = 1 - lower - beyond
    root = (upper + jnp.sqrt(upper**2 - 4 * lower * beyond)) / 2
    first = 2 * (1 - beyond - beyond * lower / root) / (1 + v - beyond * (1 - v) / root)
    second, decay = (lower - first * (1 - v) / 2) / root, -lower / root
    offsets = [first - 1, second, second * decay, second * decay**2, second * decay**3]
    return 1 + functools.reduce(
        jnp.add, [where(index == k, each, 0) for k, each in enumerate(offsets, 1)]
    )


class Holdback(NamedTuple):
    """Holds those who came in through a bound all at once back for half a sweep.

    Its arrays are those of the grid, with only the first and the last cell along its axis.

    Attributes:
        entered: Those of them who are still in the cell at the bound.
        waited: The time that they have been held so far, summed over them.
    """

    entered: jax.Array
    waited: jax.Array

    @classmethod
    def nobody(cls, numbers: jax.Array, axis: int) -> Holdback:
        return cls(*[jnp.zeros_like(ends(numbers, axis))] * 2)

    def with_arrivals(self, arrivals: Arrivals, grid: Grid, axis: int) -> Holdback:
        through_bounds = {place: n for place, n in arrivals.items() if place[axis] != INSIDE}
        return self._replace(entered=self.entered + ends(on_grid(through_bounds, grid), axis))

    def held(self, numbers: jax.Array, duration: jax.Array, axis: int) -> jax.Array:
        """Those at the ends of `numbers` who sit out a sweep."""
        owed = self.entered * duration / 2 - self.waited
        return smaller(ends(numbers, axis), quotient(larger(owed, 0), duration))

    def after(self, waiting: Array, numbers: jax.Array, leaving: jax.Array, axis: int) -> Holdback:
        """The delay after a sweep that added `waiting`, in which `leaving` of `numbers` left."""
        staying = 1 - quotient(ends(leaving, axis), ends(numbers, axis))
        return Holdback(staying * self.entered, staying * (self.waited + waiting))


def ends(values: jax.Array | int, axis: int) -> jax.Array:
    """The first and the last cell along an axis."""
    if isinstance(values, int) or values.shape[axis] == 1:
        return jnp.asarray(values)
    return jnp.concatenate([window(values, axis, 0, 1), window(values, axis, -1, None)], axis)
