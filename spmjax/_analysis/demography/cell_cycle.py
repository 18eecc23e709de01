"""Sizes at birth and at division, and generation times, in a stably growing cell population."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.demography.problem import Held, LinearProblem, checked_problem
from spmjax._analysis.failures import Populations
from spmjax._analysis.generator.richardson import accuracy_of_modes, dominant_modes, grids_for
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._errors import ModelError
from spmjax._language.model import Model, Population
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import product, pytree, static
from spmjax._numerics.implicit import factored
from spmjax._results.contents import Contents, member_dims
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.report import Report
from spmjax._results.status import Status, blanked, flag
from spmjax._results.text import is_printable, table
from spmjax._schemes.base import Scheme, features
from spmjax._tracing import compiled

# Cells along each axis of the coarser grid, by the number of axes.
_CELLS = {1: 200, 2: 18}
_TIME_STEPS = 600
# How many standard deviations past the mean the generation times are followed.
_REACH = 14
_TIMES = Model({"cells": Population({"time": (0, np.inf)})})


@pytree
class Shares(Populations):
    """A distribution with a total of 1. It has `counts`, `density`, `mean` and `std`."""

    status: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()
    _subject = "distribution"


@pytree
class CellCycle(Report):
    """What is measured by watching the divisions in a population that grows stably.

    Attributes:
        birth: The states of the daughters.
        division: The states of the mothers.
        generation_time: The time that those daughters take to divide, if they do.
        age_at_division: The time that those mothers took. It is shorter in a growing population.
    """

    birth: Shares
    division: Shares
    generation_time: Shares
    age_at_division: Shares

    @property
    def ok(self) -> jax.Array:
        """Whether it was found."""
        return self.birth.ok

    def __repr__(self) -> str:
        if not is_printable(self):
            return "CellCycle: traced"
        if not np.all(self.ok):
            return f"CellCycle: {self.birth.message}"
        rows = [
            (
                f"{axis} at {title}" if title in ("birth", "division") else title,
                mean,
                each.std(pop, axis),
            )
            for title, each in vars(self).items()
            for (pop, axis), mean in each._means().items()
        ]
        return "\n".join(["CellCycle", *table(("", "mean", "standard deviation"), rows)])

    def _contents(self) -> Contents:
        members = member_dims(self.birth.status.ndim)
        contents = Contents(members, message=self.birth.message).variables(members, ok=self.ok)
        for title, each in vars(self).items():
            each._add_shapes(contents, f"{title}_")
        return contents


def cell_cycle(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> CellCycle:
    """The distributions of size at birth, size at division and generation time.

    It works inside `jit`, `vmap` and `grad`. The arguments are those of `stable_distribution`.

    Example:
        >>> import spmjax as spm
        >>> cells = spm.Population({"size": (0, 12)}, growth=1)
        >>> model = spm.Model({"cells": cells}, [spm.Division("cells", rate=2)])
        >>> round(float(spm.cell_cycle(model, {}).generation_time.mean()), 3)
        0.5
    """
    problem, params, held = checked_problem(model, params, env, scheme, pop)
    for flow in (flow for part in problem.parts for flow in part.records):
        if flow.is_division and flow.exit_axis is not None:
            raise ModelError(f"cell_cycle needs a rate of division, which {flow.label} has not.")
    dividing = [part for part in problem.parts if "Division" in features(part)]
    if len(dividing) != 1:
        raise ModelError(
            "cell_cycle needs one population with a Division. If there are more, pass pop."
        )
    problem = problem._replace(parts=tuple(dividing), events=(None,))
    found = problem.solved(_cell_cycle, params, held, "cell cycle")[0]
    found.birth._announced()
    return found


@functools.partial(compiled, static=(0,))
def _cell_cycle(problem: LinearProblem, params: Params, held: Held) -> tuple[CellCycle, Accuracy]:
    (group,), conditions = problem.parts, problem.conditions(params, held)
    system = ResolvedSystem(group, params, problem.resolution)
    schemes = grids_for(system, _CELLS, dense=True)
    generators, pairs = dominant_modes(system, schemes, conditions)
    generator, (rate, stable, _, converged) = generators[-1], pairs[-1]
    accuracy = accuracy_of_modes(generators, pairs, generator.turnover(stable))
    divisions = lambda u: generator.arrivals(u, lambda flow: flow.is_division)
    born, hazard = divisions(stable), generator.division_rate()
    ageing = generator.matrix(lambda u: generator.change(u) - generator.births(u))

    # The first two moments of the generation time say how long to follow the newborns.
    solve, moments, lived = (
        factored(jax.lax.stop_gradient(-ageing)).solve,
        [],
        jax.lax.stop_gradient(born),
    )
    for _ in range(3):
        lived = solve(lived)
        moments.append(product(jax.lax.stop_gradient(hazard), lived))
    mean = moments[1] / moments[0]
    step = (mean + _REACH * jnp.sqrt(abs(2 * moments[2] / moments[0] - mean**2))) / _TIME_STEPS
    # A last row counts the divisions within a step.
    propagator = expm(
        step * jnp.pad(jnp.vstack([ageing, hazard]), [(0, 0), (0, 1)]), max_squarings=32
    )[:, :-1]

    def advance(cells: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        after = product(propagator, cells)
        return after[:-1], after[-1]

    divided = jax.lax.scan(advance, born, length=_TIME_STEPS)[1]
    edges = step * np.arange(_TIME_STEPS + 1, dtype=step.dtype)
    status = flag(Status.NO_CONVERGENCE, ~converged | ~(jnp.sum(divided) > 0))

    def shares(model: Model, numbers: jax.Array, spread: Callable) -> Shares:
        numbers = jnp.where(numbers < 0, 0, numbers)
        distributions = spread(blanked(numbers / jnp.sum(numbers), status))
        return Shares(
            status,
            {k: jnp.sum(each.numbers) for k, each in distributions.items()},
            distributions,
            model,
        )

    in_state = lambda numbers: shares(
        group, numbers, lambda u: generator.abundance(u).distributions
    )
    in_time = lambda numbers: shares(_TIMES, numbers, lambda u: {"cells": Cells(u, (edges,))})
    found = CellCycle(
        in_state(born),
        in_state(hazard * stable),
        in_time(divided),
        in_time(divided * jnp.exp(-rate * edges[:-1])),
    )
    return found, accuracy
