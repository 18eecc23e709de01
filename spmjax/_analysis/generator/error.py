"""The error of a result on a grid: from a coarser grid, and from the rates between the centres.

Two grids that agree prove nothing if both miss the same peak, so each rate is also averaged over
many points in every cell. On an unbounded axis, whoever is near the end of the grid counts too.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import Accuracy, Profile, richardson_error
from spmjax._analysis.base import Abundance
from spmjax._analysis.generator.matrix import Generator
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Scalar, Vector, mesh, midpoints, ratio
from spmjax._results.distribution import Distribution
from spmjax._schemes.grid import Grid


def grid_accuracy(
    generators: Sequence[Generator], vectors: list[Vector], valued: Values | None, error: Scalar
) -> Accuracy:
    """The accuracy of a result on two grids. One grid, which the user chose, is not checked.

    Args:
        generators: The group on each grid.
        vectors: Its numbers there.
        valued: On the finest, those times reproductive value, if that is known.
        error: That of the rate or other number which was found with them.
    """
    known = [each.detached for each in generators]
    system, c, faults = known[-1].system, known[-1].context, known[0].faults()
    if len(known) == 1 or not any(each.continuous for each in system.model.populations.values()):
        return Accuracy.of(faults)
    vectors, valued = jax.lax.stop_gradient((vectors, valued))
    coarse, fine = (each.abundance(vector) for each, vector in zip(known, vectors, strict=True))
    shape_errors = [
        richardson_error(coarse.totals[k], v, 1e-6 * fine.total) for k, v in fine.totals.items()
    ]
    shape_errors += [
        richardson_error(coarse.integrals[k], v, _size(system, c, fine, k))
        for k, v in fine.integrals.items()
    ]
    errors, profiles, grids = [], {}, known[-1].operators.grids
    for name, population in system.model.populations.items():
        numbers, edges = fine.numbers[name], fine.distributions[name].edges
        if population.classes:
            cells = range(len(population.continuous))
            rough, exact = (each.numbers[name].sum(cells) for each in (coarse, fine))
            shape_errors.append(richardson_error(rough, exact, 1e-6 * fine.total))
        if not population.continuous:
            continue
        present = abs(fine.totals[name]) > 1e-9 * abs(fine.total)
        missed, misses = rates_between_centres(system, c, name, grids[name], numbers)
        errors.append(present * missed)
        for k, (axis, bounds) in enumerate(population.continuous.items()):
            others = tuple(j for j in range(numbers.ndim) if j != k)
            shares = lambda values, others=others: ratio(values.sum(others), values.sum())
            weighed = numbers if valued is None else valued[name]
            profile = Profile(
                jnp.asarray(edges[k]), *map(shares, (abs(numbers), abs(weighed), misses))
            )
            profiles[name, axis] = profile._replace(misses=profile.misses * (missed > 1e-4))
            errors.append(present * _near_open_ends(profile, bounds))
            before = coarse.distributions[name]
            if grids[name].axes[k].unit:
                error_in_shape = present * _error_in_moments(before, fine.distributions[name], k)
            else:
                error_in_shape = present * _shape_error(
                    before.edges[k], shares(before.numbers), edges[k], shares(numbers)
                )
            shape_errors.append(error_in_shape)
            # A distribution that is 5% off is so poor that no rate from it can be trusted.
            errors.append(jnp.where(error_in_shape > 0.05, error_in_shape, 0))
    detail, shape = (jnp.max(jnp.array(each, system.dtype)) for each in (errors, shape_errors))
    return Accuracy.of(faults, grid=error, detail=detail, shape=shape)._replace(profiles=profiles)


def _size(system: System, c: Context, fine: Abundance, name: str) -> jax.Array:
    """A scale for an integral whose weight changes sign, and which may therefore vanish."""
    x, numbers = fine.distributions[system.model.integrals[name].population].sample()
    return jnp.sum(abs(jnp.minimum(system.weight(name, x, c), 0) * numbers))


def rates_between_centres(
    system: System, c: Context, name: str, grid: Grid, numbers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The largest share of a rate's total that the centres miss, and how much in each cell."""
    # This many points along each axis of a cell cost less than one linear solve.
    count = {1: 32, 2: 4}[grid.continuous]
    edges, numbers = grid.edges[: grid.continuous], abs(numbers)
    places = ((np.arange(count) + 0.5) / count).astype(system.dtype)
    within = [(e[:-1, None] + (e[1:] - e[:-1])[:, None] * places[None]).ravel() for e in edges]
    within += [axis.centres for axis in grid.axes[grid.continuous :]]
    for k, line in enumerate(grid.axes):  # Nobody is between the states of a lattice.
        within[k] = jnp.repeat(line.centres, count) if line.unit else within[k]

    def rates(x: Coordinates) -> list[jax.Array]:
        found = system.vital_rates(name, x, c, pulses=True), system.weights(name, x, c)
        return [jnp.asarray(value) for each in found for value in each.values()]

    missed, misses = jnp.zeros((), system.dtype), jnp.zeros_like(numbers)
    for read, detail in zip(rates(grid.points), rates(mesh(within)), strict=True):
        if detail.ndim:
            sizes, classes = detail.shape[: len(edges)], detail.shape[len(edges) :]
            split = [n for size in sizes for n in (-(-size // count), min(size, count))]
            mean = detail.reshape(*split, *classes).mean(range(1, len(split), 2))
            centre = grid.averaged(lambda _, read=read: read)  # type: ignore[misc]
            usable = jnp.isfinite(mean) & jnp.isfinite(centre)
            gaps, amounts = (jnp.where(usable, numbers * each, 0) for each in (mean - centre, mean))
            gaps = ratio(gaps, jnp.sum(abs(amounts) + abs(gaps)))
            missed, misses = jnp.maximum(missed, abs(gaps.sum())), misses + abs(gaps)
    return missed, misses


def _near_open_ends(profile: Profile, bounds: tuple[float, float]) -> Scalar:
    """The share of individuals in the last fiftieth of the cells before an axis was cut off."""
    present, few = jnp.maximum(profile.numbers, profile.valued), len(profile.numbers) // 50
    return np.isinf(bounds[0]) * present[:few].sum() + np.isinf(bounds[1]) * present[-few:].sum()


def _error_in_moments(coarse: Distribution, fine: Distribution, axis: int) -> jax.Array:
    """For exact states, which have no shape within a cell."""
    before, after = (each.moments()[axis] for each in (coarse, fine))
    sizes = (jnp.stack([mean, abs(variance) ** 0.5]) for mean, variance in (before, after))
    return richardson_error(*map(jnp.nan_to_num, sizes))


def _shape_error(
    coarse_edges: jax.Array, coarse: jax.Array, fine_edges: jax.Array, fine: jax.Array
) -> jax.Array:
    """From how far the mean, the spread and the quantiles move, relative to the spread."""

    def moments(edges: jax.Array, shares: jax.Array) -> jax.Array:
        mean = jnp.sum(shares * midpoints(edges))
        return jnp.stack([mean, abs(jnp.sum(shares * (midpoints(edges) - mean) ** 2)) ** 0.5])

    before, after = moments(coarse_edges, coarse), moments(fine_edges, fine)
    below = jnp.interp(coarse_edges[1:], fine_edges[1:], jnp.cumsum(fine))
    apart = abs(jnp.cumsum(coarse) - below)
    apart = jnp.where(apart > 100 * jnp.finfo(apart.dtype).eps, apart, 0)
    moved = jnp.maximum(jnp.sum(apart * jnp.diff(coarse_edges)), jnp.max(abs(after - before)))
    # Where everyone gathers at one state, the distance to it is the only scale.
    distance = jnp.minimum(after[0] - fine_edges[0], abs(after[0]))
    scale = jnp.maximum(after[1], 0.3 * distance)
    # Richardson's estimate holds only once cells are narrower than that scale. Until then two grids
    # may agree by chance, and only the variance that a cell adds, width² / 12, is known.
    width = ratio(jnp.sum(abs(coarse) * jnp.diff(coarse_edges)), scale)
    return jnp.maximum(ratio(moved, 3 * scale), jnp.where(width > 1, width**2 / 12, 0))
