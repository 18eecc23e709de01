"""Life tables: a cohort's survival, fecundity and state by age."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import TOLERANCE, UNUSABLE, Accuracy, limit
from spmjax._analysis.base import Estimate
from spmjax._analysis.choice import compiled_to_suit
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.failures import required, shown_error
from spmjax._analysis.life_cycle import paths
from spmjax._analysis.life_cycle.cohorts import Cohorts, Dates
from spmjax._analysis.life_cycle.propagator import (
    Numbers,
    Propagator,
    accuracy_of,
    on_grids,
    propagators,
)
from spmjax._analysis.life_cycle.starts import Starts, States, bound, has_paths
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._results.life_table import Columns, LifeTable, checked_ages
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme
from spmjax._tracing import is_traced, known_values, warn_when_run

# At ages that fewer than this share reach, errors count in proportion to the survivors.
_FEW = 1e-3
# The share of an age by which its neighbours differ from it.
_NEARBY = 0.01


@identifying
def life_table(
    model: Model,
    params: Params,
    ages: ArrayLike | Sequence[float],
    period: Rate | None = None,
    *,
    x: States | None = None,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> LifeTable:
    """The survival, fecundity, mean state and its spread of a cohort of newborns, by age.

    The other arguments are those of `life_expectancy`. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Its parameters.
        ages: The ages, in the model's unit of time. At the instant of a pulse, the cohort is
            counted just after it.
        period: For a model with seasons or pulses, the time after which they repeat. Age 0 is just
            after the pulses of time 0, and fecundity is the young of the next whole period.
        x: One state to start from, in the place of a newborn's.

    Example:
        >>> import spmjax as spm
        >>> fish = spm.Population({"length": (0, 1)}, growth=lambda x, c: 1 - x, mortality=0.5)
        >>> table = spm.life_table(spm.Model({"fish": fish}), {}, ages=[0, 1, 2])
        >>> round(float(table.survival[2]), 4), round(float(table.mean()[2]), 4)
        (0.3679, 0.8647)
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where)
    starts, ages = Starts.checked(problem, x, pop), checked_ages(ages)
    if starts.states is not None and starts.states.ndim > 1:
        raise ModelError("A life table starts from one state x. For several, use jax.vmap.")
    cycles = 0 if problem.period is None else _cycles(ages, problem.period)
    compute = lambda problem: _table(problem, starts, ages, cycles)
    table, status, _ = problem.solved(compute, rtol, "life table")[0]
    return required("life table", table, status)


def _cycles(ages: ArrayLike, period: jax.Array) -> int:
    """The periods that the cohort must be followed for, which set the shapes of arrays."""
    known = known_values((ages, period)) if is_traced((ages, period)) else (ages, period)
    if known is not None:
        return math.ceil(np.max(known[0]) / known[1]) + 2
    most = 200
    warn_when_run(
        jnp.max(ages / period),
        most,
        f"Where jit or vmap trace ages or period, a life table ends after {most} periods, and is "
        "NaN from there on. Pass them as plain numbers.",
    )
    return most + 2


@functools.partial(compiled_to_suit, static=(3,))
def _table(
    problem: LinearProblem, starts: Starts, ages: Vector, cycles: int
) -> Estimate[LifeTable]:
    classes, starts = starts.apart(problem.parts[0])
    system, period = bound(problem, classes)
    starts, ages = starts.placed(system), jnp.asarray(ages, system.dtype)
    name, x, status = str(starts.population), starts.states, jnp.zeros((), np.int32)
    on_paths = has_paths(system, starts, period)
    if x is not None and on_paths and period:
        levels, accuracy = Cohorts(system, period, name, cycles).columns(x, ages)
        columns, error = _compared(levels, levels[-1])
        accuracy = Accuracy.worst([accuracy, Accuracy.of(phases=jnp.minimum(error, UNUSABLE))])
    elif x is not None and on_paths and paths.stages(system.model, name) is not None:
        columns, status, accuracy = paths.columns(system, name, x, ages)
    else:
        oldest = jax.lax.stop_gradient(jnp.max(ages))
        grids = propagators(system, period, (1 + 2 * _NEARBY) * jnp.where(oldest > 0, oldest, 1))
        columns, status, accuracy = _from_grids(grids, starts, ages, cycles)
    status |= flag(Status.NON_FINITE, jnp.all(jnp.isnan(columns.survival)))
    status = accuracy.judged(status)
    if problem.period is not None:
        columns = _without(columns, ~((ages >= 0) & (ages < (cycles - 1) * problem.period)))
    axes = {pop: tuple(each.bounds) for pop, each in system.model.populations.items()}
    error = shown_error(accuracy, status, system.dtype)
    table = LifeTable._of(ages, blanked(columns, status), axes, error, problem.resolution)
    return Estimate(table, status, accuracy)


def _from_grids(
    grids: list[Propagator], starts: Starts, ages: Vector, cycles: int
) -> Estimate[Columns]:
    newborns, status, of_parents = on_grids(grids, starts)
    asked, period = len(ages), grids[0].period
    if period is None or period.changes_between_pulses:
        # Behind the front of a cohort that grows, the errors of two grids ripple, and may agree at
        # one age by accident. So they are compared just before and after it too.
        ages = jnp.concatenate([ages, (1 - _NEARBY) * ages, (1 + _NEARBY) * ages])
    # The cohort is also seen at other ages, so that refinement puts cells all along its way.
    passing = jax.lax.stop_gradient(jnp.max(ages)) * np.linspace(0, 1, 64, dtype=ages.dtype)
    levels, visits = [], []
    for grid, newborn in zip(grids, newborns, strict=True):
        numbers, young = _aged(grid, newborn, jnp.append(ages, passing), cycles)
        visits.append(product(numbers, 1 / jnp.maximum(numbers.sum(0), _FEW)))
        by_name = jax.vmap(grid.generator.unravel)(numbers.T[: len(ages)])
        survivors = {
            name: (grid.states(name)[None], each.reshape(len(ages), -1))
            for name, each in by_name.items()
        }
        columns = Columns.of(survivors, young[: len(ages)])
        if starts.states is not None:  # The grid has moved the start to the centres of cells.
            name, at_start = str(starts.population), (ages == 0)[:, None]
            columns.means[name] = jnp.where(at_start, starts.states[None], columns.means[name])
            columns.variances[name] = jnp.where(at_start, 0, columns.variances[name])
        levels.append(columns)
    columns, error = _compared(levels, limit(levels))
    columns = jax.tree.map(lambda each: each[:asked], columns)
    # Those ripples may also take a fecundity of 0 just below it.
    columns = columns._replace(fecundity=jnp.where(columns.fecundity < 0, 0, columns.fecundity))
    # An age that is far off is NaN, and does not cost the others their answer.
    error = jnp.minimum(error, 0.99 * UNUSABLE)
    accuracy = accuracy_of(grids, visits, jnp.ones_like(visits[-1]), error)
    return Estimate(columns, status, Accuracy.worst([of_parents, accuracy]))


def _aged(grid: Propagator, newborn: Numbers, ages: Vector, cycles: int) -> tuple[Numbers, Vector]:
    """The survivors at each age, and their young: per unit of time, or in the next period."""
    dates = Dates.of(ages, grid.length)
    if not cycles:
        numbers = grid.carried(jnp.tile(newborn, len(ages)), until=dates).numbers
        return numbers, jax.vmap(lambda u: grid.generator.births(u).sum(), 1)(numbers)
    survival, _, fecundity = grid.carried(grid.eye)
    yearly = jax.lax.scan(lambda u, _: (product(survival, u), u), newborn[:, 0], length=cycles)[1]
    before, after = yearly[dates.cycles].T, yearly[dates.cycles + 1].T
    twice = jax.tree.map(lambda each: jnp.tile(each, 2), dates)
    numbers, _, young = grid.carried(jnp.hstack([before, after]), until=twice)
    so_far, next_time = young.reshape(2, -1)
    return numbers[:, : len(ages)], product(fecundity[0], before) - so_far + next_time


def _compared(levels: list[Columns], best: Columns) -> tuple[Columns, Scalar]:
    """`best`, with NaN where two resolutions are far apart, and the relative error of the finer."""
    coarse, fine = jax.lax.stop_gradient((levels[0], levels[-1]))
    change = jax.tree.map(lambda a, b: abs(a - b) / 3, coarse, fine)
    alive = abs(fine.survival)
    weights = jnp.minimum(alive / _FEW, 1)
    greatest = lambda values, weights: jnp.max(weights * abs(values), 0, keepdims=True)
    in_survival = ratio(sum(change.totals.values()), alive)
    errors = [
        in_survival,
        ratio(change.fecundity, abs(fine.fecundity) + 0.1 * greatest(fine.fecundity, weights)),
    ]
    for name, means in fine.means.items():
        share, spread = (
            ratio(abs(fine.totals[name]), alive)[:, None],
            abs(fine.variances[name]) ** 0.5,
        )
        size = greatest(abs(means) + spread, weights[:, None] * jnp.minimum(share / _FEW, 1))
        in_spread = ratio(change.variances[name], 2 * jnp.maximum(spread, 0.1 * size))
        errors += list((share * ratio(jnp.maximum(change.means[name], in_spread), size)).T)
    by_age = jnp.max(jnp.stack(errors), 0)
    # A survival that is negligible is still given, though the state of so few is not.
    totals = _without(best, weights * in_survival > UNUSABLE).totals
    return _without(best, by_age > UNUSABLE)._replace(totals=totals), jnp.max(weights * by_age)


def _without(columns: Columns, dropped: jax.Array) -> Columns:
    """With NaN at some ages."""
    drop = lambda each: jnp.where(dropped.reshape(-1, *[1] * (each.ndim - 1)), np.nan, each)
    return jax.tree.map(drop, columns)
