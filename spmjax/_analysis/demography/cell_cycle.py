"""Sizes at birth and at division, and generation times, in a stably growing cell population."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import expm

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.base import Estimate
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.failures import Populations
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.generator.richardson import DENSE_CELLS, Richardson
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError
from spmjax._language.identity import identifying
from spmjax._language.model import Model, Population
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import product, pytree, static
from spmjax._numerics.implicit import factored
from spmjax._results.contents import Contents, member_dims
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.report import Report
from spmjax._results.status import Status, blanked, flag
from spmjax._results.text import is_printable, table
from spmjax._schemes.base import Scheme
from spmjax._tracing import compiled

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
        label = lambda title, axis: (
            f"{axis} at {title}" if title in ("birth", "division") else title
        )
        rows = [
            (label(title, axis), mean, each.std(pop, axis))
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


@identifying
def cell_cycle(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    rtol: float = TOLERANCE,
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
    problem = checked_problem(model, params, env, scheme, pop, where=where)
    for flow in (flow for part in problem.parts for flow in part.records):
        if flow.is_division and not flow.per_capita:
            raise ModelError(
                f"cell_cycle needs a rate of division, which {flow.label} has not: it divides "
                "everyone who reaches a bound. Use stable_distribution and generation_time."
            )
    dividing = [part for part in problem.parts if any(flow.is_division for flow in part.records)]
    if len(dividing) != 1:
        raise ModelError(
            "cell_cycle needs one population with a Division. If there are more, pass pop."
        )
    problem = dataclasses.replace(problem, parts=tuple(dividing), events=(None,))
    problem.require_one_class("cell cycle")
    found = problem.solved(_cell_cycle, rtol, "cell cycle")[0].value
    found.birth._announced()
    return found


@compiled
def _cell_cycle(problem: LinearProblem) -> Estimate[CellCycle]:
    (system,) = problem.systems()
    levels = [Generator(system, grid) for grid in grid_pair(system, DENSE_CELLS, fixed=2)]
    pairs, status = (grids := Richardson(levels)).modes()
    generator, (rate, stable, _, _) = levels[-1], pairs[-1]
    born = generator.arrivals(stable, lambda flow: flow.is_division)
    hazards = generator.unravel(generator.zeros)
    for flow in (flow for flow in system.flows if flow.is_division):
        hazards[flow.source] += generator.operators.rates[flow.index](generator.context)
    hazard = ravel_pytree(hazards)[0]
    ageing = generator.matrix(lambda u: generator.change(u) - generator.births(u))

    # The first two moments of the generation time say how long to follow the newborns.
    solve, moments, lived = factored(-ageing).solve, [], jax.lax.stop_gradient(born)
    for _ in range(3):
        lived = solve(lived)
        moments.append(product(jax.lax.stop_gradient(hazard), lived))
    mean = moments[1] / moments[0]
    # An exponential distribution has 3e-7 of its weight beyond 14 standard deviations.
    bins = 600
    step = (mean + 14 * jnp.sqrt(abs(2 * moments[2] / moments[0] - mean**2))) / bins
    # A last row counts the divisions within a step.
    counting = jnp.pad(jnp.vstack([ageing, hazard]), [(0, 0), (0, 1)])
    propagator = expm(step * counting, max_squarings=32)[:, :-1]

    def advance(cells: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        after = product(propagator, cells)
        return after[:-1], after[-1]

    divided = jax.lax.scan(advance, born, length=bins)[1]
    edges = step * np.arange(bins + 1, dtype=step.dtype)
    accuracy = grids.rate_accuracy(pairs)
    status = accuracy.judged(status | flag(Status.NO_CONVERGENCE, ~(jnp.sum(divided) > 0)))

    def shares(model: Model, numbers: jax.Array, spread: Callable) -> Shares:
        numbers = jnp.where(numbers < 0, 0, numbers)
        distributions = spread(blanked(numbers / jnp.sum(numbers), status))
        totals = {name: jnp.sum(each.numbers) for name, each in distributions.items()}
        return Shares(status, totals, distributions, model)

    on_grid = lambda u: generator.abundance(u).distributions
    in_state = lambda numbers: shares(system.model, numbers, on_grid)
    in_time = lambda numbers: shares(_TIMES, numbers, lambda u: {"cells": Cells(u, (edges,))})
    found = CellCycle(
        in_state(born),
        in_state(hazard * stable),
        in_time(divided),
        in_time(divided * jnp.exp(-rate * edges[:-1])),
    )
    return Estimate(found, status, accuracy)
