"""Cohorts as a distribution that users can query."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.system import Sample
from spmjax._numerics.arrays import Array, along, larger, namespace, pytree, smaller, static
from spmjax._results.distribution import ShownInBins
from spmjax._schemes.cohort.cohorts import LinearDensity, Pairs, PerCohort, label_at

# The bins in which a density is reported, for one axis and for more: enough for a smooth plot.
_BINS = 200, 40
# An axis whose ends differ by more than this factor is shown in bins of equal ratio.
_WIDE = 1e3


@pytree
class CohortDistribution(ShownInBins):
    """`labels` is the range of each cohort within the bounds, and `points` its quadrature.

    All arrays have the dimensions of the classes first. `bounds` are those of the continuous axes,
    and `mixed` the positions of the discrete ones whose classes have their cohorts in common.
    """

    x: tuple[Pairs, ...]
    numbers: Pairs
    labels: tuple[PerCohort, PerCohort]
    points: Sample
    bounds: tuple[tuple[float, float], ...] = static()
    mixed: tuple[int, ...] = static(default=())

    def sample(self) -> Sample:
        (x, numbers), shape = self.points, self.numbers.shape[:-2]
        every = (np.arange(count, dtype=numbers.dtype) for count in shape)
        return (*x, *(along(each, k, numbers.ndim) for k, each in enumerate(every))), numbers

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        count = len(self.x)
        if self.numbers.ndim == 2:
            return self._in_one_class(edges)
        rest = [*edges[:count], *edges[count + 1 :]]
        each = jax.vmap(lambda one: one.counts(rest))(self)
        if (bins := edges[count] if len(edges) > count else None) is None:
            return each.sum(0)
        place = sum(given is not None for given in edges[:count])
        classes = np.arange(len(each) + 1) - 0.5
        if namespace(bins) is not np or not np.array_equal(bins, classes):
            inside = (bins[:-1, None] <= classes[None, 1:] - 0.5) & (
                classes[None, 1:] - 0.5 < bins[1:, None]
            )
            each = jnp.tensordot(inside.astype(each.dtype), each, 1, precision="highest")
        return jnp.moveaxis(each, 0, place)

    def _in_one_class(self, edges: Sequence[Array | None]) -> jax.Array:
        spread, (low, high) = LinearDensity(self.numbers), self.labels
        for x, bins, (lower, upper) in zip(self.x, edges, self.bounds, strict=True):
            if bins is None:
                continue
            # A cohort's estimated end may poke through a bound that nobody can cross.
            bins = jnp.where(bins <= lower, -np.inf, jnp.where(bins >= upper, np.inf, bins))
            middle, slope = spread.line(x)
            labels = label_at(middle[None], slope[None], bins.astype(x.dtype)[:, None])
            low = larger(smaller(labels[:-1], labels[1:]), low[..., None, :])
            high = smaller(larger(labels[:-1], labels[1:]), high[..., None, :])
        return spread.between(low, larger(low, high)).sum(-1)

    def shown_edges(self) -> list[Array]:
        """Bins between the bounds; on an unbounded side, as far as individuals reach."""
        points, numbers = jax.lax.stop_gradient(self.points)
        # A far tail with next to nobody in it must not stretch the bins.
        occupied = numbers >= 1e-7 * numbers.max()
        steps = np.linspace(0, 1, _BINS[len(self.x) > 1] + 1, dtype=self.numbers.dtype)
        edges = []
        for x, (lower, upper) in zip(points, self.bounds, strict=True):
            least, most = (
                pick(jnp.where(occupied, x, np.nan)) for pick in (jnp.nanmin, jnp.nanmax)
            )
            margin = 0.05 * (most - least) + 1e-4 * jnp.abs(most)
            margin = jnp.where(margin > 0, margin, 1)  # With everyone at 0 there is no scale.
            start = lower if math.isfinite(lower) else least - margin
            stop = upper if math.isfinite(upper) else most + margin
            even = start * (1 - steps) + stop * steps
            if lower > 0:
                geometric = start ** (1 - steps) * stop**steps
                even = namespace(stop).where(stop > _WIDE * start, geometric, even)
            edges.append(even)
        return edges
