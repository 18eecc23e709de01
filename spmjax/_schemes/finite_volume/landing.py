"""Where the individuals moved by a flow end up on the grid."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.flows import Division, Flow, destination, has_random_shares
from spmjax._language.model import shared_axis
from spmjax._language.system import System
from spmjax._numerics.arrays import along, namespace, window
from spmjax._numerics.banded import banded_map
from spmjax._numerics.remap import share_matrix, spread_evenly
from spmjax._schemes.grid import Axis, Grid

LOWER, INSIDE, UPPER = "lower", "inside", "upper"
# Arrivals by their place on each axis. Those on a bound are kept apart, with length 1 along that
# axis, because they enter during the step and so must not be swept along it.
Arrivals = dict[tuple[str, ...], jax.Array]
Deposit = Callable[[jax.Array], Arrivals]

_SHARE_STEPS = 2048
_ALL_SLOTS = {LOWER: slice(0, 1), INSIDE: slice(1, -1), UPPER: slice(-1, None)}


class _Stencil(NamedTuple):
    """For each source cell, the slots on one axis of the target and their shares."""

    slots: Any
    shares: Any
    size: int
    places: dict[str, slice]


def merged(parts: Iterable[Arrivals]) -> Arrivals:
    total: Arrivals = {}
    for place, block in itertools.chain.from_iterable(part.items() for part in parts):
        total[place] = total[place] + block if place in total else block
    return total


def at_place(values: Any, place: tuple[str, ...]) -> Any:
    """Of values in cells, those in the cells that arrivals at `place` enter."""
    for axis, side in enumerate(place):
        if side != INSIDE:
            values = window(values, axis, *((0, 1) if side == LOWER else (-1, None)))
    return values


def on_grid(arrivals: Arrivals, grid: Grid) -> Any:
    """All arrivals as numbers in cells; 0 if there are none."""
    total: Any = 0
    for place, block in arrivals.items():
        for axis, (side, cells) in enumerate(zip(place, grid.shape, strict=True)):
            if side != INSIDE:
                end = np.arange(cells) == (0 if side == LOWER else cells - 1)
                block = jnp.where(along(end, axis, grid.ndim), block, 0)
        total = total + block
    return total


def deposit(
    system: System, flow: Flow, x: Coordinates, source: Grid | None, target: Grid, c: Context
) -> Deposit:
    """The map from the events of `flow` at the points `x` of `source` to arrivals in `target`."""
    landings = system.landings(flow, x, c)
    if isinstance(flow, Division) and has_random_shares(flow) and target.ndim:
        return _random_shares(system, flow, landings[0][0], x, source, target, c)

    @functools.cache
    def from_edges(axis: int) -> list[tuple[Coordinates, int]]:
        assert source is not None
        return system.landings(flow, source.replacing(axis, source.edges[axis], x), c)

    def width(copy: int, axis: int) -> Any:
        """How widely the individuals of one cell are spread."""
        varies = [k for k, size in enumerate(np.shape(landings[copy][0][axis])) if size > 1]
        images = [(from_edges(k)[copy][0][axis], k) for k in varies]
        return sum(abs(namespace(image).diff(image, axis=k)) for image, k in images)

    maps = [
        _scatter(
            [
                _plain_stencil(y, x, source, line) or _spread_stencil(y, width(copy, k), line)
                for k, (y, line) in enumerate(zip(landing, target.axes, strict=True))
            ],
            count,
        )
        for copy, (landing, count) in enumerate(landings)
    ]
    return lambda events: merged(each(events) for each in maps)


def _plain_stencil(y: Any, x: Coordinates, source: Grid | None, line: Axis) -> _Stencil | None:
    """The stencil of a coordinate that restarts at the lower bound or keeps its cell."""
    known = namespace(y, line.edges) is np
    whole = np.ones(1, line.edges.dtype)
    if namespace(y) is np and np.all(y <= line.lower):
        return _Stencil(np.zeros(1, int), whole, 1, {LOWER: slice(None)})
    for old, axis in zip(x, source.axes if source else (), strict=True):
        same = axis is line or (known and np.array_equal(axis.edges, line.edges))
        if y is old and np.size(y) > 1 and same:
            slots = np.arange(line.cells).reshape(*y.shape, 1)
            return _Stencil(slots, whole, line.cells, {INSIDE: slice(None)})
    return None


def _spread_stencil(y: Any, width: Any, line: Axis) -> _Stencil:
    slots, shares = spread_evenly(y, width, line.edges)
    places = dict(_ALL_SLOTS)
    if isinstance(slots, np.ndarray):
        for side, slot in (LOWER, 0), (UPPER, line.cells + 1):
            if not np.any(shares[slots == slot]):
                del places[side]
    return _Stencil(slots, shares.astype(line.edges.dtype), line.cells + 2, places)


def _scatter(stencils: list[_Stencil], count: int) -> Deposit:
    sizes = [stencil.size for stencil in stencils]
    slots: Any = np.zeros(1, int)
    shares: Any = count
    for stencil in stencils:
        slots = slots[..., :, None] * stencil.size + stencil.slots[..., None, :]
        outer = namespace(shares).atleast_1d(shares).astype(stencil.shares.dtype)
        shares = outer[..., :, None] * stencil.shares[..., None, :]
        slots, shares = (each.reshape(*each.shape[:-2], -1) for each in (slots, shares))

    banded = None
    spread = [stencil.places.get(INSIDE) for stencil in stencils] == [_ALL_SLOTS[INSIDE]]
    if spread and slots.shape[-1] > 1:
        banded = banded_map(slots, shares, sizes[0] - 2)

    def apply(events: jax.Array) -> Arrivals:
        if banded and events.shape == slots.shape[:1]:
            parts = dict(zip((LOWER, INSIDE, UPPER), banded(events), strict=True))
            return {(side,): parts[side] for side in stencils[0].places}
        if math.prod(sizes) == 1:
            return _by_place(count * jnp.sum(events).reshape(sizes), stencils)
        varying = (1,) * (events.ndim + 1 - slots.ndim) + slots.shape[:-1]
        events = events.sum([k for k, size in enumerate(varying) if size == 1], keepdims=True)
        amounts = events[..., None] * jnp.broadcast_to(shares, (*varying, slots.shape[-1]))
        amounts, index = amounts.ravel(), slots.ravel()
        if namespace(index) is not np or not np.array_equal(index, np.arange(math.prod(sizes))):
            amounts = jnp.zeros(math.prod(sizes), events.dtype).at[index].add(amounts)
        return _by_place(amounts.reshape(sizes), stencils)

    return apply


def _by_place(slots: jax.Array, stencils: list[_Stencil]) -> Arrivals:
    corners = itertools.product(*(stencil.places.items() for stencil in stencils))
    return {tuple(p for p, _ in corner): slots[tuple(s for _, s in corner)] for corner in corners}


def _random_shares(
    system: System,
    flow: Division,
    landing: Coordinates,
    x: Coordinates,
    source: Any,
    target: Grid,
    c: Context,
) -> Deposit:
    """A dense matrix along the shared axis, after which other axes land as usual."""
    populations, name = system.model.populations, shared_axis(system.model, flow)
    axis = list(populations[flow.source].axes).index(name)
    shared = list(populations[destination(flow)].axes).index(name)
    line = target.axes[shared]
    shares = ((np.arange(_SHARE_STEPS) + 0.5) / _SHARE_STEPS).astype(system.dtype)
    chances = jnp.broadcast_to(system.share_density(flow, shares, c), shares.shape)
    chances = jnp.where(chances < 0, jnp.nan, chances)
    if flow.copies == 2:
        chances = chances + chances[::-1]
    matrix = share_matrix(source.axes[axis].centres, chances / chances.sum(), line.edges)
    slots = along(np.arange(line.cells + 2), axis, source.ndim)[..., None]
    stencils = [
        _Stencil(slots, np.ones(1, system.dtype), line.cells + 2, _ALL_SLOTS)
        if k == shared
        else _plain_stencil(y, x, source, other) or _spread_stencil(y, 0, other)
        for k, (y, other) in enumerate(zip(landing, target.axes, strict=True))
    ]
    rest = _scatter(stencils, flow.copies)
    kept = functools.reduce(operator.or_, (np.array(np.shape(y) or 1) > 1 for y in landing))
    dropped = np.flatnonzero(~kept).tolist()

    def apply(events: jax.Array) -> Arrivals:
        events = events.sum(dropped, keepdims=True)
        daughters = jnp.tensordot(matrix, events, ([1], [axis]), precision="highest")
        return rest(jnp.moveaxis(daughters, 0, axis))

    return apply
