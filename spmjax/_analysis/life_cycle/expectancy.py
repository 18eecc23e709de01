"""The time that is left to live."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, Accuracy, limit, richardson_error
from spmjax._analysis.base import Estimate
from spmjax._analysis.choice import compiled_to_suit
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.each_class import in_class
from spmjax._analysis.failures import required
from spmjax._analysis.life_cycle import paths
from spmjax._analysis.life_cycle.cohorts import Cohorts
from spmjax._analysis.life_cycle.propagator import Propagator, accuracy_of, on_grids, propagators
from spmjax._analysis.life_cycle.starts import Starts, States, bound, has_paths
from spmjax._analysis.resolution import Resolution
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Array, Scalar, Vector, product
from spmjax._numerics.implicit import Inverse, Linear, factored
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme


@identifying
def life_expectancy(
    model: Model,
    params: Params,
    x: States | None = None,
    period: Rate | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The mean time that is left to live, in a constant or periodic environment.

    A life goes on through a `Jump` or an `Outflow`, also into another population. It ends in
    death, removal, division, or past a bound. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Its parameters.
        x: The states, as an array or, for several axes, a tuple of arrays. The result has their
            shape. By default it is the mean over the newborns of the stable population. Without
            births, newborns are those of an `Inflow`, or else start at the lower bounds.
        period: For a model with seasons or pulses, the time after which they repeat. The clock
            starts just after the pulses of time 0.
        env: The values at which to hold the environment variables and integrals that rates read.
        pop: The population in which life starts, if that is not plain. For one without an axis,
            leave out `x`.
        where: One of the classes that stay apart, as in `where={"species": "cod"}`. `x` then
            leaves that axis out.
        scheme: A `FiniteVolume` grid. By default paths are followed if they have no chance in
            them, and the results on two grids are extrapolated otherwise.
        rtol: The relative error to reach. There is a warning if the estimate stays above it.

    Raises:
        SolverError: If some individuals never die. Inside `jit` and `vmap` the result is NaN.

    Example:
        >>> import spmjax as spm
        >>> model = spm.Model({"voles": spm.Population({"age": (0, 2)}, growth=1, mortality=1)})
        >>> round(float(spm.life_expectancy(model, {}, x=1)), 4)
        0.6321
    """
    problem = checked_problem(model, params, env, scheme, pop, period, where)
    starts = Starts.checked(problem, x, pop)
    compute = lambda problem: _expectancy(problem, starts)
    (value,), status, _ = problem.solved(compute, rtol, "life expectancy")[0]
    return required("life expectancy", value, status)


@compiled_to_suit
def _expectancy(problem: LinearProblem, starts: Starts) -> Estimate[tuple[jax.Array]]:
    system, period = bound(problem)
    starts, period = starts.placed(system), period if any(problem.events) else None
    shape = () if starts.states is None else starts.states.shape[:-1]
    classes, others = starts.apart(system.model)
    any_class = in_class(system, dict.fromkeys(classes, np.zeros((), np.int32)))
    if others.states is not None and has_paths(any_class, others, period):

        def one(classes: dict[str, Array], x: Vector) -> Estimate[Scalar]:
            (own, repeats), name = bound(problem, classes), str(starts.population)
            if period is None or repeats is None:
                return paths.expectancy(own, name, x)
            # A single cohort can be followed for longer than the many of a growth rate.
            return Cohorts(own, repeats, name, 4 * own.resolution.cycles).expectancy(x)

        states = others.states.reshape(math.prod(shape), others.states.shape[-1])
        values, *rest = jax.vmap(one)(jax.tree.map(jnp.ravel, classes), states)
        status, accuracy = jax.tree.map(jnp.max, rest)
    else:
        values, status, accuracy = _from_grids(propagators(system, period, dense=False), starts)
    status = accuracy.judged(status | flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(values))))
    return Estimate((blanked(values.reshape(shape), status),), status, accuracy)


def _from_grids(levels: list[Propagator], starts: Starts) -> Estimate[Vector]:
    columns, status, of_parents = on_grids(levels, starts)
    values, visits = [], []
    for level, numbers in zip(levels, columns, strict=True):
        by_cell, fundamental = _by_cell(level)
        values.append(product(by_cell, numbers))
        visits.append(fundamental(jax.lax.stop_gradient(numbers).sum(1)))
    # Those who are about to pass a bound have no time left, and so no relative error.
    least = 1e-2 * abs(product(by_cell, visits[-1]) / jnp.sum(visits[-1]))
    error = jnp.max(jax.vmap(richardson_error, (0, 0, None))(values[0], values[-1], least))
    accuracy = Accuracy.worst([of_parents, accuracy_of(levels, visits, by_cell, error)])
    return Estimate(jnp.where(limit(values) < 0, 0, limit(values)), status, accuracy)


def _by_cell(level: Propagator) -> tuple[Vector, Linear]:
    """The life expectancy in each cell, and the fundamental matrix, which counts visits to each."""
    generator = level.generator
    if level.period is None:
        lived, inverse = (
            generator.zeros + 1,
            generator.detached._pencil(True).shifted(generator.zeros[0]),
        )
        leaving = lambda u: generator.births(u) - generator.change(u)
    else:
        survival, lived, _ = level.carried(level.eye)
        inverse, leaving = factored(level.eye - survival), lambda u: u - product(survival, u)
    backward = jax.vjp(leaving, generator.zeros)[1]
    by_cell = Inverse(inverse.transposed, inverse.solve).of(lambda v: backward(v)[0], lived)
    return by_cell, inverse.solve
