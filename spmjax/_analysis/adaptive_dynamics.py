"""Adaptive dynamics: how a rare mutant fares in the environment that residents set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.growth import growth_rate
from spmjax._analysis.equilibrium.solve import Equilibrium, find_equilibrium
from spmjax._analysis.failures import required
from spmjax._analysis.refinement import counted
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError, SolverError
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, updated
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import shown
from spmjax._schemes.base import Scheme
from spmjax._tracing import require_numbers

_MOST_STEPS = 60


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


def invasion_fitness(
    model: Model,
    params: Params,
    mutant: Params,
    guess: Params | None = None,
    *,
    pop: str | None = None,
    scheme: Scheme | Resolution | None = None,
) -> jax.Array:
    """The growth rate of a rare mutant among residents at their equilibrium, stable or not.

    It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: The residents' parameters.
        mutant: Those that differ in the mutant.
        guess: As for `equilibrium`.
        pop: The population that mutates, where the model has unconnected ones.
        scheme: As for `equilibrium`.

    Raises:
        SolverError: If the residents have no equilibrium, or the mutant no growth rate. Inside
            `jit` and `vmap` the result is NaN instead.
    """
    params = as_arrays(params)
    dependencies(model, params).require_read(flatten(mutant), "The mutant changes")
    return _fitness(model, params, _residents(model, params, guess, scheme), pop)(mutant)


def selection_gradient(
    model: Model,
    params: Params,
    traits: str | Sequence[str],
    guess: Params | None = None,
    *,
    pop: str | None = None,
    scheme: Scheme | Resolution | None = None,
) -> jax.Array:
    """The slope of `invasion_fitness` in the mutant's traits, where they equal the residents'.

    `traits` names a parameter, or a list of them for an array of slopes. The other arguments are
    those of `invasion_fitness`.
    """
    params = as_arrays(params)
    names, values = _traits(model, params, traits)
    fitness = _fitness(model, params, _residents(model, params, guess, scheme), pop)
    slopes = jax.jacfwd(lambda values: fitness(_named(names, values)))(values)
    return slopes[0] if isinstance(traits, str) else slopes


def singular_strategy(
    model: Model,
    params: Params,
    traits: str | Sequence[str],
    guess: Params | None = None,
    *,
    pop: str | None = None,
    scheme: Scheme | Resolution | None = None,
) -> SingularStrategy:
    """Where the `selection_gradient` vanishes, by Newton's method from the values in `params`.

    The arguments are those of `selection_gradient`. It runs on the host, outside `jit`.

    Raises:
        SolverError: If none is found.
    """
    params = as_arrays(params)
    require_numbers(params, "singular_strategy")
    names, start = _traits(model, params, traits)
    values = last = np.asarray(start)
    scale, tolerance = np.where(values == 0, 1, abs(values)), np.finfo(values.dtype).eps ** 0.5

    def slopes(
        resident: jax.Array, mutant: jax.Array
    ) -> tuple[jax.Array, tuple[jax.Array, Equilibrium]]:
        here = updated(params, _named(names, resident))
        residents = _residents(model, here, guess, scheme)
        fitness = _fitness(model, here, residents, pop)
        gradient = jax.jacfwd(lambda values: fitness(_named(names, values)))(mutant)
        return gradient, (gradient, residents)

    for count in counted(range(_MOST_STEPS), "steps"):
        try:
            found = jax.jacfwd(slopes, (0, 1), has_aux=True)(values, values)
        except SolverError:
            if not count:
                raise
            values = (values + last) / 2
            continue
        (mixed, curvature), (gradient, residents) = found
        jacobian, curvature = np.asarray(mixed + curvature), np.asarray(curvature)
        if not np.all(np.isfinite(jacobian)) or np.linalg.det(jacobian) == 0:
            break
        step, reach = -np.linalg.solve(jacobian, gradient), np.maximum(abs(values), scale) / 2
        if np.all(abs(step) < tolerance * reach):
            strategy = _named(names, (values + step).tolist())
            return SingularStrategy(
                strategy, updated(params, strategy), residents, curvature, jacobian
            )
        last, values = values, values + step / max(1, np.max(abs(step) / reach))
        scheme = residents.scheme
        guess = (
            residents.env
            | residents.integrals
            | {k: v for k, v in (guess or {}).items() if k in model.populations}
        )
    raise SolverError(
        f"No singular strategy was found; the search ended at {_named(names, values.tolist())}. "
        "Selection may never change direction. Otherwise start nearer to it."
    )


def _traits(
    model: Model, params: Params, traits: str | Sequence[str]
) -> tuple[list[str], jax.Array]:
    names = [traits] if isinstance(traits, str) else list(traits)
    dependencies(model, params).require_read(names, "The trait is")
    if not names or any(np.ndim(flatten(params)[name]) for name in names):
        raise ModelError("traits must name one or more parameters, each a single number.")
    return names, jnp.stack([flatten(params)[name] for name in names])


def _named(names: list[str], values: jax.Array | list[float]) -> dict[str, Any]:
    return {name: values[k] for k, name in enumerate(names)}


def _residents(
    model: Model, params: Params, guess: Params | None, scheme: Scheme | Resolution | None
) -> Equilibrium:
    found = find_equilibrium(model, params, guess, scheme)
    return required("resident equilibrium", found, found.status)


def _fitness(
    model: Model, params: Params, residents: Equilibrium, pop: str | None
) -> Callable[[Params], jax.Array]:
    mutating = [next(iter(group.populations)) for group in residents._problem.closed]
    if pop is None and len(mutating) != 1:
        raise ModelError(
            f"Say which population mutates: pass pop, one of {list(model.populations)}."
        )
    env, integrals = residents._held()
    return lambda mutant: growth_rate(
        model,
        updated(params, mutant),
        residents.scheme,
        env=env | integrals,
        pop=pop or mutating[0],
    )
