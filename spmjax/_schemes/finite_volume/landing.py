"""Where the individuals moved by a flow end up on the grid.

Along each axis of the target, every source cell has a stencil: a few slots and its shares in
them. The slots of an axis are its cells and one more at each end, for those who land on a bound.
The stencils of the axes are multiplied together and applied to the flow's events.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from spmjax._language.axes import class_index
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import is_zero
from spmjax._language.rates import takes
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.banded import banded_map
from spmjax._numerics.remap import between_states, spread_evenly
from spmjax._schemes.finite_volume.arrivals import (
    INSIDE,
    LOWER,
    NOWHERE,
    UPPER,
    Arrivals,
    Deposit,
    merged,
)
from spmjax._schemes.finite_volume.fragments import daughter_shares, shared_axes
from spmjax._schemes.finite_volume.sides import Sides
from spmjax._schemes.finite_volume.spread import spread_shares
from spmjax._schemes.grid import Axis, Grid

_ALL_SLOTS = {LOWER: slice(0, 1), INSIDE: slice(1, -1), UPPER: slice(-1, None)}
# On a graded grid, one cell's individuals may land in this many cells on each side of their middle.
_GRADED_NEIGHBOURS = 3


class _Stencil(NamedTuple):
    """For each source cell, the slots on one axis of the target and their shares."""

    slots: Int[Array, "*#sources width"]
    shares: Float[Array, "*#sources width"]
    size: int
    places: dict[str, slice]


def deposit(
    system: System, flow: FlowRecord, x: Coordinates, source: Grid, target: Grid, c: Context
) -> Deposit:
    """The map from the events of `flow` at the points `x` of `source` to arrivals in `target`."""
    if flow.is_density:
        numbers = target.volumes * target.averaged(lambda y: system.spread_density(flow, y, (), c))
        return lambda events: {
            (INSIDE,) * target.ndim: jnp.broadcast_to(events * numbers, target.shape)
        }
    if flow.is_transition:
        [changed] = flow.each_class
        entered = lambda events: events.sum(changed + 1)
        return lambda events: {(INSIDE,) * target.ndim: jnp.moveaxis(entered(events), 0, changed)}
    landings = system.landings(flow, x, c)
    # By axis of the target, the shares in all its slots.
    dense: dict[int, jax.Array] = {}
    found: jax.Array | None = None
    if flow.is_spread:
        parts = spread_shares(system, flow, x, target, c)
        totals = (part.sum(tuple(range(-len(axes), 0))) for axes, part in parts.items())
        found = functools.reduce(jnp.multiply, totals)
        dense = {axes[0]: part for axes, part in parts.items()}
    elif flow.has_random_shares:
        shares = daughter_shares(system, flow, source, target, c)
        dense = {shared_axes(flow)[1]: shares}
        found = shares.sum(-1) if takes(flow.fraction, 3) else None

    @functools.cache
    def extent(axis: int) -> list[Coordinates]:
        """For each copy, how far apart those from a cell's two ends along `axis` land."""
        line = source.axes[axis]
        ends = line.beside_edges(1)[:-1], line.beside_edges(-1)[1:]
        lower, upper = (system.landings(flow, source.replacing(axis, e, x), c) for e in ends)
        return [
            tuple(abs(b - a) for a, b in zip(first, last, strict=True))
            for (first, _), (last, _) in zip(lower, upper, strict=True)
        ]

    def stencil(copy: int, axis: int) -> _Stencil:
        y, line = landings[copy][0][axis], target.axes[axis]
        if axis >= target.continuous:
            return _class_stencil(y, line)
        if axis in dense:
            return _dense_stencil(dense[axis], line, bounded=flow.is_spread)
        if plain := _plain_stencil(y, x, source, line):
            return plain
        if line.unit:
            return _lattice_stencil(y, line)
        lengths = np.shape(y)[: source.continuous]
        varying = [k for k, n in enumerate(lengths) if n > 1 and not source.axes[k].unit]
        if not varying and (flow.is_pulse or _stands_still(system, flow.target, axis)):
            y = Sides(system, flow.target, axis, line).kept(y)
        width = sum(extent(k)[copy][axis] for k in varying)
        return _interval_stencil(y, width, line)

    maps: list[Deposit]
    if flow.is_spread and (0, 1) in parts:
        maps = [functools.partial(_jointly, flow.copies * parts[0, 1], target, landings[0][0][2:])]
    else:
        maps = [
            _product([stencil(copy, axis) for axis in range(target.ndim)], count)
            for copy, (_, count) in enumerate(landings)
        ]

    def apply(events: jax.Array) -> Arrivals:
        events = jnp.broadcast_to(events, np.broadcast_shapes(*map(np.shape, x)))
        arrivals = merged(each(events) for each in maps)
        nowhere = {} if found is None else {NOWHERE: flow.copies * events * (found == 0)}
        return arrivals | nowhere

    return apply


def at_points(system: System, name: str, points: Sample, grid: Grid, t: ArrayLike) -> Arrivals:
    """Individuals at exact states, as flat arrays. They keep their mean and their sides."""
    (x, numbers), count = points, grid.continuous
    classes = tuple(map(class_index, x[count:]))
    kinds = jnp.ravel_multi_index(classes, grid.shape[count:], "clip") if classes else np.array(0)

    def stencil(k: int, line: Axis) -> _Stencil:
        if k >= count:
            return _class_stencil(x[k], line)
        if line.unit:
            return _lattice_stencil(x[k], line, t)
        y = Sides(system, name, k, line).kept_with_mean(x[k], numbers, kinds)
        return _interval_stencil(y, 0, line)

    return _product([stencil(*each) for each in enumerate(grid.axes)], 1)(numbers)


def _stands_still(system: System, name: str, axis: int) -> bool:
    growth = system.model.populations[name].growth
    return is_zero(growth[axis] if isinstance(growth, tuple) else growth)


def _lattice_stencil(y: Array, line: Axis, t: ArrayLike | None = None) -> _Stencil:
    """The stencil of individuals on a lattice. Without `t`, year classes keep to their cell."""
    if line.clock and t is None:
        cell = namespace(y).clip((y - line.lower + line.unit / 4) // line.unit, 0, line.cells - 1)
        return _class_stencil(cell, line)
    cells, shares = between_states(y, line.states(t))
    xp = namespace(cells)
    beyond = (y < line.limits[0])[..., None], (y > line.limits[1])[..., None]
    slots = xp.where(beyond[0], 0, xp.where(beyond[1], line.cells + 1, cells + 1))
    return _dense_stencil(shares, line, bounded=True)._replace(slots=slots)


def _class_stencil(y: Array, line: Axis) -> _Stencil:
    whole = np.ones(1, line.edges.dtype)
    return _Stencil(class_index(y)[..., None], whole, line.cells, {INSIDE: slice(None)})


def _dense_stencil(shares: Array, line: Axis, *, bounded: bool) -> _Stencil:
    """Shares in every slot. If `bounded`, nobody lands on a bound of the model's axis."""
    are_open = {LOWER: line.open_ends[0], INSIDE: True, UPPER: line.open_ends[1]}
    places = {side: slots for side, slots in _ALL_SLOTS.items() if are_open[side] or not bounded}
    return _Stencil(np.arange(line.cells + 2), shares, line.cells + 2, places)


def _plain_stencil(y: Array, x: Coordinates, source: Grid, line: Axis) -> _Stencil | None:
    """The stencil of a coordinate that restarts at the lower bound or keeps its cell."""
    known = namespace(y, line.edges) is np
    whole = np.ones(1, line.edges.dtype)
    if namespace(y) is np and np.all(y <= line.lower):
        return _Stencil(np.zeros(1, int), whole, 1, {LOWER: slice(None)})
    for old, axis in zip(x, source.axes, strict=True):
        same = axis is line or (known and np.array_equal(axis.edges, line.edges))
        if y is old and np.size(y) > 1 and same:
            slots = np.arange(line.cells).reshape(*y.shape, 1)
            return _Stencil(slots, whole, line.cells, {INSIDE: slice(None)})
    return None


def _interval_stencil(y: Array, width: Array | float, line: Axis) -> _Stencil:
    """The stencil of individuals who land evenly within `width` around `y`."""
    slots, shares = spread_evenly(y, width, line.edges, _GRADED_NEIGHBOURS if line.graded else 1)
    places = dict(_ALL_SLOTS)
    if isinstance(slots, np.ndarray):
        for side, slot in (LOWER, 0), (UPPER, line.cells + 1):
            if not np.any(shares[slots == slot]):
                del places[side]
    return _Stencil(slots, shares.astype(line.edges.dtype), line.cells + 2, places)


def _product(stencils: list[_Stencil], count: int) -> Deposit:
    """Lands `count` individuals for each event, independently along each axis."""
    sizes = [stencil.size for stencil in stencils]
    if math.prod(sizes) == 1:
        return lambda events: _by_place(count * jnp.sum(events).reshape(sizes), stencils)
    slots: Array = np.zeros(1, int)
    shares: Array = np.full(1, count, stencils[0].shares.dtype)
    for stencil in stencils:
        slots = slots[..., :, None] * stencil.size + stencil.slots[..., None, :]
        shares = shares[..., :, None] * stencil.shares[..., None, :]
        slots, shares = (each.reshape(*each.shape[:-2], -1) for each in (slots, shares))

    # A scatter is slow, so a banded map or a permutation takes its place where one can.
    banded = None
    if len(stencils) == 1 and stencils[0].places.get(INSIDE) == _ALL_SLOTS[INSIDE]:
        banded = banded_map(slots, shares, sizes[0] - 2)

    def apply(events: jax.Array) -> Arrivals:
        if banded and events.shape == slots.shape[:1]:
            parts = dict(zip((LOWER, INSIDE, UPPER), banded(events), strict=True))
            return {(side,): parts[side] for side in stencils[0].places}
        amounts, index = _amounts(events, shares, slots.shape[:-1]).ravel(), slots.ravel()
        if namespace(index) is np and np.array_equal(np.sort(index), np.arange(math.prod(sizes))):
            if np.any(np.diff(index) < 0):
                amounts = amounts[np.argsort(index)]
        else:
            amounts = jnp.zeros(math.prod(sizes), events.dtype).at[index].add(amounts)
        return _by_place(amounts.reshape(sizes), stencils)

    return apply


def _amounts(events: jax.Array, shares: Array, kept: tuple[int, ...]) -> jax.Array:
    """`events` times their `shares`, summed over the source axes on which `kept` has length 1."""
    padded = lambda shape: (1,) * (events.ndim - len(shape)) + shape
    kept, varying = padded(kept), padded(shares.shape[:-1])
    summed = [k for k in range(events.ndim) if kept[k] == 1]
    events = events.sum([k for k in summed if varying[k] == 1], keepdims=True)
    shares = shares.reshape(*varying, -1)
    if len(summed) == events.ndim and events.size > 1:
        return jnp.tensordot(events, shares, events.ndim, precision="highest")
    return (events[..., None] * shares).sum(summed)


def _jointly(shares: jax.Array, target: Grid, classes: Coordinates, events: jax.Array) -> Arrivals:
    """Lands events with `shares` in the slots of both continuous axes at once, and in `classes`."""
    flat, counts = shares.reshape(*shares.shape[:-2], -1), target.shape[2:]

    def within(index: Array) -> jax.Array:
        belongs = math.prod(class_index(y) == index[k] for k, y in enumerate(classes))
        return _amounts(events * belongs, flat, ())

    every = np.array(list(np.ndindex(counts)), np.int32)
    amounts = jax.vmap(within, out_axes=-1)(every) if classes else _amounts(events, flat, ())
    stencils = [_dense_stencil(shares, line, bounded=True) for line in target.axes[:2]]
    stencils += map(_class_stencil, classes, target.axes[2:])
    return _by_place(amounts.reshape(*shares.shape[-2:], *counts), stencils)


def _by_place(slots: jax.Array, stencils: list[_Stencil]) -> Arrivals:
    corners = itertools.product(*(stencil.places.items() for stencil in stencils))
    return {tuple(p for p, _ in corner): slots[tuple(s for _, s in corner)] for corner in corners}
