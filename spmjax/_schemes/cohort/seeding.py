"""Turns a density, points or an earlier result into cohorts.

The population is divided into blocks. Along each axis a block gets the two-point Gauss rule of its
individuals, which keeps their number and three moments. With several axes, opposite corners of
those rules form the cohorts, so that each cohort spans its block along every axis.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.axes import class_index
from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import all_breaks, class_breaks, in_rows
from spmjax._language.one_class import starting_class
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, mesh, namespace
from spmjax._numerics.trees import tree_where
from spmjax._results.distribution import Distribution
from spmjax._schemes.cohort.classes import Named, gathered, mixed_axes, named_axes, own_classes
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair, upper_node
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.cohort.transitions import aligned
from spmjax._schemes.initial.density import InitialDensity
from spmjax._schemes.initial.partition import shares_of, where_reached
from spmjax._tracing import is_traced


def seeded(system: System, name: str, count: int, c: Context) -> Cohorts:
    """A density on one axis gives `count` cohorts, the largest first; other starts, any number."""
    axes = len(system.model.populations[name].continuous)
    # Blocks along each axis. Two axes get somewhat more than the root, since histograms need them.
    pieces = count if axes == 1 else max(round(count ** (0.6 if axes == 2 else 1 / axes)), 2)
    if is_resumed(system, name):
        x, numbers = _from_cohorts(system, name)
    elif (earlier := system.earlier_distribution(name)) is not None:
        x, numbers = _from_result(system, name, earlier, pieces)
    elif (points := system.points(name, c)) is not None:
        x, numbers = _sharp(*_of_own_class(system, name, points))
    else:
        x, numbers = _from_density(system, name, pieces, c)
    none = jnp.zeros(numbers.shape[1], system.dtype)
    x = tuple(each.astype(system.dtype) for each in x)
    cohorts = Cohorts(x, numbers.astype(system.dtype), none, none)
    return aligned(cohorts, mixed_axes(system.model, name))


def is_resumed(system: System, name: str) -> bool:
    """Whether a population goes on with the very cohorts of an earlier run."""
    earlier = system.earlier_distribution(name)
    mixed = set(mixed_axes(system.model, name))
    return isinstance(earlier, CohortDistribution) and mixed <= set(earlier.mixed)


def _sharp(x: Sequence[Array], numbers: Array) -> Sample:
    return tuple(jnp.stack([each, each]) for each in x), jnp.stack([numbers, numbers]) / 2


def _of_own_class(system: System, name: str, sample: Sample) -> Sample:
    """The points of all classes on the continuous axes, with nobody at those of other classes."""
    (x, numbers), population = sample, system.model.populations[name]
    axes = named_axes(population)
    for k, own in zip(axes, own_classes(axes), strict=True):
        numbers = jnp.where(class_index(x[k]) == own, numbers, 0)
    return x[: len(population.continuous)], numbers


def _breaks(system: System, name: str, axis: str) -> list[Array | float]:
    """Those of all classes, and then the rows of this one's own."""
    population = system.model.populations[name]
    found = all_breaks(system, name, axis, pulses=True)
    if own := [each.point for each in class_breaks(system, name, axis, pulses=True)]:
        found += list(in_rows(own, population.class_shape)[:, *own_classes(named_axes(population))])
    return found


def _in_common(edges: Array, points: Array, numbers: Array, mixed: Named) -> tuple[Array, Array]:
    """One set of edges for the classes of `mixed`, and the points of all of them.

    Each class that has anybody in it gets an equal share of the edges.
    """
    if not mixed:
        return edges, points
    edges, points, occupied = gathered((edges, points, jnp.any(numbers != 0)), mixed)
    edges = jnp.sort(jnp.where(occupied[:, None], edges, edges[jnp.argmax(occupied)][None]), None)
    return edges[len(occupied) // 2 :: len(occupied)].at[0].set(edges[0]).at[-1].set(
        edges[-1]
    ), points.ravel()


def _from_density(system: System, name: str, pieces: int, c: Context) -> Sample:
    population, alone = system.model.populations[name], system
    if population.classes:
        alone = starting_class(system, name, jnp.stack(own_classes(named_axes(population))))
        c = alone.context(c.t, dict(c.env), {})
    density, mixed = InitialDensity(alone, name, c), mixed_axes(system.model, name)
    margins, edges = density.margins(), []
    for k, (axis, (lower, upper)) in enumerate(population.continuous.items()):
        spaced = _spaced(*margins[k], pieces, math.isfinite(upper - lower))
        points = [density.jumps[k], *_breaks(system, name, axis)]
        flat = namespace(*points).hstack(points).astype(system.dtype)
        edges.append(_snapped(*_in_common(spaced, flat, margins[k][1], mixed)))
    rules = density.rules(edges)
    x, blocks = (mesh([rule[part] for rule in rules]) for part in (0, 2))
    return _in_blocks(x, density.numbers(rules), blocks, edges)


def _spaced(strips: Array, numbers: Array, pieces: int, bounded: bool) -> Array:
    """Edges that are closer where the density is higher, from its shares in adjoining strips."""
    xp = namespace(strips, numbers)
    widths = xp.diff(strips)
    # Far out in a long tail, a width counts relative to its distance from the median.
    low, middle, high = where_reached(np.array([0.25, 0.5, 0.75]), numbers, strips)
    distances = xp.maximum(xp.abs(strips[1:] - middle), 10 * (high - low))
    widths = widths / xp.where(high > low, distances, 1)
    even = shares_of(widths, xp)
    # Equidistribution: cells whose width goes as the density to the power -1/3.
    need = shares_of(xp.cbrt(numbers) * xp.cbrt(even) ** 2, xp)
    # On a bounded axis half of the edges are spread evenly. No cohort gets more than a few times
    # the mean number, as it otherwise would on an axis of many decades.
    need = xp.maximum((need + even) / 2 if bounded else need + even / 1e9, numbers / 4)
    inner = where_reached(np.arange(1, pieces) / pieces, need, strips)
    return xp.concatenate([strips[:1], inner, strips[-1:]])


def _snapped(edges: Array, points: Array) -> Array:
    """`edges` with the nearest inner one moved onto each of `points`; later points win ties."""
    if not len(points):
        return edges
    xp = namespace(edges, points)
    within = (edges[0] < points) & (points < edges[-1])
    points = xp.where(within, points, 0)[::-1]
    nearest = xp.argmin(xp.abs(edges[None, 1:-1] - points[:, None]), 1)
    claims = within[::-1, None] & (nearest[:, None] == np.arange(len(edges) - 2)[None])
    inner = xp.where(claims.any(0), points[xp.argmax(claims, 0)], edges[1:-1])
    return xp.concatenate([edges[:1], inner, edges[-1:]])


def _from_cohorts(system: System, name: str) -> Sample:
    own = own_classes(named_axes(system.model.populations[name]))
    earlier = jax.tree.map(lambda values: values[own], system.earlier_distribution(name))
    x, numbers = earlier.points
    # A cohort that is leaving through a bound is replaced by its part inside.
    in_line = lambda values: values.reshape(-1, values.shape[-1])
    inside = gauss_pair(list(map(in_line, x)), in_line(numbers))
    leaving = earlier.labels[1] - earlier.labels[0] < 2
    return tree_where(leaving, inside, (earlier.x, earlier.numbers))


def _from_result(system: System, name: str, earlier: Distribution, pieces: int) -> Sample:
    x, numbers = _of_own_class(system, name, earlier.fine_sample())
    if earlier.is_sharp:
        return _sharp(x, numbers)
    *states, numbers = (each.ravel() for each in jnp.broadcast_arrays(*x, numbers))
    edges, mixed = [], mixed_axes(system.model, name)
    for each, axis in zip(states, system.model.populations[name].continuous, strict=True):
        spaced = _grouping(*jax.lax.stop_gradient((each, numbers)), pieces)
        breaks = jnp.array(_breaks(system, name, axis), spaced.dtype)
        edges.append(jnp.sort(_snapped(*_in_common(spaced, breaks, numbers, mixed))))
    blocks = [
        jnp.searchsorted(e[1:-1], each, "right") for e, each in zip(edges, states, strict=True)
    ]
    return _in_blocks(states, numbers, blocks, edges)


def _grouping(x: Array, numbers: Array, pieces: int) -> Array:
    """Edges between weighted points: closer where they weigh more, three points or more apart."""
    order = jnp.argsort(x)
    x, need = x[order], shares_of(jnp.cbrt(jnp.abs(numbers[order])), jnp)
    share = jnp.cumsum(jnp.minimum(pieces * need, 1 / 3))
    first, last = jnp.argmax(need > 0), len(x) - 1 - jnp.argmax(need[::-1] > 0)
    return x[jnp.clip(jnp.searchsorted(share, np.arange(pieces + 1) + 1e-3), first, last)]


def _in_blocks(
    x: Sequence[Array], numbers: Array, blocks: Sequence[Array], edges: Sequence[Array]
) -> Sample:
    """The pairs of individuals that stand for weighted points, given each one's block by axis."""
    shape = [len(each) - 1 for each in edges]
    block = sum(each * math.prod(shape[k + 1 :]) for k, each in enumerate(blocks))
    xp = namespace(block, *x, *edges)
    block = xp.broadcast_to(block, numbers.shape).ravel()
    add = lambda values: jax.ops.segment_sum(values, block, math.prod(shape))
    # Within a block, states are measured in its widths and numbers in the largest: any units do.
    edges = [jax.lax.stop_gradient(each) if is_traced(each) else each for each in edges]
    unit = jax.lax.stop_gradient(jnp.abs(numbers).max())
    unit = jnp.where(unit > 0, unit, 1)
    columns = lambda parts: xp.stack([v.ravel() for v in xp.broadcast_arrays(*parts)], 1)
    origins = columns(mesh([each[:-1] for each in edges]))
    widths = columns(mesh([xp.diff(each) for each in edges]))
    flat = columns([xp.broadcast_to(each, numbers.shape) for each in x])
    u = (flat - origins[block]) / xp.where(widths > 0, widths, np.inf)[block]
    weights = numbers.reshape(-1, 1) / unit

    sums = add(weights * jnp.pad(u, ((0, 0), (1, 0)), constant_values=1))
    sizes, info = sums[:, :1], jnp.finfo(numbers.dtype)
    occupied = jnp.abs(sizes) > info.tiny**0.25
    mean = lambda sums, empty: jnp.where(occupied, sums / jnp.where(occupied, sizes, 1), empty)
    # An empty block counts as evenly filled, which still matters to derivatives.
    centres = mean(sums[:, 1:], 0.5)
    u, pairs = u - centres[block], np.triu_indices(len(x), 1)
    sums = add(weights * jnp.concatenate([u**2, u**3, u[:, pairs[0]] * u[:, pairs[1]]], 1))
    squares, cubes, products = jnp.split(sums, [len(x), 2 * len(x)], 1)
    spreads = jnp.sqrt(jnp.abs(mean(squares, 1 / 12)) + info.eps**2)
    correlations = mean(products, 0) / spreads[:, pairs[0]] / spreads[:, pairs[1]]
    labels, shares = _corners(mean(cubes, 0) / spreads / spreads / spreads, correlations)
    states = origins[None] + widths[None] * (centres[None] + spreads[None] * labels)
    # Each corner is paired with the opposite one.
    half = len(labels) // 2
    paired = lambda v: jnp.stack([v[::-1][:half], v[:half]]).reshape(2, -1)[:, ::-1]
    return tuple(paired(states[..., k]) for k in range(len(x))), paired(unit * sizes.T * shares)


def _corners(skews: jax.Array, correlations: Array) -> tuple[Array, Array]:
    """The corners of the Gauss rules in standard deviations, and the share of each."""
    axes, upper = skews.shape[1], upper_node(skews)[None]
    is_upper = np.array(list(itertools.product([False, True], repeat=axes)))[:, None]
    labels = jnp.where(is_upper, upper, -1 / upper)
    shares = jnp.prod(1 / (1 + labels**2), -1)
    if axes == 1:
        return labels, shares
    first, second = np.triu_indices(axes, 1)
    tilt = jnp.sum(correlations[None] * labels[..., first] * labels[..., second], -1)
    # A correlation is kept as far as no share turns negative.
    return labels, shares * (1 + tilt / jnp.maximum(1, -tilt.min(0, keepdims=True)))
