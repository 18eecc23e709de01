"""The rates of one individual in a constant environment, and the switches that it may cross."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import Conditions
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.discontinuities.branches import switched
from spmjax._numerics.arrays import Array


class Rates(NamedTuple):
    """`outputs` holds 1, the rate of each of its flows, and what it adds to integrals."""

    growth: jax.Array
    exit: jax.Array
    outputs: jax.Array


def rates_at(
    system: ResolvedSystem,
    name: str,
    conditions: Conditions,
    state: jax.Array,
    t: jax.Array | float = 0.0,
) -> Rates:
    """The rates at `state`, which has an entry for each axis."""
    x, c = tuple(state), system.context(t, *conditions)
    flows = system.flows_from(name)
    rates = [system.rate(flow, x, c) for flow in flows]
    leaving = [rate for flow, rate in zip(flows, rates, strict=True) if flow.removes]
    weights = [system.contributions(key, x, c) for key in system.measured(name)]
    return Rates(
        jnp.array(system.growth(name, x, c), system.dtype),
        jnp.asarray(system.mortality(name, x, c) + sum(leaving)),
        jnp.concatenate([jnp.array([1, *rates], system.dtype), *weights]),
    )


class Individual:
    """Rates as smooth functions of the state, given the branch that each switch is on.

    Switches are the comparisons in the rates, the breaks, and last the bounds: lower ones, then
    upper ones. The gap to a switch is positive on its True branch, which for a bound is the inside.
    With `peaks`, the centre of every bell-shaped term is a switch too, so that none is passed over.

    Attributes:
        uniform: Whether growth is constant between switches, as it is for age.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        name: str,
        conditions: Conditions,
        t: jax.Array | float = 0.0,
        *,
        peaks: bool = True,
    ) -> None:
        axes = system.model.populations[name].axes
        self.axes, self.flows = len(axes), len(system.flows_from(name))
        self.lower, self.upper = np.array(list(axes.values()), system.dtype).reshape(-1, 2).T
        c, declared = system.context(0.0, *conditions), system.model.populations[name].breaks
        breaks = [
            jnp.array([at(c) if callable(at) else at for at in declared.get(axis, ())])
            for axis in axes
        ]

        def function(state: Array) -> tuple:
            x = jnp.asarray(state)
            rates = rates_at(system, name, conditions, x, t)
            switches = [x[k] > points.astype(x.dtype) for k, points in enumerate(breaks)]
            # With a switch at each turning point, no coordinate reverses between switches.
            return *rates, *switches, rates.growth > 0 if self.axes > 1 else False

        sizes = [1] * (1 + self.flows) + list(system.measured(name).values())
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        origin = jnp.zeros(self.axes, system.dtype)
        self._evaluate = switched(function, origin, peaks=peaks)
        first = self._evaluate(origin)
        self.uniform, self.outputs = not first.varying[0], len(first.values[2])

    def pooled(self, outputs: jax.Array) -> jax.Array:
        """With the largest of a kernel integral's values in place of each, as their scale."""
        if self._owners[-1] == self.outputs - 1:
            return outputs
        return jnp.max(jnp.where(self._owners[:, None] == self._owners, outputs[None], 0), 1)

    def branches(self, x: jax.Array) -> jax.Array:
        return jnp.append(self._evaluate(x).branches, np.ones(2 * self.axes, bool))

    def rates(self, x: jax.Array, branches: jax.Array) -> Rates:
        return Rates(*map(jnp.asarray, self._evaluate(x, branches).values[:3]))

    def gaps(self, x: jax.Array, branches: jax.Array) -> jax.Array:
        return jnp.concatenate([self._evaluate(x, branches).gaps, x - self.lower, self.upper - x])
