"""What a model expects of counts in bins.

With a selectivity, a flow or errors, the model is read in slices much narrower than the bins. Each
slice is weighted by the rate of the flow and by selectivity, and then shared among the bins as
errors of measurement would share it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from spmjax._data.histograms import Histograms
from spmjax._errors import ModelError
from spmjax._inference.likelihoods import split
from spmjax._inference.observations.base import Observation, Option, Solves, Source, option
from spmjax._language.axes import as_written
from spmjax._language.context import Context
from spmjax._language.discontinuities.on_axes import locate_jumps
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Model, Population
from spmjax._language.system import Periodic, Values
from spmjax._numerics.arrays import Array, larger, mesh, midpoints, product, pytree, static
from spmjax._numerics.decay import capped
from spmjax._results.distribution import Distribution


@pytree
class ObservedHistograms(Observation):
    """Its values have one axis of bins. Those of a joint table are flattened.

    Attributes:
        edges: For each measured axis.
        slices: For each population, the edges of the slices along each continuous axis, or None for
            one that is summed over. It is None as a whole where the bins can be read directly.
        classes: For each population, a row for each combination of classes that was sampled.
        size_slices: With a key, the edges of the slices of the size that it gives.
        error: For each measured axis.
        axes: The measured axes.
        flow: The position among the model's flows of the one whose individuals are counted.
        size_range: The ends of `size_slices`, within which the selectivity's jumps are sought.
    """

    source: Source[Histograms]
    edges: tuple[np.ndarray, ...]
    slices: tuple[tuple[np.ndarray | None, ...], ...] | None
    classes: tuple[np.ndarray, ...]
    size_slices: np.ndarray | None
    selectivity: Option | None
    error: tuple[Option | None, ...]
    key: Callable[..., Array] | None
    populations: tuple[str, ...] = static()
    axes: tuple[str, ...] = static()
    flow: int | None = static()
    size_range: tuple[float, float] = static()

    @property
    def table_shape(self) -> tuple[int, ...]:
        return (len(self.values), *(len(each) - 1 for each in self.edges))

    @property
    def occasions(self) -> np.ndarray:
        """For each sample, a number that it shares with those of the same time."""
        return np.zeros(len(self.values), int) if self.rows is None else self.rows

    def margins(self, values: np.ndarray) -> list[np.ndarray]:
        """Something in the shape of `values`, summed by sample and bin along each measured axis."""
        table = values.reshape(self.table_shape)
        return [table] if table.ndim == 2 else [table.sum(2), table.sum(1)]

    def precedes_pulse(self, model: Model) -> bool:
        # A result at a pulse's time shows those who are left, and not those who were caught.
        return self.flow is not None and model.records[self.flow].is_pulse

    def check(self, run: Solves) -> None:
        """Refuses a catch that is dated when its pulse does not act."""
        if self.flow is None or run.times is None or not self.precedes_pulse(run.model):
            return
        data, pulses = self.source.data, run.system.pulse_times(run.model.records[self.flow])
        if isinstance(pulses, Periodic):
            period, first = map(float, pulses)
            pulses = first + period * np.maximum(np.round((data.times - first) / period), 0)
        pulses = np.asarray(pulses, float)
        rounding = 4 * np.finfo(run.system.dtype).eps * abs(pulses).max()
        for time in data.times:
            nearest = pulses[np.argmin(np.abs(pulses - time))]
            if abs(nearest - time) > 1e-8 * (data.times[-1] - run.times[0]) + rounding:
                raise ModelError(
                    f"The pulse {data.flow!r} does not act at t = {time:.12g}, when it was sampled."
                    f" Its nearest time is {nearest:.12g}. Give the histograms the times of the"
                    " pulse."
                )

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        mean, noise = split(expected, self.values.shape)
        variance = np.asarray(self.likelihood.variance(self.values, mean, noise))
        observed, mean, variance = (self.margins(v)[0] for v in (self.values, mean, variance))
        return {
            "kind": "histograms",
            "name": self.axes[0],
            "observed": observed,
            "expected": mean,
            "residuals": (observed - mean) / np.sqrt(variance),
            "edges": self.edges[0],
            "unit": self.source.data.unit,
            "labels": self.source.data.labels,
        }

    def read_options(self, run: Solves, c: Context) -> list[object]:
        values, point = super().read_options(run, c), jnp.ones(3)
        for name in self.populations:
            population = run.model.populations[name] if self.key is None else None
            axes = population.axes if population else self.axes
            values.append(self._selected(mesh([point] * len(axes)), population, c))
        for error in self.error:
            if error is not None:
                values.append(option(error, (point,), c, "error"))
        if self.key is not None:
            values.append(self._shares_below(point, point, c))
        return values

    def _mean(self, run: Solves) -> jax.Array:
        times, source = self.sample_times(run), run.stable if self.rows is None else run.solution
        assert source is not None
        state = getattr(source, "env", {}), source._distributions
        if self.rows is None:
            return jnp.broadcast_to(self._sample(run, times[0], *state), self.values.shape)
        state = jax.tree.map(lambda leaf: leaf[self.rows], state)
        return jax.vmap(functools.partial(self._sample, run))(times, *state)

    def _sample(
        self, run: Solves, t: jax.Array, env: Values, distributions: dict[str, Distribution]
    ) -> jax.Array:
        """The flattened table at one time."""
        system, table = run.system, jnp.zeros(self.table_shape[1:], run.system.dtype)

        def weight(population: Population, x: Coordinates) -> Array:
            """The relative chance that an individual at `x` is counted."""
            c = run.context(t)
            chance = self._selected(x, population, c) if self.key is None else jnp.ones(())
            if self.flow is None:
                return chance
            samples = {name: each.sample() for name, each in distributions.items()}
            c = system.context(c.t, env, system.sample_integrals(c.t, env, samples))
            return chance * capped(system.rate(run.model.records[self.flow], x, c))

        def part(index: int, name: str, classes: Array) -> jax.Array:
            population, distribution = run.model.populations[name], distributions[name]
            count = functools.partial(_counts, population, distribution, classes)
            if self.slices is not None:
                own = functools.partial(weight, population)
                return self._from_slices(run, t, name, self.slices[index], classes, count, own)
            bins = dict(zip(self.axes, self.edges, strict=True))
            counts = count([bins.get(axis) for axis in population.continuous])
            axes = [axis for axis in population.continuous if axis in bins]
            return self._measured_only(counts, [*axes, *population.classes])

        # One class at a time, since a selectivity may jump at another size in each.
        for index, (name, rows) in enumerate(zip(self.populations, self.classes, strict=True)):
            own = functools.partial(part, index, name)
            table += jax.vmap(own)(rows).sum(0) if rows.size else own(rows[0])
        return table.ravel()

    def _from_slices(
        self,
        run: Solves,
        t: jax.Array,
        name: str,
        slices: Sequence[Array | None],
        classes: Array,
        count: Callable[[Sequence[Array | None]], jax.Array],
        weight: Callable[[Coordinates], Array],
    ) -> jax.Array:
        """The part of the table that one combination of `classes` of a population makes."""
        c, dtype, population = run.context(t), run.system.dtype, run.model.populations[name]
        weighted = self.flow is not None or (self.selectivity is not None and self.key is None)
        if weighted and slices:
            within = lambda x: weight((*x, *classes))
            slices = _cut_at_jumps(slices, list(population.continuous.values()), within, dtype)
        counts = count(slices)
        slices = [*slices, *(k + jnp.array([-0.5, 0.5], dtype) for k in classes)]
        if weighted:
            counts *= weight(mesh([midpoints(each) for each in slices]))
        pairs = zip(population.bounds, slices, strict=True)
        by_axis = {axis: edges for axis, edges in pairs if edges is not None}
        counts = self._measured_only(counts, list(by_axis))
        measured = [by_axis[axis] for axis in self.axes]
        if self.key is not None:
            chance = lambda y: self._selected(y, None, c)
            [sizes] = _cut_at_jumps((self.size_slices,), [self.size_range], chance, dtype)
            shares = jnp.diff(self._shares_below(sizes, midpoints(measured[0]), c), axis=0)
            counts = product(shares, counts) * chance((midpoints(sizes),))
            measured = [sizes]
        for k, (edges, own, error) in enumerate(zip(self.edges, measured, self.error, strict=True)):
            binned = product(_binning(edges, own, error, c), jnp.moveaxis(counts, k, 0))
            counts = jnp.moveaxis(binned, 0, k)
        return larger(counts, 0)

    def _measured_only(self, counts: jax.Array, axes: list[str]) -> jax.Array:
        """Counts along `axes`, summed over those that were not measured and in the data's order."""
        order = [axes.index(axis) for axis in self.axes]
        return jnp.einsum(counts, list(range(len(axes))), order)

    def _selected(self, x: Coordinates, population: Population | None, c: Context) -> Array:
        """The selectivity at the states of a population, or else at the sizes of a key."""
        if self.selectivity is None:
            return jnp.ones(())
        axes = list(population.axes if population else self.axes)
        x = as_written(population, x) if population else x
        try:
            return option(self.selectivity, x, c, "selectivity")
        except ModelError:
            if len(x) == 1 or len(self.axes) > 1:
                raise
        # It cannot take a tuple, so it is written for the measured axis alone.
        return option(self.selectivity, (x[axes.index(self.axes[0])],), c, "selectivity")

    def _shares_below(self, sizes: Array, x: Array, c: Context) -> jax.Array:
        """By the key, the share of those at each `x` (columns) below each size (rows)."""
        assert self.key is not None
        key, y = self.key, jnp.asarray(sizes)[:, None]
        below = option(lambda pair, c: key(*pair, c), (y, jnp.asarray(x)[None]), c, "key")
        return jnp.broadcast_to(below, (len(sizes), len(x)))


def _counts(
    population: Population,
    distribution: Distribution,
    classes: Array,
    edges: Sequence[Array | None],
) -> jax.Array:
    """Those of some `classes` in bins of the continuous axes. Each class keeps a dimension."""
    bins = [None if each is None else jnp.asarray(each) for each in edges]
    counts = distribution.counts([*bins, *(np.arange(n + 1) - 0.5 for n in population.class_shape)])
    counts = counts[..., *classes, *(None for _ in classes)]
    return jnp.where(counts < 0, 0, counts)


def _cut_at_jumps(
    slices: Sequence[Array | None],
    bounds: list[tuple[float, float]],
    weight: Callable[[Coordinates], Array],
    dtype: np.dtype,
) -> list[jax.Array]:
    """`slices` with a further edge wherever `weight` jumps, which moves with the parameters.

    Without it, a knife-edge selectivity would have a derivative of zero in its position.
    """
    cut = []
    for given, found in zip(slices, locate_jumps(weight, bounds, dtype), strict=True):
        edges = jnp.asarray(given, dtype)
        if jumps := [*found.fixed, *found.moving]:
            # A jump exactly on an edge would leave a slice that is on neither side of it.
            nudge = 16 * np.finfo(dtype).eps * (jnp.abs(edges[1:-1]) + jnp.diff(edges)[1:])
            points = jnp.clip(jnp.array(jumps, dtype), edges[0], edges[-1])
            edges = jnp.sort(jnp.concatenate([edges[:1], edges[1:-1] + nudge, edges[-1:], points]))
        cut.append(edges)
    return cut


def _binning(edges: Array, slices: Array, error: Option | None, c: Context) -> jax.Array:
    """The share of each slice (columns) that is recorded in each bin (rows)."""
    x = jnp.asarray(midpoints(slices))
    distance = edges[:, None] - x[None]
    below = (distance > 0).astype(x.dtype)
    if error is not None:
        least = 1e-6 * (slices[-1] - slices[0]) / len(x)
        sd = larger(option(error, (x,), c, "error") + 0 * x, least)
        finite = jnp.isfinite(distance)
        below = jnp.where(finite, ndtr(jnp.where(finite, distance, 0) / sd[None]), below)
    return jnp.diff(below, axis=0)
