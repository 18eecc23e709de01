"""Where the events of each flow put individuals."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import clipped
from spmjax._numerics.kernels import for_any_member
from spmjax._numerics.trees import tree_where
from spmjax._schemes.individuals.densities import (
    Bounds,
    Density,
    Table,
    chosen_by_weight,
    running_total,
    tabulated,
    uniform_for,
)
from spmjax._schemes.individuals.random import Draws
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner
from spmjax._schemes.individuals.slots import Arrivals, PackedMask, taken, written

# Cells along each axis of a table, for one, two and more axes. A table that serves everyone can be
# fine; one that is made for each single parent must be cheap.
_SHARED_CELLS, _OWN_CELLS = (2048, 200, 40), (100, 40, 20)
# Parents' own tables are made in batches of this size, and only as many as there are events.
_TABLES_AT_ONCE = 32
# The Metropolis-Hastings steps after a draw from a coarse table.
_CORRECTIONS = 3


class _Sampler:
    """Draws y from a density f(y, x, c)."""

    def __init__(
        self,
        system: System,
        density: Callable[[Coordinates, Coordinates, Context], jax.Array],
        bounds: Bounds,
        source_axes: int = 0,
        same_axes: Sequence[int | None] = (None,),
        classes: Sequence[int] = (),
    ) -> None:
        """`same_axes` gives for each axis of y the one of x, if any, that it tends to be near.

        After the axes with `bounds`, y has discrete ones with so many `classes`.
        """
        self._classes, self._axes = classes, len(bounds) + len(classes)
        self._density, self._bounds, self._same_axes = density, bounds, same_axes
        self._dtype, self._source_axes, self._fixed = system.dtype, source_axes, None
        with contextlib.suppress(NotConstant):
            c = Context(system.params)
            if not self._reads_x(c):
                self._fixed = self._table(lambda y: density(y, self._anyone, c), None)

    @property
    def _anyone(self) -> Coordinates:
        return (jnp.zeros((), self._dtype),) * self._source_axes

    def __call__(
        self, rates: Rates, x: Coordinates, wanted: jax.Array, draws: Draws
    ) -> Coordinates:
        count, axes = len(wanted), self._axes
        own = self._fixed is None and rates.both(self._reads_x)[0]
        uniform = uniform_for(draws, count, axes, _CORRECTIONS * (own or axes > 1))
        if not own:
            table, density = self._in_step(rates, self._anyone, None)
            return table.corrected(density, uniform)

        def one(x: Coordinates, uniform: jax.Array) -> Coordinates:
            table, density = self._in_step(rates, x, x)
            return table.corrected(density, uniform)

        marks, rows = PackedMask.of(wanted), (x, jnp.moveaxis(uniform, -1, 0))

        def some(progress: tuple[jax.Array, Coordinates]) -> tuple[jax.Array, Coordinates]:
            done, y = progress
            index = marks.slots(done + np.arange(_TABLES_AT_ONCE, dtype=np.int32))
            return done + len(index), written(y, index, jax.vmap(one)(*taken(rows, index)))

        start = jnp.zeros((), np.int32), (jnp.zeros(count, self._dtype),) * axes
        return jax.lax.while_loop(lambda now: for_any_member(now[0] < marks.number), some, start)[1]

    def integral(self, c: Context) -> jax.Array:
        """The integral of a density that has no `x`."""
        return (self._fixed or self._table(self._in_context((), c), None)).masses.sum()

    def _reads_x(self, c: Context) -> bool:
        y, x = jnp.zeros((1, 3), self._dtype), jnp.zeros((2, 1), self._dtype)
        values = self._density((y,) * self._axes, (x,) * self._source_axes, c)
        return np.shape(values)[:1] == (2,)

    def _table(self, density: Density, x: Coordinates | None) -> Table:
        cells = (_SHARED_CELLS if x is None else _OWN_CELLS)[min(len(self._bounds), 3) - 1]
        near = [None if x is None or k is None else x[k] for k in self._same_axes]
        return tabulated(density, self._bounds, near, cells, self._dtype, self._classes)

    def _in_step(
        self, rates: Rates, x: Coordinates, near: Coordinates | None
    ) -> tuple[Table, Density]:
        """The density is extrapolated like a rate, which needs both of its versions normalised."""
        now, before = rates.both(lambda c: self._in_context(x, c))
        table = self._fixed or self._table(now, near)
        if before is None:
            return table, now
        totals = table.masses.sum(), Table.on(table.edges, before).masses.sum()
        earlier = lambda y: jnp.where(totals[1] > 0, before(y) / totals[1], 0)
        density = lambda y: jnp.maximum(rates.extrapolated(now(y) / totals[0], earlier(y)), 0)
        return Table.on(table.edges, density), density

    def _in_context(self, x: Coordinates, c: Context) -> Density:
        self._reads_x(c)  # Calling it shows what it reads of `c`.
        return lambda y: self._density(y, x, c)


class Landings:
    """Turns events into arrivals."""

    def __init__(self, system: System) -> None:
        self._system = system
        random = [f for f in system.model.records if f.is_spread or f.has_random_shares]
        self._samplers = {flow: self._sampler(flow) for flow in random}
        kernels = any(each.kernel is not None for each in system.model.integrals.values())
        self.anchors = 2 * kernels

    def places(
        self,
        flow: FlowRecord,
        x: Coordinates,
        wanted: jax.Array,
        rates: Rates,
        draws: Draws,
        classes: Coordinates = (),
    ) -> list[Coordinates]:
        """The state of each individual that an event at `x` yields, wherever one is `wanted`.

        The classes on the axes of `each_class` are drawn, unless they are given.
        """
        system, model = self._system, self._system.model
        target = model.populations[flow.target]
        landings = rates.both(lambda c: system.landings(flow, x, c))[0]
        points = rates.value(lambda c: [y for y, _ in system.landings(flow, x, c)])
        count = len(target.continuous)  # Classes cannot be extrapolated.
        pairs = zip(points, landings, strict=True)
        places = [[*y[:count], *now[count:]] for y, (now, n) in pairs for _ in range(n)]
        if flow.is_transition:
            places = [list(x)]
        elif flow.is_spread:
            for place in places:
                drawn = self._samplers[flow](rates, x, wanted, draws)
                for k, y in zip(system.spread_axes(flow), drawn, strict=True):
                    place[k] = y
        elif flow.has_random_shares and flow.landing and flow.landing.shared:
            [share], (old, new) = self._samplers[flow](rates, x, wanted, draws), flow.landing.shared
            shares = [share, 1 - share] if flow.copies == 2 else [share] * flow.copies
            for place, each in zip(places, shares, strict=True):
                place[new] = each * x[old]
        if flow.each_class:
            chosen = classes or self._classes_entered(flow, x, len(wanted), rates, draws)
            for k, each in zip(flow.each_class, chosen, strict=True):
                places[0][k] = each.astype(system.dtype)
        for place in places:
            place[count:] = map(jnp.round, place[count:])
        bounds = np.asarray(list(target.bounds.values()), system.dtype)
        inside = lambda y, span: jnp.broadcast_to(clipped(y, *span), wanted.shape)
        return [tuple(map(inside, place, bounds)) for place in places]

    def _classes_entered(
        self, flow: FlowRecord, x: Coordinates, count: int, rates: Rates, draws: Draws
    ) -> Coordinates:
        """For `count` events, a class on each axis of `each_class`, in proportion to its rate."""
        most = jnp.finfo(self._system.dtype).max ** 0.5
        weights = rates.amount(
            lambda c: jnp.minimum(self._system.rate_by_landing(flow, x, c), most)
        )
        if flow.is_transition:
            through = running_total(weights)
            level = draws.uniform(count) * through[-1]
            # Where no rate is left, as just beyond a jump in them, the class stays.
            return (jnp.where(level > 0, jnp.sum(through < level[None], 0), x[flow.each_class[0]]),)
        chosen = chosen_by_weight(weights.ravel(), draws.uniform(count))[0]
        return jnp.unravel_index(chosen, weights.shape)

    def inflow(self, flow: FlowRecord, c: Context) -> jax.Array:
        """The number that an inflow brings in a unit of time, or in a pulse."""
        if flow.is_density:
            return self._samplers[flow].integral(c)
        rate = self._system.rate(flow, (), c)
        return jnp.where(rate.min() < 0, rate.min(), rate.sum()) if flow.each_class else rate

    def newcomers(self, present: jax.Array, x: Coordinates, left: jax.Array) -> Arrivals:
        none = jnp.zeros(len(present), np.uint32)
        return Arrivals(present, x, none, none, left, (x,) * self.anchors)

    def after(
        self,
        inner: Inner,
        name: str,
        staying: Arrivals,
        events: Mapping[FlowRecord, jax.Array],
        rates: Rates,
        draws: Draws,
    ) -> tuple[Inner, Arrivals, dict[str, list[Arrivals]]]:
        """The outcome when individuals of `name` have had at most one of `events` each.

        `staying` holds them all. Returns `inner` with removals counted, who is in their own slots
        afterwards, and by population who else arrives.
        """
        for happens in (events[flow] for flow in events if flow.removes):
            staying = staying._replace(present=staying.present & ~happens)
        arrivals = {name: [staying]}
        for flow, happens in events.items():
            if flow.counted_as:
                inner = inner.with_removed(flow.counted_as, happens)
            if flow.landing is None:
                continue
            lists = arrivals.setdefault(flow.target, [])
            first = int(flow.is_birth and flow.target == name)
            for k, y in enumerate(self.places(flow, staying.x, happens, rates, draws), first):
                new = self.newcomers(happens, y, staying.left)
                if flow.reproduces:
                    new = new._replace(parents=staying.ids)
                else:
                    new = new._replace(ids=staying.ids, parents=staying.parents)
                # Since nobody has two events, all flows can share the same lists.
                lists[k : k + 1] = [tree_where(happens, new, lists[k]) if k < len(lists) else new]
        return inner, arrivals[name].pop(0), arrivals

    def _sampler(self, flow: FlowRecord) -> _Sampler:
        system, populations = self._system, self._system.model.populations
        source = list(populations[flow.source].bounds) if flow.source else []
        if flow.has_random_shares:
            density = lambda q, x, c: system.share_density(flow, q[0], x, c)
            return _Sampler(system, density, [(0, 1)], len(source))
        target = populations[flow.target].continuous
        names = [name for k, name in enumerate(target) if k in system.spread_axes(flow)]
        return _Sampler(
            system,
            lambda y, x, c: system.spread_density(flow, y, x, c),
            [target[name] for name in names],
            len(source),
            [source.index(name) if name in source else None for name in names],
            populations[flow.target].class_shape if flow.is_density else (),
        )
