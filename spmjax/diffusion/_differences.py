"""The equation at one time, in central differences on the nodes of a uniform grid."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import call, call_per_axis, shaped
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Array, along, mesh
from spmjax.diffusion._problem import Dirichlet, Problem


def grid_nodes(problem: Problem, cells: tuple[int, ...]) -> dict[str, np.ndarray]:
    spans = problem.axes.items()
    return {axis: np.linspace(*span, n + 1) for (axis, span), n in zip(spans, cells, strict=True)}


class Stencil(NamedTuple):
    """What one axis adds to du/dt. It is zero on that axis's own Dirichlet sides."""

    axis: int
    below: Array
    above: Array
    from_slopes: Array | int
    held: np.ndarray  # Where along the axis a Dirichlet side holds the value.

    def linear(self, u: jax.Array) -> jax.Array:
        before, after = jnp.roll(u, 1, self.axis), jnp.roll(u, -1, self.axis)
        return self.below * (before - u) + self.above * (after - u)

    def change(self, u: jax.Array) -> jax.Array:
        return self.linear(u) + self.from_slopes


class Equation:
    """A problem on a grid, with its functions read at time `t`."""

    def __init__(
        self, problem: Problem, cells: tuple[int, ...], params: Params, t: jax.Array
    ) -> None:
        self.problem, self.dtype = problem, float_dtype(params)
        nodes = list(grid_nodes(problem, cells).values())
        self.shape, self.widths = tuple(map(len, nodes)), [float(x[1] - x[0]) for x in nodes]
        self._x, self._c = mesh([x.astype(self.dtype) for x in nodes]), Context(params, t, {}, {})
        spread = call(problem.diffusivity, None, self._c, "diffusivity")
        self.diffusivity = shaped(spread, (), "diffusivity", self.dtype)
        self.velocity = call_per_axis(
            problem.velocity, self._x, self._c, len(cells), "velocity", self.dtype
        )
        self.source = self._field(problem.source, self._x, "source")
        self.stencils = [self._stencil(k, axis) for k, axis in enumerate(problem.axes)]
        self.free = sum(stencil.held for stencil in self.stencils) == 0

    def initial(self) -> jax.Array:
        values = self._field(self.problem.initial, self._x, "initial value")
        return self.with_sides(jnp.broadcast_to(values, self.shape))

    def with_sides(self, u: jax.Array) -> jax.Array:
        """`u` with the given values on its Dirichlet sides. Where two meet, the later axis wins."""
        for k, (axis, sides) in enumerate(self.problem.sides.items()):
            for end, side in zip((0, -1), sides, strict=True):
                if isinstance(side, Dirichlet):
                    u = jnp.where(self._end(k, end), self._on_side(side.value, axis, k, end), u)
        return u

    def change(self, u: jax.Array) -> jax.Array:
        """du/dt at the free nodes."""
        return jnp.add(self.source, sum(stencil.change(u) for stencil in self.stencils))

    def explicit_limit(self) -> jax.Array:
        """The longest step for which explicit Euler amplifies no wave."""
        spreading = 2 * self.diffusivity * sum(width**-2 for width in self.widths)
        drift = jnp.max(sum(jnp.square(part) for part in self.velocity))
        return 1 / jnp.fmax(spreading, drift / (2 * self.diffusivity))

    def _stencil(self, k: int, axis: str) -> Stencil:
        width = self.widths[k]
        spread, drift = self.diffusivity / width**2, self.velocity[k] / (2 * width)
        below, above = spread + drift, spread - drift
        bands, held = [below, above], np.zeros_like(self._end(k, 0))
        from_slopes: Array | int = 0
        for end, side in zip((0, -1), self.problem.sides[axis], strict=True):
            here, inward = self._end(k, end), 0
            if isinstance(side, Dirichlet):
                held = held | here
            else:  # A ghost node mirrors the first inner one, offset by the slope.
                rise = 2 * width * self._on_side(side.slope, axis, k, end)
                from_slopes += jnp.where(here, above * rise if end else -below * rise, 0)
                inward = below + above
            bands[end], bands[~end] = (
                jnp.where(here, 0, bands[end]),
                jnp.where(here, inward, bands[~end]),
            )
        return Stencil(k, bands[0], bands[1], from_slopes, held)

    def _end(self, k: int, end: int) -> np.ndarray:
        index = np.arange(self.shape[k])
        return along(index == index[end], k, len(self.shape))

    def _on_side(self, rate: Rate, axis: str, k: int, end: int) -> Array:
        x = (*self._x[:k], self._x[k].take([end], k), *self._x[k + 1 :])
        return self._field(rate, x, f"{'upper' if end else 'lower'} side of {axis!r}")

    def _field(self, rate: Rate, x: tuple[Array, ...], label: str) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, x))
        return shaped(call(rate, x, self._c, label), shape, label, self.dtype)
