"""What a model expects of each kind of data."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from spmjax._inference.likelihoods import Likelihood
from spmjax._language.context import Context
from spmjax._language.evaluation import call, shaped
from spmjax._language.parameters import Params, float_dtype
from spmjax._numerics.arrays import larger, midpoints, product, pytree, ratio, static


@pytree
class Observation:
    """Data bound to a model. A setting is an array, or a function wrapped as a pytree.

    Attributes:
        values: What was observed, with a leading axis of samples.
        rows: Each sample's index among the solved times; None for the stable distribution.
        noise: The setting of the likelihood's noise.
        effort: The setting of what is observed for each unit in the model.
    """

    values: Any
    rows: Any
    noise: Any
    effort: Any
    _: KW_ONLY
    likelihood: Likelihood = static()

    def expected(self, source: Any, params: Params, times: Any) -> jax.Array:
        """The expected values, flattened, and then the noise.

        Args:
            source: The solution at all of `times`, or the stable distribution.
            params: The parameters.
            times: The times that were solved for.
        """
        dtype = float_dtype(params)
        times = jnp.zeros(len(self.values)) if self.rows is None else jnp.asarray(times)[self.rows]
        at = lambda t: Context(params, t.astype(dtype), {}, {})
        mean = jax.vmap(lambda t, found: self._seen(found, at(t)))(times, self._found(source))
        if self.likelihood.relative:
            mean = ratio(mean, mean.sum(-1, keepdims=True)) * self.values.sum(-1, keepdims=True)
        else:
            effort = self.effort
            if callable(effort):
                effort = jax.vmap(lambda t: _setting(self.effort, None, at(t), "effort"))(times)
            mean = (mean.T * jnp.broadcast_to(effort, mean.T.shape)).T
        noise = _setting(self.noise, None, at(times[0]), "noise")
        return jnp.append(mean, noise).astype(dtype)

    def split(self, expected: Any) -> tuple[Any, Any]:
        """The expected values in the shape of the observed ones, and the noise."""
        return expected[:-1].reshape(self.values.shape), expected[-1]

    def read_settings(self, c: Context) -> None:
        """Calls each function among the settings, so that `c` learns what they read."""
        _setting(self.noise, None, c, "noise")
        if callable(self.effort):
            _setting(self.effort, None, c, "effort")

    def _found(self, source: Any) -> jax.Array:
        """What the model holds at each sample."""
        raise NotImplementedError

    def _seen(self, found: jax.Array, c: Context) -> jax.Array:
        """What sampling makes of that, for one sample."""
        return found


@jax.tree_util.register_static
@dataclass(frozen=True)
class Caption:
    """What pictures write beside the data. All are equal, so that none causes a compilation."""

    unit: str | None = field(compare=False)
    labels: tuple[str, ...] = field(compare=False)


@pytree
class Binned(Observation):
    """Histograms. With selectivity or error, the model is read on the finer bins `slices`."""

    edges: Any
    slices: Any
    selectivity: Any
    error: Any
    caption: Caption
    population: str = static()
    axis: str = static()

    def read_settings(self, c: Context) -> None:
        super().read_settings(c)
        if self.slices is not None:
            self._seen(jnp.zeros(len(self.slices) - 1), c)

    def _found(self, source: Any) -> jax.Array:
        edges = self.edges if self.slices is None else self.slices
        counts = source.counts(self.population, edges, self.axis)
        counts = jnp.where(counts < 0, 0, counts)
        if self.rows is None:
            return jnp.broadcast_to(counts, (len(self.values), len(counts)))
        return counts[self.rows]

    def _seen(self, found: jax.Array, c: Context) -> jax.Array:
        if self.slices is None:
            return found
        x = jnp.asarray(midpoints(self.slices))
        if self.selectivity is not None:
            found = found * _setting(self.selectivity, x, c, "selectivity")
        distance = self.edges[:, None] - x[None]
        below = (distance > 0).astype(found.dtype)
        if self.error is not None:
            error = larger(
                _setting(self.error, x, c, "error") + 0 * x, 1e-6 * jnp.diff(self.slices)
            )
            finite = jnp.isfinite(distance)
            below = jnp.where(finite, ndtr(jnp.where(finite, distance, 0) / error[None]), below)
        return product(jnp.diff(below, axis=0), found)


@pytree
class Measured(Observation):
    """A series of a total, an integral or an environment variable."""

    name: str = static()

    def _found(self, source: Any) -> jax.Array:
        series = source.integrals | source.env
        return (series[self.name] if self.name in series else source.total(self.name))[self.rows]


@pytree
class Growing(Observation):
    """The population's rate of exponential growth."""

    def _found(self, source: Any) -> jax.Array:
        return jnp.reshape(source.growth_rate, 1)


def _setting(setting: Any, x: Any, c: Context, label: str) -> Any:
    label, where = f"{label} of the data", None if x is None else (x,)
    value = call(setting, where, c, label)
    return shaped(value, () if x is None else x.shape, label, np.dtype(jnp.result_type(float)))
