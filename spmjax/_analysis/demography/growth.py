"""Numbers that describe exponential growth in a constant or periodic environment."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, UNUSABLE, Accuracy
from spmjax._analysis.base import Demography, Estimate, Growth
from spmjax._analysis.choice import compiled_to_suit, method
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.demography.settling import log_damping_ratio, relative_matrices
from spmjax._analysis.eigenvalues import StateSpace, confirmed, ordered
from spmjax._analysis.failures import required
from spmjax._analysis.periodic.period import Period
from spmjax._analysis.periodic.renewal import has_year_classes
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._errors import ModelError, SolverError
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Matrix, Scalar, Vector
from spmjax._numerics.trees import concatenated, to_host
from spmjax._results.by_class import By
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme
from spmjax._tracing import is_traced, known_values


@identifying
def growth_rate(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    by: By = None,
    period: Rate | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The rate r at which a population in a constant or periodic environment grows, as exp(r t).

    Any `Inflow` is left out. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Its parameters.
        scheme: A `FiniteVolume` grid. By default life histories are integrated if everyone
            enters at a point, and the results on two grids are extrapolated otherwise.
        env: The values at which to hold the environment variables and integrals that rates read.
        pop: Keep only this population and those that exchange individuals with it. By default
            the answer is that of the fastest-growing such group.
        where: Classes that exchange no individuals, such as species, are such groups too. This
            picks one, as in `where={"species": "cod"}`.
        by: An axis of such classes, for an answer for each. It is NaN for one that never breeds.
        period: For a model with seasons or pulses, the time after which they repeat: a number, or
            `f(c)` of the parameters. Numbers then grow by the factor λ = exp(r period) in a period.
        rtol: The relative error to reach. There is a warning if the estimate stays above it.

    Raises:
        SolverError: If there is no growth rate or it cannot be found. Inside `jit` and `vmap`
            the result is NaN instead.

    Example:
        >>> import spmjax as spm
        >>> voles = spm.Population({"age": (0, float("inf"))}, growth=1, mortality=0.2)
        >>> model = spm.Model({"voles": voles}, [spm.Birth("voles", lambda a, c: c.p["b"])])
        >>> round(float(spm.growth_rate(model, {"b": 0.5})), 4)
        0.3
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where, by).breeding(
        "growth rate"
    )
    return _number(_growth_rate, problem, rtol, "growth rate")


@identifying
def generation_time(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    by: By = None,
    period: Rate | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The mean age of the parents of those born in the stable population.

    Newborns count by their reproductive value. The arguments are those of `growth_rate`.
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where, by).breeding(
        "generation time"
    )
    return _number(_generation_time, problem, rtol, "generation time")


@identifying
def spectral_gap(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    period: Rate | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The rate at which the distribution settles: r less the real part of the next eigenvalue.

    A gap near 0 means that it keeps oscillating. The eigenvalues are found on the host, so this
    has first derivatives but does not work inside `jit` or `vmap`. The arguments are those of
    `growth_rate`. With a `period`, exp(gap × period) is the damping ratio |λ1 / λ2|. `rtol` holds
    for r, and the next eigenvalue counts once two resolutions agree on it.
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where)
    if len(problem.parts) > 1:
        raise ModelError("The model has unconnected populations, each with its gap. Pass pop.")
    problem.require_one_class("spectral gap")
    if known_values(problem) is None:
        raise SolverError("spectral_gap needs numbers: call it outside jit and vmap.")
    if problem.events[0] and not _has_year_classes(problem):  # Other cohorts are too many.
        problem = dataclasses.replace(problem, resolution=problem.resolution.replace(cohorts=False))
    found, problem = problem.breeding("spectral gap").solved(_growth_rate, rtol, "growth rate")
    rate = required("growth rate", found.value, found.status)
    unresolved = SolverError("No second eigenvalue could be resolved; the model may have none.")
    if problem.events[0]:
        matrices, length = _relative_matrices(problem, rate)
        if (gap := log_damping_ratio(matrices)) is None:
            raise unresolved
        return gap / length
    spaces = to_host(_linearised(known_values(problem)))
    eigenvalues = confirmed(lambda k: ordered(np.linalg.eigvals(spaces[k].a)), len(spaces), 2)
    if len(eigenvalues) < 2:
        raise unresolved
    second = eigenvalues[1]
    if not is_traced(problem):
        return rate - float(second.real)
    moving = _eigenvalue(problem, jnp.asarray(second, jnp.result_type(rate, 1j))).real
    return rate - (float(second.real) + moving - jax.lax.stop_gradient(moving))


class Mode(NamedTuple):
    """What ranks the groups, with a row for each of a group's classes. See `Growth`."""

    rate: Vector
    pace: Vector
    status: jax.Array
    accuracy: Accuracy

    @classmethod
    def of(cls, growth: Growth) -> Mode:
        return cls(growth.rate, growth.pace, growth.status, growth.accuracy)


def leading(modes: Sequence[Mode]) -> tuple[Estimate[Scalar], jax.Array]:
    """The greatest rate, and which rows have it. A group or class that never breeds is left out."""
    rates, paces, statuses = concatenated(mode[:3] for mode in modes)
    is_barren = lambda status: (status == Status.NO_ROOT) & jnp.any(statuses == 0)
    barren = is_barren(statuses)
    rates = jnp.where(barren, -np.inf, rates)
    rate, pace = rates[jnp.argmax(rates)], jnp.max(jnp.where(barren, 0, paces))
    leaders = rates >= rate - jnp.finfo(rate.dtype).eps ** 0.5 * (abs(rate) + pace)
    accuracies = (mode.accuracy.only_if(~is_barren(mode.status)).of_all_rows() for mode in modes)
    status = jnp.max(jnp.where(barren, 0, statuses))
    return Estimate(rate, status, Accuracy.worst(accuracies)), leaders.astype(rate.dtype)


def births_r0(problem: LinearProblem, rtol: float) -> Scalar:
    return _number(_r0, problem, rtol, "R0")


def _number(
    compute: Callable[[LinearProblem], Estimate[Scalar]],
    problem: LinearProblem,
    rtol: float,
    subject: str,
) -> Scalar:
    value, status, _ = problem.solved(compute, rtol, subject)[0]
    return required(subject, value, status)


def _judged(value: Scalar, status: jax.Array, accuracy: Accuracy) -> Estimate[Scalar]:
    status = accuracy.judged(status)
    return Estimate(blanked(value, status), status, accuracy)


def _by_class(problem: LinearProblem, values: Vector, mode: Mode) -> jax.Array:
    return problem.arranged(jnp.where(mode.status == 0, values, np.nan))


@compiled_to_suit
def _growth_rate(problem: LinearProblem) -> Estimate[Scalar]:
    modes = problem.each_group(lambda method, _: Mode.of(method.growth()))
    rate, status, accuracy = leading(modes)[0]
    rate = _by_class(problem, modes[0].rate, modes[0]) if problem.by else rate
    return _judged(rate, status, accuracy.without_shape())


@compiled_to_suit
def _generation_time(problem: LinearProblem) -> Estimate[Scalar]:
    def timed(method: Demography, _: ResolvedSystem) -> tuple[Mode, Scalar]:
        growth = method.growth()
        return Mode.of(growth), growth.generation_time()

    modes, times = zip(*problem.each_group(timed), strict=True)
    (_, status, accuracy), leaders = leading(modes)
    time = jnp.concatenate(times)[jnp.argmax(leaders)]
    status = jnp.where((status == 0) & ~jnp.isfinite(time), np.int32(Status.NO_ROOT), status)
    # It is a mean over the distribution, so the error in that distribution's shape counts too.
    status |= flag(Status.NO_CONVERGENCE, (status == 0) & (accuracy.error > UNUSABLE))
    return _judged(_by_class(problem, times[0], modes[0]) if problem.by else time, status, accuracy)


@compiled_to_suit
def _r0(problem: LinearProblem) -> Estimate[Scalar]:
    found = problem.each_group(lambda method, _: method.r0())
    values, statuses = concatenated(each[:2] for each in found)
    accuracy = Accuracy.worst(each.accuracy.of_all_rows() for each in found).without_shape()
    value = problem.arranged(values) if problem.by else jnp.max(values)
    return _judged(value, jnp.max(statuses), accuracy)


@compiled_to_suit
def _linearised(problem: LinearProblem) -> Sequence[StateSpace]:
    return method(problem.systems()[0], dense=True).linearised(None)


def _has_year_classes(problem: LinearProblem) -> bool:
    found: list[bool] = []
    jax.eval_shape(lambda each: found.append(has_year_classes(each.systems()[0])), problem)
    return found[0]


@compiled_to_suit
def _relative_matrices(problem: LinearProblem, rate: Scalar) -> tuple[list[Matrix], Scalar]:
    [system], [events] = problem.systems(), problem.events
    assert events is not None and problem.period is not None
    period = Period(system, events, problem.period)
    return relative_matrices(system, period, rate), period.length


@compiled_to_suit
def _eigenvalue(problem: LinearProblem, known: jax.Array) -> jax.Array:
    return method(problem.systems()[0], dense=True).eigenvalue(known)
