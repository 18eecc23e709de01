"""One newborn's life, by Gauss collocation on panels of age.

The state, the survival and the outputs are polynomials on each panel, and a panel ends wherever a
rate switches. `step_control` chooses the panels, with derivatives stopped. `follow_life` evaluates
them, and is differentiable: the end of a panel on a switch moves with that switch.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.renewal.individual import Individual, Rates
from spmjax._numerics.arrays import product
from spmjax._numerics.implicit import factored, implicit_root
from spmjax._numerics.panels import panel

NODES = 12
NO_SWITCH = -1


class Mesh(NamedTuple):
    """By panel: the stages and the length, the branch of each switch, and the switch at its end."""

    unknowns: jax.Array
    branches: jax.Array
    switches: jax.Array
    used: jax.Array

    def extended(
        self, unknowns: jax.Array, branches: jax.Array, switch: jax.Array, accepted: jax.Array
    ) -> Mesh:
        put = lambda column, row: column.at[self.used].set(row)
        return Mesh(
            put(self.unknowns, unknowns),
            put(self.branches, branches),
            put(self.switches, switch),
            self.used + accepted,
        )


class Life(NamedTuple):
    """Arrays by panel and node. Panels past the end of life have no length."""

    lengths: jax.Array
    ages: jax.Array
    hazards: jax.Array
    states: jax.Array
    rates: Rates
    ends: jax.Array
    final_hazard: jax.Array
    left_by: jax.Array  # For each axis, whether life ends on its upper bound.

    def lived(self, discount: ArrayLike) -> jax.Array:
        """The discounted time that a newborn can expect to spend at each node."""
        weights = self.lengths[:, None] * panel(NODES, self.ages.dtype).weights[None]
        return weights * jnp.exp(-self.hazards - discount * self.ages)

    def outputs(self, discount: ArrayLike) -> jax.Array:
        """The discounted `Rates.outputs` of a lifetime, followed by the outflow along each axis."""
        within = jnp.sum(self.lived(discount)[..., None] * self.rates.outputs, (0, 1))
        leaving = jnp.exp(-self.final_hazard - discount * jnp.sum(self.lengths))
        return jnp.append(within, jnp.where(self.left_by, leaving, 0))


class Collocation:
    """The equations for the state over one panel. Its unknowns are the stages and the length."""

    def __init__(self, individual: Individual, dtype: np.dtype) -> None:
        self.individual, self.rule = individual, panel(NODES, dtype)
        # One implicit Euler stage is exact for uniform growth.
        self.matrix = np.ones((1, 1), dtype) if individual.uniform else self.rule.stages

    def guess(self, x: jax.Array, length: ArrayLike) -> jax.Array:
        return jnp.append(jnp.tile(x, len(self.matrix)), length)

    def points(self, x: jax.Array, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The states at the nodes and at the end."""
        stages = unknowns[:-1].reshape(-1, len(x))
        if self.individual.uniform:
            return x[None] + self.rule.nodes[:, None] * (stages - x[None]), stages[0]
        return stages, x + product(self.rule.end, stages - x[None])

    def residual(
        self,
        unknowns: jax.Array,
        x: jax.Array,
        branches: jax.Array,
        switch: jax.Array,
        length: ArrayLike,
    ) -> jax.Array:
        stages = unknowns[:-1].reshape(-1, len(x))
        growth = jax.vmap(lambda y: self.individual.rates(y, branches).growth)(stages)
        path = stages - x[None] - unknowns[-1] * product(self.matrix, growth)
        gap = self.individual.gaps(self.points(x, unknowns)[1], branches)[switch]
        return jnp.append(path, jnp.where(switch == NO_SWITCH, unknowns[-1] - length, gap))


def finite_part(values: jax.Array) -> jax.Array:
    """With 0 for what is infinite or NaN, as a rate or its slope may be at a singular point."""
    return jnp.where(jnp.isfinite(values), values, 0)


def follow_life(individual: Individual, birth: jax.Array, mesh: Mesh) -> Life:
    """The life on `mesh`, differentiable in `birth` and in whatever `individual` reads."""
    path = Collocation(individual, birth.dtype)
    index = jnp.arange(len(mesh.switches))
    used, last = index < mesh.used, jnp.maximum(mesh.used - 1, 0)
    # Spare panels repeat the last one, so that nothing in them is undefined.
    unknowns, branches, switches = (each[jnp.minimum(index, last)] for each in mesh[:3])

    def follow(x: jax.Array, row: tuple) -> tuple:
        found, branches, switch, moves_on = row
        residual = lambda unknowns: path.residual(unknowns, x, branches, switch, found[-1])
        jacobian = finite_part(jax.lax.stop_gradient(jax.jacfwd(residual)(found)))
        unknowns = implicit_root(residual, found, factored(jacobian))
        states, end = path.points(x, unknowns)
        return jnp.where(moves_on, end, x), (unknowns[-1], states, end)

    followed: tuple = jax.lax.scan(follow, birth, (unknowns, branches, switches, index < last))[1]
    lengths, states, ends = followed
    lengths = jnp.where(used, lengths, 0)
    rates = jax.vmap(jax.vmap(individual.rates, (0, None)))(states, branches)
    hazards = lengths * product(rates.exit, path.rule.weights)
    running = lambda steps, within: (jnp.cumsum(steps) - steps)[:, None] + lengths[:, None] * within
    upper_bounds = jnp.arange(branches.shape[1] - individual.axes, branches.shape[1])
    return Life(
        lengths,
        running(lengths, path.rule.nodes[None]),
        running(hazards, product(rates.exit, path.rule.integral.T)),
        states,
        rates,
        ends,
        jnp.sum(hazards),
        upper_bounds == switches[last],
    )
