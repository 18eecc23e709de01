"""What a model expects of single numbers: a series in time, or the rate of population growth."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._analysis.demography.stable_distribution import StableDistribution
from spmjax._inference.observations.base import Observation, Solves
from spmjax._numerics.arrays import pytree, static


@pytree
class ObservedSeries(Observation):
    """A series of a total, an integral or an environment variable."""

    name: str = static()

    def _mean(self, run: Solves) -> jax.Array:
        assert run.solution is not None
        series = run.solution.integrals | run.solution.env
        values = series[self.name] if self.name in series else run.solution.total(self.name)
        return values[self.rows]


@pytree
class ObservedGrowthRate(Observation):
    """The population's rate of exponential growth."""

    def _mean(self, run: Solves) -> jax.Array:
        assert isinstance(run.stable, StableDistribution)
        return jnp.reshape(run.stable.growth_rate, 1)
