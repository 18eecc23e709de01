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
from spmjax._inference.observations.flows import bind_flow, named_flows
from spmjax._language.dependencies import dependencies
from spmjax._language.model import without_kernels
from spmjax._numerics.arrays import pytree, static


def bind(data: Series, binder: Binder) -> Observation:
    model, likelihood = binder.model, named_likelihood(data.likelihood, FOR_SERIES)
    known = [*model.populations, *without_kernels(model, model.integrals), *model.environment]
    of_flow = data.weight is not None or data.period is not None or data.name not in known
    if of_flow and data.name not in named_flows(model):
        if data.name in known:
            raise ModelError(f"weight and period are for a flow, and {data.name!r} is none.")
        hint = unknown_name("quantity", data.name, [*known, *named_flows(model)])
        raise ModelError(f"Series: {hint} A flow, such as a Removal, gets its name from name=.")
    # An integral may share its population's name if it is that population's total.
    integral = model.integrals.get(data.name)
    is_total = integral is not None and (integral.population, integral.weight) == (data.name, 1)
    if not of_flow and known.count(data.name) > 1 + is_total:
        raise ModelError(f"The model has two things called {data.name!r}. Rename one.")
    used = ~np.isnan(data.values)
    values, least = data.values[used], np.nanmin(data.values)
    if (likelihood.counts and least < 0) or (data.likelihood == "lognormal" and least <= 0):
        raise ValueError(
            f"{data.name!r} has the value {least:g}, which the {data.likelihood} "
            "likelihood rules out. Use likelihood='normal', or NaN for a missing value."
        )
    scatter = binder.scatter(data, values, used, likelihood, data.name)
    if of_flow:
        return bind_flow(data, binder, used, scatter)
    return ObservedSeries.of(data, values, used, name=data.name, **scatter)


@pytree
class ObservedSeries(Observation):
    """A series of a total, an integral or an environment variable."""

    name: str = static()

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        return {"kind": "series", "name": self.name}

    def _mean(self, run: Solves) -> jax.Array:
        assert run.solution is not None
        series = run.solution.integrals | run.solution.env
        values = series[self.name] if self.name in series else run.solution.total(self.name)
        return values[self.rows]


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
