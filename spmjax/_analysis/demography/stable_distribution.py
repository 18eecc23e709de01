"""The stable distribution."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.base import Abundance, Demography, Estimate, is_fed
from spmjax._analysis.choice import compiled_to_suit
from spmjax._analysis.demography.growth import Mode, leading
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.each_class import labelled, whole_group
from spmjax._analysis.failures import Populations, shown_error
from spmjax._analysis.periodic.period import acts_at_zero
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Every, Rate
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import along, pytree, static
from spmjax._results.by_class import By, Where
from spmjax._results.distribution import Distribution
from spmjax._results.status import blanked
from spmjax._schemes.base import Scheme
from spmjax._solving.start import pulse_labels


@pytree
class StableDistribution(Populations):
    """The shape that a population keeps while it grows exponentially, with a total of 1.

    Attributes:
        growth_rate: The rate of that growth; 0 for a population that lives on an `Inflow`.
        status: The `Status` bits that were raised.
        env: The environment variables that were held.
        error: The estimate of the relative error that the resolution leaves; NaN if none was made.
        scheme: The resolution that was used. Pass it as `scheme` to get the same under `jit`.
    """

    growth_rate: jax.Array
    status: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    _valued: dict[str, jax.Array]
    model: Model = static()
    env: dict[str, jax.Array] = dataclasses.field(default_factory=dict)
    error: jax.Array | float = float("nan")
    scheme: Resolution | None = static(default=None)
    _fired: dict[str, jax.Array] = dataclasses.field(default_factory=dict)
    _subject = "stable distribution"

    def reproductive_value(
        self, pop: str | None = None, *, by: By = None, where: Where = None
    ) -> jax.Array:
        """What an individual at each of `centres(pop)` adds to the far future, in newborns.

        It is NaN where nobody lives. In a model without births its average is 1. Classes are
        averaged, unless `by` keeps them apart or `where` picks some.
        """
        weighted = {
            name: dataclasses.replace(each, numbers=self._valued[name])  # type: ignore[type-var]
            for name, each in self._distributions.items()
        }
        valued = dataclasses.replace(self, _distributions=weighted).density(pop, by=by, where=where)
        density = self.density(pop, by=by, where=where)
        return jnp.where(density > 0, valued / jnp.where(density > 0, density, 1), jnp.nan)

    def _scalars(self) -> Values:
        return {"growth_rate": self.growth_rate}


@identifying
def stable_distribution(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    period: Rate | None = None,
    rtol: float = TOLERANCE,
) -> StableDistribution:
    """The distribution that a population settles on, normalised.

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
        where: As for `growth_rate`.
        period: As for `growth_rate`. The distribution is then that at the times 0, `period` and so
            on, just after any pulse of that instant.
        rtol: The relative error to reach. There is a warning if the estimate stays above it.

    Example:
        >>> import spmjax as spm
        >>> cells = spm.Population({"size": (0, 12)}, growth=1)
        >>> model = spm.Model({"cells": cells}, [spm.Division("cells", rate=1)])
        >>> round(float(spm.stable_distribution(model, {}).mean()), 3)
        1.0
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where)
    if not problem.is_brief and not any(map(is_fed, problem.parts)):
        problem.breeding("stable distribution")  # On grids, failing would take minutes.
    return problem.solved(_stable, rtol, "stable distribution")[0].value._announced()


@compiled_to_suit
def _stable(problem: LinearProblem) -> Estimate[StableDistribution]:
    modes, shapes, values = zip(*problem.each_group(_mode), strict=True)
    (rate, status, accuracy), leaders = leading(modes)
    status = accuracy.judged(status)
    shares = jnp.split(leaders, np.cumsum([len(mode.rate) for mode in modes])[:-1])
    abundances, valued = [], {}
    for rows, value, share in zip(shapes, values, shares, strict=True):
        if len(leaders) > 1:  # A group without a root has no shape to scale.
            rows, value = jax.tree.map(jnp.nan_to_num, (rows, value))
        abundances.append(whole_group(jax.vmap(Abundance.times)(rows, share)))
        for name, each in value.items():
            shape = abundances[-1].numbers[name].shape
            valued[name] = (along(share, 0, each.ndim) * each).reshape(shape)
    abundance = Abundance.together(abundances)
    factor = blanked(1 / abundance.total, status)
    valued = {name: factor * each for name, each in valued.items()}
    abundance = abundance.times(factor)
    env = problem.systems()[0].conditions[0]
    found = StableDistribution(
        blanked(rate, status),
        status,
        abundance.totals,
        abundance.distributions,
        valued,
        problem.model,
        {name: value for name, value in env.items() if name in problem.env},
        shown_error(accuracy, status, rate.dtype),
        problem.resolution,
        _fired(problem),
    )
    return Estimate(found, status, accuracy)


def _fired(problem: LinearProblem) -> dict[str, jax.Array]:
    """For each pulse, whether it has acted at time 0. A run from here must not repeat it."""
    system = System(problem.model, problem.params)
    return {
        label: acts_at_zero(system, flow)
        for label, flow in zip(pulse_labels(problem.model), system.pulses, strict=True)
        if problem.period is not None and not flow.variable and isinstance(flow.times, Every)
    }


def _mode(method: Demography, group: ResolvedSystem) -> tuple[Mode, Abundance, Values]:
    """With the shape, and that times reproductive value."""
    if not is_fed(group.model):
        growth = method.growth()
        return Mode.of(growth), labelled(group, growth.abundance), growth.valued()
    _, _, abundance, status, accuracy = method.steady()
    zero = jnp.zeros_like(abundance.total)
    return (
        Mode(zero, zero, status, accuracy),
        labelled(group, abundance),
        abundance.times(0).numbers,
    )
