"""The stable distribution."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp

from spmjax._analysis.base import Conditions, Growth, Method, joined
from spmjax._analysis.demography.growth import leading
from spmjax._analysis.demography.problem import LinearProblem, checked_problem
from spmjax._analysis.failures import Populations
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._numerics.arrays import pytree, static
from spmjax._results.distribution import Distribution
from spmjax._results.status import blanked
from spmjax._schemes.base import Scheme
from spmjax._tracing import compiled


@pytree
class StableDistribution(Populations):
    """The shape that a population keeps while it grows exponentially, with a total of 1.

    Attributes:
        growth_rate: The rate of that growth; 0 for a population that lives on an `Inflow`.
        status: The `Status` bits that were raised.
    """

    growth_rate: jax.Array
    status: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    _worth: dict[str, jax.Array]
    model: Model = static()
    _subject = "stable distribution"

    def reproductive_value(self, pop: str | None = None) -> jax.Array:
        """What an individual at each of `centres(pop)` adds to the far future, in newborns.

        It is NaN where nobody lives. In a model without births its average is 1.
        """
        weighted = {
            name: dataclasses.replace(each, numbers=self._worth[name])  # type: ignore[type-var]
            for name, each in self._distributions.items()
        }
        worth, density = (
            dataclasses.replace(self, _distributions=weighted).density(pop),
            self.density(pop),
        )
        return jnp.where(density > 0, worth / jnp.where(density > 0, density, 1), jnp.nan)

    def _scalars(self) -> Values:
        return {"growth_rate": self.growth_rate}


def stable_distribution(
    model: Model,
    params: Params,
    scheme: Scheme | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> StableDistribution:
    """The distribution that a population in a constant environment settles on, normalised.

    It is found without time stepping, and works inside `jit`, `vmap` and `grad`. A population
    that an `Inflow` sustains gives its steady state. If it is not found, `ok` is False, its
    numbers are NaN, and outside `jit` there is a warning.

    Args:
        model: The model.
        params: Its parameters.
        scheme: A `FiniteVolume` grid. By default life histories are integrated if everyone
            enters at a point, and a fine grid is used otherwise.
        env: The values at which to hold the environment variables and integrals that rates read.
        pop: Keep only this population and those that exchange individuals with it. By default
            the fastest-growing such group is everyone, and equally fast ones share the total.

    Example:
        >>> import spmjax as spm
        >>> cells = spm.Population({"size": (0, 12)}, growth=1)
        >>> model = spm.Model({"cells": cells}, [spm.Division("cells", rate=1)])
        >>> round(float(spm.stable_distribution(model, {}).mean()), 3)
        1.0
    """
    return _stable(*checked_problem(model, params, env, scheme, pop))._announced()


@functools.partial(compiled, static=(0,))
def _stable(problem: LinearProblem, params: Params, env: Values) -> StableDistribution:
    methods, conditions = problem.bind(params, env)
    modes = [_mode(each, conditions) for each in methods]
    rate, leaders, status = leading(modes)
    abundances = [mode.abundance.times(leaders[k]) for k, mode in enumerate(modes)]
    if len(modes) > 1:  # A group without a root has no shape to scale.
        abundances = [jax.tree.map(jnp.nan_to_num, each) for each in abundances]
    abundance = joined(abundances)
    factor = blanked(1 / abundance.total, status)
    worth = {name: factor * each for mode in modes for name, each in mode.worth.items()}
    abundance = abundance.times(factor)
    return StableDistribution(
        blanked(rate, status),
        status,
        abundance.totals,
        abundance.distributions,
        worth,
        problem.model,
    )


def _mode(method: Method, conditions: Conditions) -> Growth:
    if not method.fed:
        return method.growth(conditions)
    _, _, abundance, status = method.steady(conditions)
    zero = jnp.zeros_like(abundance.total)
    return Growth(zero, zero, abundance, abundance.times(0).numbers, status)
