"""Two corrections that keep a cohort narrower than a cell in its place as it grows.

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
from spmjax._numerics.arrays import along, larger, smaller, window
from spmjax._numerics.division import quotient
from spmjax._numerics.selection import where
from spmjax._results.distribution import ShownInBins
from spmjax._schemes.finite_volume.arrivals import INSIDE, Arrivals, on_grid
from spmjax._schemes.grid import Grid

# What clipping takes from one flux goes to those at most this many edges away, which is as far as
# the parabola's stencil reaches.
_REACH = 2


def has_sudden_arrivals(system: System, name: str) -> bool:
    """Whether individuals may appear in a population all at once."""
    return isinstance(system.model.populations[name].initial, Points) or any(
        flow.target == name for flow in system.pulses
    )


def has_spikes(system: System, name: str) -> bool:
    """Whether a population may have spikes. On two axes a stream from one point is a ridge."""
    streams = any(
        not flow.removes and flow.target == name and not flow.is_spread for flow in system.flows
    )
    ridges = streams and len(system.model.populations[name].continuous) > 1
    earlier = system.earlier_distribution(name)
    return ridges or isinstance(earlier, ShownInBins) or has_sudden_arrivals(system, name)


def restored(crossings: jax.Array, wanted: jax.Array, most: jax.Array, axis: int) -> jax.Array:
    """Clipped `crossings`, with what they lack of the `wanted` ones made up by their neighbours.

    That keeps the sum of all crossings, which is what moves the mean. Each stays from 0 to `most`.
    """

    def nearby(values: jax.Array) -> jax.Array:
        margins = [(_REACH, _REACH) if k == axis else (0, 0) for k in range(values.ndim)]
        padded, length = jnp.pad(values, margins), values.shape[axis]
        first, *others = (window(padded, axis, k, k + length) for k in range(2 * _REACH + 1))
        return sum(others, first)

    def made_up(lack: jax.Array, room: jax.Array) -> jax.Array:
        lack, around = larger(lack, 0), nearby(room)
        return room * smaller(1, nearby(where(lack < around, quotient(lack, around), lack > 0)))

    lack = wanted - crossings
    return crossings + made_up(lack, most - crossings) - made_up(-lack, crossings)


def apparent_gaps(courant: jax.Array, edges: int, axis: int) -> jax.Array:
    """For each edge, how many cells further on those who cross it end up in the long run.

    That is 1 except near the lower bound, where the stencil is one-sided. There it follows from
    asking that an individual in any cell gain `courant` cells in a step.
    """
    v = courant
    # The shares of a cell's number in the fluxes through its lower, its upper and the next edge.
    lower, beyond = (1 - v) * (2 - v) / 6, (v**2 - 1) / 6
    upper = 1 - lower - beyond
    root = (upper + jnp.sqrt(upper**2 - 4 * lower * beyond)) / 2
    first = 2 * (1 - beyond - beyond * lower / root) / (1 + v - beyond * (1 - v) / root)
    second, decay = (lower - first * (1 - v) / 2) / root, -lower / root
    index = along(np.arange(edges), axis, courant.ndim)
    offsets = [first - 1, second, second * decay, second * decay**2, second * decay**3]
    return 1 + functools.reduce(
        jnp.add, [where(index == k, each, 0) for k, each in enumerate(offsets, 1)]
    )


class Holdback(NamedTuple):
    """Holds those who came in through a bound all at once back for half a sweep.

    Attributes:
        entered: Those of them who are still in the cell at the bound.
        waited: The time that they have been held so far, summed over them.
    """

    entered: jax.Array
    waited: jax.Array

    def with_arrivals(self, arrivals: Arrivals, grid: Grid, axis: int) -> Holdback:
        through_bounds = {place: n for place, n in arrivals.items() if place[axis] != INSIDE}
        return self._replace(entered=self.entered + on_grid(through_bounds, grid))

    def held(self, numbers: jax.Array, duration: jax.Array) -> jax.Array:
        """Those of `numbers` who sit out a sweep."""
        owed = self.entered * duration / 2 - self.waited
        return smaller(numbers, quotient(larger(owed, 0), duration))

    def after(self, waiting: jax.Array, numbers: jax.Array, leaving: jax.Array) -> Holdback:
        """The delay after a sweep that added `waiting`, in which `leaving` of `numbers` left."""
        staying = 1 - quotient(leaving, numbers)
        return Holdback(staying * self.entered, staying * (self.waited + waiting))
