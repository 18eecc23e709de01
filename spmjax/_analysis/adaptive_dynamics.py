"""Adaptive dynamics: how a rare mutant fares in the environment that residents set.

The terms are those of Geritz, Kisdi, Meszéna and Metz (1998, Evolutionary Ecology 12, 35).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.demography.growth import growth_rate
from spmjax._analysis.demography.problem import OneOfEach
from spmjax._analysis.equilibrium.equations import EquilibriumProblem
from spmjax._analysis.equilibrium.solve import Equilibrium, find_equilibrium
from spmjax._analysis.failures import required
from spmjax._analysis.groups import groups, separate_axes
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError, SolverError
from spmjax._language.dependencies import dependencies
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, updated
from spmjax._numerics.newton import newton
from spmjax._progress import progress_bar
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import shown
from spmjax._schemes.base import Scheme
from spmjax._tracing import require_numbers


@dataclass(frozen=True, eq=False, repr=False)
class SingularStrategy(Report):
    """Trait values at which selection vanishes.

    Attributes:
        traits: The values by name.
        params: All the parameters there.
        equilibrium: That of the residents.
        curvature: The second derivatives of invasion fitness in the mutant's traits.
        jacobian: The derivatives of the selection gradient in the residents' traits.
    """

    traits: dict[str, float]
    params: Params
    equilibrium: Equilibrium
    curvature: np.ndarray
    jacobian: np.ndarray

    @property
    def uninvadable(self) -> bool:
        """Whether every nearby mutant declines."""
        return bool(np.all(np.linalg.eigvalsh(self.curvature) < 0))

    @property
    def attracting(self) -> bool:
        """Whether evolution leads here from nearby, however the traits covary."""
        return bool(np.all(np.linalg.eigvalsh(self.jacobian + self.jacobian.T) < 0))

    @property
    def kind(self) -> str:
        """One of "continuously stable", "branching point", "Garden of Eden" and "repeller"."""
        if self.attracting:
            return "continuously stable" if self.uninvadable else "branching point"
        return "Garden of Eden" if self.uninvadable else "repeller"

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {shown(value)}" for name, value in self.traits.items())
        return f"Singular strategy at {values}: {self.kind}"

    def _contents(self) -> Contents:
        contents, names = Contents(("trait",), kind=self.kind), list(self.traits)
        contents.coordinates(("trait",), trait=names).coordinates(("other",), other=names)
        contents.variables(("trait",), value=list(self.traits.values()))
        return contents.variables(
            ("trait", "other"), curvature=self.curvature, jacobian=self.jacobian
        )


@identifying
def invasion_fitness(
    model: Model,
    params: Params,
    mutant: Params,
    guess: Params | None = None,
    *,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The growth rate of a rare mutant among residents at their equilibrium, stable or not.

    It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: The residents' parameters.
        mutant: Those that differ in the mutant.
        guess: As for `equilibrium`.
        pop: The population that mutates, where the model has unconnected ones.
        where: The class that does, among classes that stay apart, as in `where={"species": 0}`.
        scheme: As for `equilibrium`.
        rtol: The relative error to reach, in the equilibrium and in the growth rate.

    Raises:
        SolverError: If the residents have no equilibrium, or the mutant no growth rate. Inside
            `jit` and `vmap` the result is NaN instead.
    """
    params = as_arrays(params)
    dependencies(model, params).require_read(flatten(mutant), "The mutant changes")
    return mutant_fitness(model, params, guess, pop, where, scheme, rtol)[0](mutant)


@identifying
def selection_gradient(
    model: Model,
    params: Params,
    traits: str | Sequence[str],
    guess: Params | None = None,
    *,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The slope of `invasion_fitness` in the mutant's traits, where they equal the residents'.

    `traits` names a parameter, or a list of them for an array of slopes. The other arguments are
    those of `invasion_fitness`.
    """
    params = as_arrays(params)
    names, values = checked_traits(model, params, traits)
    fitness = mutant_fitness(model, params, guess, pop, where, scheme, rtol)[0]
    slopes = jax.jacfwd(lambda values: fitness(named(names, values)))(values)
    return slopes[0] if isinstance(traits, str) else slopes


@identifying
def singular_strategy(
    model: Model,
    params: Params,
    traits: str | Sequence[str],
    guess: Params | None = None,
    *,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> SingularStrategy:
    """Where the `selection_gradient` vanishes, by Newton's method from the values in `params`.

    The arguments are those of `selection_gradient`. It runs on the host, outside `jit`.

    Raises:
        SolverError: If none is found.
    """
    params = as_arrays(params)
    require_numbers(params, "singular_strategy")
    names, start = checked_traits(model, params, traits)
    values = np.asarray(start)
    scale, tolerance = np.where(values == 0, 1, abs(values)), np.finfo(values.dtype).eps ** 0.5

    def step(values: np.ndarray, last: SingularStrategy | None) -> tuple:
        """Each search for the residents' equilibrium starts from the last one."""
        near, resolution = guess, scheme
        if last is not None:
            totals = {k: v for k, v in (guess or {}).items() if k in model.populations}
            near = last.equilibrium.env | last.equilibrium.integrals | totals
            resolution = last.equilibrium.scheme

        def slopes(resident: jax.Array, mutant: jax.Array) -> tuple[jax.Array, tuple]:
            here = updated(params, named(names, resident))
            fitness, residents, _ = mutant_fitness(model, here, near, pop, where, resolution, rtol)
            gradient = jax.jacfwd(lambda values: fitness(named(names, values)))(mutant)
            return gradient, (gradient, residents)

        bar.update()
        try:
            found = jax.jacfwd(slopes, (0, 1), has_aux=True)(values, values)
        except SolverError:
            if last is None:
                raise
            return values, np.inf, last
        (mixed, curvature), (gradient, residents) = found
        jacobian, reach = np.asarray(mixed + curvature), np.maximum(abs(values), scale) / 2
        if not np.all(np.isfinite(jacobian)) or np.linalg.det(jacobian) == 0:
            return values, np.nan, last
        change = np.linalg.solve(jacobian, gradient)
        size = np.max(abs(change) / reach)
        values = values - change / max(1, size)
        strategy = named(names, values.tolist())
        there = strategy, updated(params, strategy), residents, np.asarray(curvature), jacobian
        return values, size, SingularStrategy(*there)

    # A step changes a trait by at most half, so 60 cross some ten decades.
    with progress_bar(0, "steps", None) as bar:
        root = newton(step, values, None, float(tolerance), 60, safe=values, traced=False)
    if not root.converged or root.extra is None:
        end = named(names, root.value.tolist())
        raise SolverError(
            f"No singular strategy was found; the search ended at {end}. "
            "Selection may never change direction. Otherwise start nearer to it."
        )
    return root.extra


def checked_traits(
    model: Model, params: Params, traits: str | Sequence[str]
) -> tuple[list[str], jax.Array]:
    names = [traits] if isinstance(traits, str) else list(traits)
    dependencies(model, params).require_read(names, "The trait is")
    if not names or any(np.ndim(flatten(params)[name]) for name in names):
        raise ModelError("traits must name one or more parameters, each a single number.")
    return names, jnp.stack([flatten(params)[name] for name in names])


def named(names: Sequence[str], values: jax.Array | list[float]) -> dict[str, Any]:
    return {name: values[k] for k, name in enumerate(names)}


def mutant_fitness(
    model: Model,
    params: Params,
    guess: Params | None,
    pop: str | None,
    where: OneOfEach,
    scheme: Scheme | Resolution | None,
    rtol: float,
) -> tuple[Callable[[Params], jax.Array], Equilibrium, jax.Array]:
    """A mutant's growth rate as a function of its parameters, the residents' equilibrium, and the
    number of those who may mutate."""
    residents = find_equilibrium(model, params, guess, scheme, rtol)
    required("resident equilibrium", residents, residents.status)
    assert isinstance(residents._problem, EquilibriumProblem)
    mutating = [next(iter(group.populations)) for group in residents._problem.closed]
    if pop is None and len(mutating) != 1:
        raise ModelError(
            f"Say which population mutates: pass pop, one of {list(model.populations)}."
        )
    env, integrals = residents._held()
    pop = pop or mutating[0]
    rate = functools.partial(growth_rate, env=env | integrals, pop=pop, where=where, rtol=rtol)
    kin = [group for group in groups(model) if pop in group.populations]
    for axis in (axis for group in kin for axis in separate_axes(group)):
        if axis not in (where or {}):
            raise ModelError(f"Say which class mutates, as in where={{{axis!r}: 0}}.")
    numbers = (residents.total(name, where=where) for group in kin for name in group.populations)
    number = jnp.asarray(sum(numbers))
    return lambda mutant: rate(model, updated(params, mutant), residents.scheme), residents, number
