"""What becomes of individuals between two censuses: the kernel of an integral projection model.

The period is cut at its pulses. Those who are alive are held as a `Group`: some at exact sizes,
and the rest as a density, which is a function. Sums over a density are taken at nodes that are
placed where it has its mass, so there is no grid.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._inference.observations.records.kernels import (
    Density,
    motion,
    negligible,
    nodes,
    normal_density,
)
from spmjax._inference.observations.records.schedule import Instant
from spmjax._language.context import Context
from spmjax._language.model import is_zero
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, clipped, larger
from spmjax._numerics.runge_kutta import rolled_runge_kutta


class Group(NamedTuple):
    """Individuals by size.

    Attributes:
        sizes: The exact sizes of some, of which there are `numbers`.
        densities: Those of the rest, to be added.
        near: A size near which to look for the rest.
        alive: How many there are in all.
        dead: How many have died or left. It is kept apart since it may be a tiny share.
        births: How many young they have had.
    """

    sizes: jax.Array
    numbers: jax.Array
    densities: tuple[Density, ...]
    near: jax.Array
    alive: jax.Array
    dead: jax.Array
    births: jax.Array

    @classmethod
    def at(cls, sizes: jax.Array, numbers: jax.Array, near: jax.Array) -> Group:
        return cls(sizes, numbers, (), near, numbers.sum(), 0 * near, 0 * near)

    def density(self, y: jax.Array) -> jax.Array:
        return sum((each(y) for each in self.densities), jnp.zeros_like(y))


@dataclass(frozen=True)
class Period:
    """The flows of the population `name`, whose first axis is the one measured.

    Attributes:
        context: What the rates read at a time since the first census.
        states: The first state on the other axes, along which growth is a plain number.
        reach: A typical change in size.
        counts_births: Whether births are needed. If not, their rates are never read.
    """

    system: System
    name: str
    instants: Sequence[Instant]
    length: float
    context: Callable[[jax.Array | float], Context]
    states: Mapping[int, jax.Array]
    reach: jax.Array
    resolution: int
    counts_births: bool

    def passed(self, marked: Group, young: Group | None = None) -> tuple[Group, Group | None]:
        """The marked at the next census and, given an empty group for them, their descendants."""
        before = 0.0
        for time, indices in (*self.instants, Instant(self.length, ())):
            marked = self._moved(marked, before, time)
            young = young and self._moved(young, before, time)
            flows, before = [self.system.model.records[k] for k in indices], time
            if not flows:
                continue
            if young is not None:
                parents = _joined(self.points(marked), self.points(young))
                young = self._pulsed(young, flows, time)
                for flow in (f for f in flows if f.is_birth and f.target == self.name):
                    young, born = self._with_arrivals(young, flow, *parents, time)
                    young = young._replace(alive=young.alive + born)
            marked = self._pulsed(marked, flows, time)
        return marked, young

    def points(self, group: Group) -> tuple[jax.Array, jax.Array]:
        """Sizes and numbers that stand for the whole group in a sum."""
        if not group.densities:
            return group.sizes, group.numbers
        y, widths = self.nodes(group.density, group.near, self.reach)
        return _joined((group.sizes, group.numbers), (y, widths * group.density(y)))

    def nodes(
        self, density: Density, near: jax.Array, spread: Array, edge: jax.Array | None = None
    ) -> tuple[jax.Array, ...]:
        """A quadrature on the axis for one density."""
        return nodes(density, near, jnp.asarray(spread), self._bounds, 48 * self.resolution, edge)

    @property
    def _bounds(self) -> tuple[float, float]:
        return next(iter(self.system.model.populations[self.name].bounds.values()))

    def _state(self, sizes: jax.Array, time: jax.Array | float) -> tuple[jax.Array, ...]:
        population = self.system.model.populations[self.name]
        own: Any = population.growth
        speed = lambda k: own[k] if isinstance(own, tuple | list) else own
        moved = lambda k: speed(k) * time if k < len(population.continuous) else 0
        others = (each + moved(k) for k, each in sorted(self.states.items()))
        return sizes, *(each + jnp.zeros_like(sizes) for each in others)

    def _rate(self, flow: FlowRecord, sizes: jax.Array, time: jax.Array | float) -> jax.Array:
        rate = self.system.rate(flow, self._state(sizes, time), self.context(time))
        return rate + jnp.zeros_like(sizes)

    def _pulsed(self, group: Group, flows: Sequence[FlowRecord], time: float) -> Group:
        """All the pulses of one instant read the sizes just before it."""
        taking, (x, numbers) = [f for f in flows if f.removes], self.points(group)
        shares = lambda y: [self._rate(flow, y, time) for flow in taking]
        staying = lambda y: larger(1 - sum(shares(y), jnp.zeros_like(y)), 0)
        total = lambda flows: sum((numbers @ self._rate(f, x, time) for f in flows), 0 * group.dead)
        dead = total(flow for flow in taking if flow.target != self.name)
        impossible = self.system.impossible_shares([jnp.zeros_like(x), *shares(x)]) & (numbers > 0)
        new = group._replace(
            numbers=group.numbers * staying(group.sizes),
            densities=(lambda y: staying(y) * group.density(y),) * bool(group.densities),
            alive=jnp.where(impossible.any(), np.nan, group.alive - dead),
            dead=group.dead + dead,
            births=group.births + total(f for f in flows if f.is_birth and self.counts_births),
        )
        for flow in (flow for flow in taking if flow.target == self.name):
            new = self._with_arrivals(new, flow, x, numbers, time)[0]
            if group.densities and not flow.is_spread:
                raise ModelError(
                    f"A Census cannot follow {flow.label}, which moves individuals to exact sizes "
                    "after chance has spread them within the period. Give it a Spread."
                )
        return new

    def _with_arrivals(
        self, group: Group, flow: FlowRecord, x: jax.Array, numbers: jax.Array, time: float
    ) -> tuple[Group, jax.Array]:
        """`group` with those whom `flow` brings from the `numbers` at `x`, and their number."""
        system, c, numbers = self.system, self.context(time), numbers * self._rate(flow, x, time)
        if 0 not in system.spread_axes(flow):
            landed = system.landings(flow, self._state(x, time), c)[0][0][0] + jnp.zeros_like(x)
            sizes, more = _joined(
                (group.sizes, group.numbers), (clipped(landed, *self._bounds), numbers)
            )
            return group._replace(sizes=sizes, numbers=more), numbers.sum()

        def kernel(y: jax.Array, source: jax.Array) -> jax.Array:
            state = self._state(source[None], time)
            return system.spread_density(flow, (y,), state, c) + jnp.zeros_like(y)

        def integral(source: jax.Array) -> jax.Array:
            near = source if flow.removes and len(x) > 1 else group.near
            edge = source if flow.removes else None
            y, widths = self.nodes(lambda y: kernel(y, source), near, self.reach, edge)
            return widths @ kernel(y, source)

        scaled = numbers / (jax.vmap(integral)(x) + negligible(x.dtype))
        density = lambda y: scaled @ jax.vmap(kernel, (None, 0))(y, x)
        return group._replace(densities=(*group.densities, density)), numbers.sum()

    def _moved(self, group: Group, start: float, end: float) -> Group:
        """After growth, diffusion, and the deaths and births that go on between pulses."""
        population = self.system.model.populations[self.name]
        still = all(map(is_zero, (population.growth, population.diffusion, population.mortality)))
        if end == start or (still and not self.system.flows_from(self.name)):
            return group
        x, numbers = self.points(group)
        after, variance, hazard, births, _ = self._carried(x, start, end)
        dead, left, count = (
            numbers @ -jnp.expm1(-hazard),
            numbers * jnp.exp(-hazard),
            len(group.sizes),
        )
        new = group._replace(
            alive=group.alive - dead, dead=group.dead + dead, births=group.births + numbers @ births
        )
        if not is_zero(population.diffusion):
            spread = jnp.sqrt(variance + (1e-6 * self.reach) ** 2)
            density = lambda y: normal_density(y[:, None], after, spread) @ left
            return new._replace(sizes=x[:0], numbers=x[:0], densities=(density,))

        def carried(y: jax.Array) -> jax.Array:
            lower, upper = self._bounds
            origin, _, hazard, _, stretch = self._carried(y, end, start)  # Both are negative.
            before = group.density(clipped(origin, lower, upper))
            return jnp.where((lower <= origin) & (origin <= upper), before, 0) * jnp.exp(
                hazard + stretch
            )

        densities = (carried,) * bool(group.densities)
        return new._replace(sizes=after[:count], numbers=left[:count], densities=densities)

    def _carried(self, x: jax.Array, start: float, end: float) -> jax.Array:
        """From `x`: the size, its variance, the hazard, the births, and the integral of g'."""
        system, steps = self.system, 16 * self.resolution
        flows, dt = system.flows_from(self.name), (end - start) / steps
        lower, upper = self._bounds

        def rates(now: jax.Array, time: jax.Array) -> jax.Array:
            size, c = clipped(now[0], lower, upper), self.context(time)
            state, zero = self._state(size, time), jnp.zeros_like(size)
            speed, slope, spreading = motion(system, self.name, state, c)
            summed = lambda flows: sum((self._rate(flow, size, time) for flow in flows), zero)
            dying = system.mortality(self.name, state, c) + summed(f for f in flows if f.removes)
            births = summed(f for f in flows if f.is_birth and self.counts_births)
            parts = speed, 2 * slope * now[1] + spreading, dying, births * jnp.exp(-now[2]), slope
            return jnp.stack(parts)

        def step(now: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
            slope = lambda now, share: dt * rates(now, start + (index + share) * dt)
            return now + rolled_runge_kutta(slope, now)[0], None

        first = jnp.zeros((5, len(x)), x.dtype).at[0].set(x)
        return jax.lax.scan(step, first, jnp.arange(steps, dtype=x.dtype))[0]


def _joined(*parts: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    sizes, numbers = map(jnp.concatenate, zip(*parts, strict=True))
    return sizes, numbers
