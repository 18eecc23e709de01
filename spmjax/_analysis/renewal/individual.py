"""The rates of one individual in a constant environment, and the switches that it may cross."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.discontinuities.branches import switched
from spmjax._language.discontinuities.graph import Node, ancestry, read_function
from spmjax._language.discontinuities.interpreter import keeps_affine
from spmjax._language.discontinuities.roots import MONOTONE
from spmjax._numerics.arrays import Array, Scalar

State = Float[jax.Array, " axes"]
Branches = Bool[jax.Array, " switches"]
_X = "x"  # The label of the state in a graph.


class Rates(NamedTuple):
    """An individual's rates, at points that may span any number of array axes, or none.

    Attributes:
        growth: Its speed along each axis.
        exit: The hazard of death, and of the flows that take it away.
        outputs: What is summed over a life: 1, the rate of each flow, and its integrals' weights.
    """

    growth: Float[jax.Array, "axes points"]
    exit: Float[jax.Array, " points"]
    outputs: Float[jax.Array, "outputs points"]


class Individual:
    """Rates as smooth functions of the state, given the branch that each switch is on.

    Switches are the comparisons in the rates, the breaks, and last the bounds: lower ones, then
    upper ones. A bound's True branch is the inside.
    With `peaks`, the centre of every bell-shaped term is a switch too, so that none is passed over.

    Attributes:
        uniform: Whether growth is constant between switches, as it is for age.
        varying: For each row of `table`, whether it changes between switches.
        crosses_once: Whether a path cannot return over a switch that it has crossed.
    """

    def __init__(
        self, system: ResolvedSystem, name: str, t: Scalar | float = 0.0, *, peaks: bool = True
    ) -> None:
        population, flows = system.model.populations[name], system.flows_from(name)
        self.axes, self.flows = len(population.axes), len(flows)
        self.lower, self.upper = system.bounds(name)
        at_start = system.held()
        breaks = [
            jnp.array([at(at_start) if callable(at) else at for at in population.breaks.get(a, ())])
            for a in population.axes
        ]

        def function(state: Array) -> tuple:
            # Unpacking would be an operation that hides which switches are affine.
            x, c = tuple(jnp.asarray(state)[k] for k in range(self.axes)), system.held(t)
            growth, rates = system.growth(name, x, c), [system.rate(f, x, c) for f in flows]
            leaving = sum(rate for flow, rate in zip(flows, rates, strict=True) if flow.removes)
            weights = [system.contributions(key, x, c) for key in system.measured(name)]
            parts = *growth, system.mortality(name, x, c) + leaving, 1, *rates, *weights
            switches = [y > at.astype(y.dtype) for y, at in zip(x, breaks, strict=True)]
            # With a switch at each turning point, no coordinate reverses between switches.
            turning = jnp.array(growth, system.dtype) > 0 if self.axes > 1 else False
            return [jnp.ravel(jnp.asarray(p, system.dtype)) for p in parts], switches, turning

        sizes = [1] * (1 + self.flows) + list(system.measured(name).values())
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._parts, self.outputs = self.axes + 1 + len(sizes), sum(sizes)
        origin = jnp.zeros(self.axes, system.dtype)
        self._function, self._evaluate = function, switched(function, origin, peaks=peaks)
        first = self._evaluate(origin)
        self._varies = first.varying[: self._parts]
        self.varying = np.repeat(self._varies, [1] * (self.axes + 1) + sizes)
        self.uniform = not self.varying[: self.axes].any()
        self.crosses_once = first.affine and (self.uniform or self.axes == 1)

    def may_peak(self) -> bool:
        """Whether the way in which some rate is written allows it a narrow peak or dip."""
        _, (rates, *_) = read_function(self._function, [self.lower], [_X])
        return any(map(_may_peak, rates))

    def pooled(self, outputs: jax.Array) -> jax.Array:
        """With the largest of a kernel integral's values in place of each, as their scale."""
        if self._owners[-1] == self.outputs - 1:
            return outputs
        return jnp.max(jnp.where(self._owners[:, None] == self._owners, outputs[None], 0), 1)

    def branches(self, x: State) -> Branches:
        return jnp.append(self._evaluate(x).branches, np.ones(2 * self.axes, bool))

    def table(self, x: State | Float[jax.Array, "points axes"], branches: Branches) -> jax.Array:
        """All `Rates` in rows. Points lie along the last axis, which a CPU vectorises best."""
        parts = lambda y: self._evaluate(y, branches).values[: self._parts]
        return jnp.concatenate(parts(x) if x.ndim == 1 else jax.vmap(parts, 0, 1)(x))

    def varying_rows(self, x: Float[jax.Array, "points axes"], branches: Branches) -> jax.Array:
        """`table(x, branches)[varying]`, without the cost of the other rows."""
        parts = lambda y: list(compress(self._evaluate(y, branches).values, self._varies))
        return jnp.concatenate([x.T[:0], *jax.vmap(parts, 0, 1)(x)])

    def split(self, table: jax.Array) -> Rates:
        return Rates(table[: self.axes], table[self.axes], table[self.axes + 1 :])

    def rates(self, x: State | Float[jax.Array, "points axes"], branches: Branches) -> Rates:
        return self.split(self.table(x, branches))

    def gaps(self, x: State, branches: Branches) -> Float[jax.Array, " switches"]:
        """How far each switch is from leaving its branch; negative once it has been crossed."""
        gaps = jnp.concatenate([self._evaluate(x, branches).gaps, x - self.lower, self.upper - x])
        return jnp.where(branches, gaps, -gaps)

    def passed(self, x: State, branches: Branches, margin: State) -> Branches:
        """Which switches `x` has crossed by more than `margin`."""
        return jnp.all(self.gaps_around(x, branches, margin) < 0, 0)

    def gaps_around(self, x: State, branches: Branches, margin: State) -> jax.Array:
        """The gaps at `x - margin` and `x + margin`."""
        return jax.vmap(self.gaps, (0, None))(jnp.stack([x - margin, x + margin]), branches)


def _may_peak(rate: Node) -> bool:
    """False for a monotone function of one coordinate, or for a power of it, on every branch."""
    bends = []
    for node in ancestry([rate]):
        moving = sum(_X in each.smooth_in for each in node.operands)
        # Slicing off a coordinate or choosing a held branch bends nothing.
        if not moving or node.kind in ("unstack", "item", "above", "floor", "table", "select_n"):
            continue
        # Two monotone terms, such as sigmoids, can add up to a peak of any width.
        if node.size > 1 or moving > 1:
            return True
        if not keeps_affine(node, _X):
            bends.append(node.kind)
    return not set(bends) <= MONOTONE and bends not in (["pow"], ["integer_pow"], ["square"])
