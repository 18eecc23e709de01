"""Keeps individuals at exact states on their own side of every threshold.

Sharing one between the two nearest cell centres would put part of it across a threshold that lies
between them. So it goes whole to the centre on its side.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.breaks import breaks_with_switches
from spmjax._language.discontinuities.model_graph import axis_label, model_graph
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.division import quotient
from spmjax._numerics.remap import POINT_WIDTH
from spmjax._schemes.grid import Axis


class Sides:
    """The thresholds along one axis of a population that have an edge of `line`."""

    def __init__(self, system: System, name: str, axis: int, line: Axis) -> None:
        label = list(system.model.populations[name].continuous)[axis]
        self._system, self._label, self._line = system, axis_label(name, label), line
        self._breaks = breaks_with_switches(system, name, label, pulses=True)

    def kept(self, y: Array) -> Array:
        """The states nearest to `y` that are shared across no threshold, with its derivative."""
        line = self._line
        if not self._breaks:
            return y
        walls = self._walls()
        if namespace(y, line.edges, walls) is np:
            beside = np.searchsorted(line.centres, y)
            if not np.any(walls[beside]):
                return y
        cell, centres = self._cells(y), jnp.asarray(line.centres)
        margin, walls = POINT_WIDTH * jnp.diff(line.edges)[cell], jnp.asarray(walls)
        low = jnp.where(walls[cell], centres[cell] + margin, -np.inf)
        high = jnp.where(walls[cell + 1], centres[cell] - margin, np.inf)
        return y + jax.lax.stop_gradient(jnp.clip(y, low, high) - y)

    def kept_with_mean(self, y: jax.Array, numbers: jax.Array, kinds: Array) -> jax.Array:
        """`kept`, with others moved back so that each stretch between thresholds keeps its mean.

        They move by at most two cells, and only for those of their own kind, an index of `y`.
        """
        line = self._line
        if not self._breaks:
            return y
        kept, walls, centres = jnp.asarray(self.kept(y)), self._walls(), jnp.asarray(line.centres)
        cell, stretches = self._cells(y), jnp.cumsum(walls[:-1])
        ends = (jnp.searchsorted(stretches, stretches[cell], side=s) for s in ("left", "right"))
        first, last = next(ends), next(ends) - 1
        width = jnp.diff(line.edges)[cell]
        below, above = (
            jnp.clip(gap - POINT_WIDTH * width, 0, 2 * width)
            for gap in (kept - centres[first], centres[last] - kept)
        )
        count = len(self._breaks) + 1
        group = jnp.unique(kinds * count + stretches[cell], return_inverse=True, size=len(y))[1]
        summed = lambda values: jax.ops.segment_sum(numbers * values, group, len(y))[group]
        excess = summed(kept - y)
        room = jnp.where(excess > 0, below, above)
        back = room * jnp.clip(quotient(excess, summed(room)), -1, 1)
        return kept - jax.lax.stop_gradient(back)

    def _walls(self) -> Array:
        """For each edge, whether a threshold lies on it."""
        edges, points = self._line.edges, [each.point for each in self._breaks]
        xp = namespace(edges, *points)
        inner = xp.any(edges[1:-1, None] == xp.asarray(points, edges.dtype)[None], 1)
        return xp.pad(inner, 1)

    def _cells(self, y: Array) -> jax.Array:
        """The cell of each state. On a threshold it is the one where the rates are the same."""
        system, edges = self._system, jnp.asarray(self._line.edges)
        switches = sorted({s for b in self._breaks for s in b.switches}, key=lambda s: s.index)
        graph = model_graph(system.model, system.params)
        along = graph.line(self._label, jax.tree.leaves(system.params))

        def cell(state: jax.Array) -> jax.Array:
            nudge = 16 * jnp.finfo(edges.dtype).eps * (abs(state) + jnp.diff(edges).min())
            own, above = along.at(state, switches), along.at(state + nudge, switches)
            differ = [jnp.any(own[each] != above[each]) for each in switches]
            state += jnp.where(jnp.any(jnp.array([False, *differ])), -nudge, nudge)
            return jnp.searchsorted(edges[1:-1], state)

        states = jax.lax.stop_gradient(jnp.ravel(y))
        return jax.vmap(cell)(states).reshape(np.shape(y))
