"""The shares in which a `Spread` puts the arrivals from each source into the cells.

The density is integrated by Gauss's rule on panels that end on the cell edges, on the ends of its
support, and ever closer around its peak. So a density far narrower than a cell is resolved. A few
arrivals then move by one cell, so that those of each source have their true mean.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import along
from spmjax._numerics.division import quotient
from spmjax._numerics.quadrature import gauss_in_cells
from spmjax._numerics.remap import with_mean
from spmjax._schemes.grid import Axis, Grid

# The density at points that lie along a last dimension, after those of the sources.
Density = Callable[[jax.Array], jax.Array]

# The peak and the support are first looked for at about this many points, ten to a usual cell.
_PROBES = 2000
# They are then located to the last digit of float32.
_BISECTIONS = 24
# The distances of panel ends from the peak, in cells. Halving suits a peak of any width.
_AROUND_PEAK = 4 * 0.5 ** np.arange(24)
# The distances of panel ends beyond an open end, in its last cell's widths. Doubling suits a tail
# of any length.
_BEYOND = 2.0 ** np.arange(24)


def spread_shares(
    system: System, flow: FlowRecord, x: Coordinates, target: Grid, c: Context
) -> dict[tuple[int, ...], Float[jax.Array, "*sources_and_slots"]]:
    """By the axes of each `Spread` in `flow`, its shares in their slots along last dimensions.

    The shares of a source add up to 1, or are all 0 if its density is zero everywhere.
    """
    axes = system.spread_axes(flow)

    def density(flow: FlowRecord, *y: jax.Array) -> jax.Array:
        extra = (None,) * len(y)
        sources = tuple(each[(..., *extra)] for each in x)
        y = tuple(each[(None,) * (len(x) + len(y) - each.ndim)] for each in y)
        values = system.spread_density(flow, y, sources, c)
        shape = np.broadcast_shapes(*map(jnp.shape, (values, *y)))
        return jnp.broadcast_to(jnp.where(values < 0, np.nan, values), shape)

    if len(axes) > len(flow.places):
        return {tuple(axes): _on_plane(functools.partial(density, flow), *target.axes[:2])}
    return {
        (k,): _on_line(functools.partial(density, _alone(flow, k)), target.axes[k]) for k in axes
    }


def _alone(flow: FlowRecord, axis: int) -> FlowRecord:
    """`flow` with no `Spread` but that along `axis`."""
    parts = tuple(part if k == axis else 0 for k, part in enumerate(flow.places))
    assert flow.landing is not None
    return dataclasses.replace(flow, landing=dataclasses.replace(flow.landing, place=parts))


def _panel_ends(line: Axis) -> jax.Array:
    """The edges, continued beyond each open end."""
    edges = jnp.asarray(line.edges)
    beyond, (below, above) = _BEYOND.astype(edges.dtype), line.open_ends
    lower = [edges[0] - (edges[1] - edges[0]) * beyond[::-1]] * below
    upper = [edges[-1] + (edges[-1] - edges[-2]) * beyond] * above
    return jnp.concatenate([*lower, edges, *upper])


def _on_line(density: Density, line: Axis) -> jax.Array:
    plain, edges = _panel_ends(line), jnp.asarray(line.edges)
    extra = jax.lax.stop_gradient(_support_and_peak(density, jax.lax.stop_gradient(plain)))
    sources = extra.shape[:-1]
    ends = jnp.sort(jnp.concatenate([jnp.broadcast_to(plain, (*sources, len(plain))), extra], -1))
    nodes, weights = gauss_in_cells(ends, 4)
    # A panel of no length may lie on a bound at which the density is not defined.
    nodes = jnp.where(weights > 0, nodes, line.centres[0])
    amounts = weights * density(nodes.reshape(*sources, -1)).reshape(nodes.shape)
    amounts = quotient(amounts, amounts.sum((-2, -1), keepdims=True))
    slots = jnp.searchsorted(edges, ends[..., :-1], side="right")
    count = functools.partial(jax.ops.segment_sum, num_segments=line.cells + 2)
    rows = lambda values: values.reshape(-1, slots.shape[-1])
    shares = jax.vmap(count, out_axes=1)(rows(amounts.sum(-1)), rows(slots))
    mean = jnp.sum(amounts * _counted_at(nodes, line), (-2, -1)).ravel()
    return with_mean(shares, mean, line.edges).T.reshape(*sources, -1)


def _counted_at(y: jax.Array, line: Axis) -> jax.Array:
    """`y`, or beyond the grid the nearest centre, which is where the outer slots count."""
    inside = (y >= line.edges[0]) & (y <= line.edges[-1])
    return jnp.where(inside, y, jnp.clip(y, line.centres[0], line.centres[-1]))


def _support_and_peak(density: Density, ends: jax.Array) -> jax.Array:
    """For each source, the two ends of its density's support and points around its peak."""
    each = max(3, _PROBES // len(ends) | 1)  # An odd number, so that the centres are among them.
    within = ((np.arange(each) + 0.5) / each).astype(ends.dtype)
    probes = (ends[:-1, None] + jnp.diff(ends)[:, None] * within).ravel()
    values = jax.lax.stop_gradient(density(probes))
    padded = jnp.concatenate([ends[:1], probes, ends[-1:]])

    first = jnp.argmax(values > 0, -1)
    last = len(probes) - 1 - jnp.argmax(values[..., ::-1] > 0, -1)
    inner = padded[jnp.stack([first, last], -1) + 1]
    outer = padded[jnp.stack([first, last + 2], -1)]
    highest = jnp.argmax(values, -1)[..., None]
    spacing = (padded[highest + 2] - padded[highest]) / 2
    sides = np.array([0, -1, 1], ends.dtype)

    def narrowed(_: int, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        inner, outer, peak, reach = found
        middle, near = (inner + outer) / 2, peak + reach * sides
        near = jnp.where((near > ends[0]) & (near < ends[-1]), near, peak)
        tried = jax.lax.stop_gradient(density(jnp.concatenate([middle, near], -1)))
        is_inside, best = tried[..., :2] > 0, jnp.argmax(tried[..., 2:], -1, keepdims=True)
        inner, outer = jnp.where(is_inside, middle, inner), jnp.where(is_inside, outer, middle)
        return inner, outer, jnp.take_along_axis(near, best, -1), reach / 2

    start = inner, outer, probes[highest], spacing / 2
    _, outer, peak, _ = jax.lax.fori_loop(0, _BISECTIONS, narrowed, start)
    distances = np.concatenate([-_AROUND_PEAK, [0], _AROUND_PEAK]).astype(ends.dtype)
    around = peak + each * spacing * distances
    return jnp.clip(jnp.concatenate([outer, around], -1), ends[0], ends[-1])


def _on_plane(density: Callable[..., jax.Array], first: Axis, second: Axis) -> jax.Array:
    """The shares of a joint density, by a product rule in each cell."""
    lines = first, second
    ends = [_panel_ends(line) for line in lines]
    (rows, row_weights), (columns, column_weights) = (gauss_in_cells(each, 3) for each in ends)
    slots = [
        jnp.searchsorted(jnp.asarray(line.edges), each[:-1], side="right")
        for line, each in zip(lines, ends, strict=True)
    ]

    def strip(panel: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        y = along(panel[0], 0, 2), along(columns.ravel(), 1, 2)
        amounts = density(*y) * panel[1][:, None] * column_weights.ravel()
        places = map(_counted_at, y, lines)
        by_panel = amounts.sum(-2).reshape(*amounts.shape[:-2], -1, 3).sum(-1)
        by_slot = jax.ops.segment_sum(jnp.moveaxis(by_panel, -1, 0), slots[1], second.cells + 2)
        return by_slot, [jnp.sum(amounts * place, (-2, -1)) for place in places]

    strips, moments = jax.lax.map(jax.checkpoint(strip), (rows, row_weights))
    amounts = jax.ops.segment_sum(strips, slots[0], first.cells + 2)
    whole = amounts.sum((0, 1))
    shares = quotient(amounts, whole)
    for axis, (line, moment) in enumerate(zip(lines, moments, strict=True)):
        mean = quotient(moment.sum(0), whole)
        shares = with_mean(shares.swapaxes(0, axis), mean, line.edges).swapaxes(0, axis)
    return jnp.moveaxis(shares, (0, 1), (-2, -1))
