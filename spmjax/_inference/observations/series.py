"""What a model expects of single numbers: a series in time, or the rate of population growth."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.stable_distribution import StableDistribution
from spmjax._data.series import GrowthRate, Series
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import FOR_SERIES
from spmjax._inference.observations.base import Observation, Solves
from spmjax._inference.observations.binding import Binder, named_likelihood
from spmjax._inference.observations.columns import Columns, picked_columns
from spmjax._inference.observations.flows import bind_flow, named_flows
from spmjax._language.dependencies import dependencies
from spmjax._language.model import without_kernels
from spmjax._numerics.arrays import pytree, static
from spmjax._results.entries import integral_classes, numbered, split_entry, where_labelled
from spmjax._results.solution import Solution


def bind(data: Series, binder: Binder) -> Observation:
    model, likelihood = binder.model, named_likelihood(data.likelihood, FOR_SERIES)
    known = [*model.populations, *without_kernels(model, model.integrals), *model.environment]
    name, label = split_entry(data.name, [*known, *named_flows(model)])
    of_flow = data.weight is not None or data.period is not None or name not in known
    if of_flow and name not in named_flows(model):
        if name in known:
            raise ModelError(f"weight and period are for a flow, and {name!r} is none.")
        hint = unknown_name("quantity", name, [*known, *named_flows(model)])
        raise ModelError(f"Series: {hint} A flow, such as a Removal, gets its name from name=.")
    # An integral may share its population's name if it is that population's total.
    integral = model.integrals.get(name)
    is_total = integral is not None and integral.population == name and np.all(integral.weight == 1)
    if not of_flow and known.count(name) > 1 + is_total:
        raise ModelError(f"The model has two things called {name!r}. Rename one.")
    used = ~np.isnan(data.values)
    values, least = data.values[used], np.nanmin(data.values)
    if (likelihood.counts and least < 0) or (data.likelihood == "lognormal" and least <= 0):
        raise ValueError(
            f"{data.name!r} has the value {least:g}, which the {data.likelihood} "
            "likelihood rules out. Use likelihood='normal', or NaN for a missing value."
        )
    scatter = binder.scatter(data, values, used, likelihood, name)
    if of_flow:
        return bind_flow(data, binder, used, scatter)
    if name in model.environment:
        if data.where or data.by:
            raise ModelError(
                f"{name!r} has no classes. Name one of its entries, as in '{name}[0]'."
            )
        fields = picked_columns(data, data.name, numbered(data.values.shape[1:]), {})
        return ObservedEnvironment.of(data, values, used, variable=name, **fields, **scatter)
    population = model.populations.get(name)
    axes = population.classes if population else integral_classes(model).get(name, {})
    if not population and (missing := (data.where or {}).keys() - axes.keys()):
        raise ModelError(f"The Series of {name!r}: that Integral is not by {missing.pop()!r}.")
    where = {**(data.where or {}), **(where_labelled(name, label, axes) if label else {})}
    return ObservedSeries.of(
        data, values, used, **picked_columns(data, name, axes, where), **scatter
    )


@pytree
class ObservedSeries(Columns):
    """A series of a total or an integral."""

    def whole(self, solution: Solution) -> jax.Array:
        if population := solution.model.populations.get(self.name):
            return solution.total(self.name, by=tuple(population.classes) or None)
        return solution.integrals[self.name]

    def _mean(self, run: Solves) -> jax.Array:
        assert run.solution is not None
        return self.modelled(run.solution)[self.rows, self.column]


@pytree
class ObservedEnvironment(ObservedSeries):
    """A series of an environment variable, or of one of its entries."""

    variable: str = static()

    def check(self, run: Solves) -> None:
        start = jax.eval_shape(lambda: run.system.start(0.0)[0])
        self._entry(start[self.variable].shape)

    def whole(self, solution: Solution) -> jax.Array:
        values = solution.env[self.variable]
        return values[..., *self._entry(values.shape[jnp.ndim(solution.status) + 1 :])]

    def _entry(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Which entry was measured, if only one was. The parameters may set the `shape`."""
        name, label = split_entry(self.name, [self.variable])
        where = where_labelled(name, label, numbered(shape)) if label else {}
        entry = [k for k, n in zip(where.values(), shape, strict=False) if k in range(n)]
        columns = self.places.shape[:-1]
        if len(entry) < len(where):
            raise ModelError(f"There is no {self.name}: {name!r} has the shape {shape}.")
        if shape[len(entry) :] != columns and not self.places.size == np.prod(shape) == 1:
            raise ModelError(
                f"{name!r} has the shape {shape}, but its Series has {columns or 'one value'} for "
                f"each time. Give a column for each entry, or name one, as in '{name}[0]'."
            )
        return tuple(map(int, entry))


def bind_growth_rate(data: GrowthRate, binder: Binder) -> ObservedGrowthRate:
    value, error = np.array([data.value], float), np.array(data.error, float)
    return ObservedGrowthRate.of(data, value, likelihood=FOR_SERIES["normal"], noise=error)


@pytree
class ObservedGrowthRate(Observation):
    """The population's rate of exponential growth."""

    def check(self, run: Solves) -> None:
        if feedbacks := dependencies(run.model, run.params).feedbacks:
            raise ModelError(
                f"A model whose rates read {feedbacks} has no constant growth rate to compare "
                "with a GrowthRate. Fit the totals as a Series."
            )

    def _mean(self, run: Solves) -> jax.Array:
        assert isinstance(run.stable, StableDistribution)
        return jnp.reshape(run.stable.growth_rate, 1)
