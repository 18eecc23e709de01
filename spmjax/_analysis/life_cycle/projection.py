"""A model over one period as a matrix: the kernel of an integral projection model, on a grid."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.accuracy import TOLERANCE, Accuracy, limit, richardson_error
from spmjax._analysis.base import Estimate
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.failures import required, shown_error
from spmjax._analysis.life_cycle.age_classes import (
    age_classes,
    has_age_classes,
    without_empty_classes,
)
from spmjax._analysis.life_cycle.propagator import Propagator, accuracy_of, propagators
from spmjax._analysis.life_cycle.starts import bound, only_group
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Matrix, Vector, product, ratio
from spmjax._numerics.perron import dominant_pair
from spmjax._numerics.trees import tree_where
from spmjax._results.origins import remembered
from spmjax._results.projection import Projection
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme
from spmjax._tracing import compiled, known_values


@identifying
def projection(
    model: Model,
    params: Params,
    period: Rate = 1,
    *,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> Projection:
    """The matrix that takes a population through one period, split into survival and fertility.

    It runs from just after the pulses of time 0 to just after those at the end of the period. Any
    `Inflow` is left out. Where everyone is born in a pulse at one state and then ages at a steady
    speed, the classes are ages and not cells. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model. It may have pulses, rates that act all the time, or both.
        params: Its parameters.
        period: The time after which its seasons and pulses repeat; without those, any time.
        env: The values at which to hold the environment variables and integrals that rates read.
        pop: Keep only this population and those that exchange individuals with it.
        where: Keep only one of the classes that stay apart, as in `where={"species": "cod"}`.
        scheme: A `FiniteVolume` grid, which is used as it is. By default there are 400 cells on a
            single axis, which are moved and doubled if λ needs it.
        rtol: The relative error to reach in λ. There is a warning if the estimate stays above it.

    Example:
        >>> import spmjax as spm
        >>> kernel = spm.projection(*spm.models.soay_sheep(), scheme=spm.FiniteVolume(100))
        >>> round(float(spm.matrices.growth_rate(kernel)), 3)
        1.02
    """
    if period is None:
        raise ModelError("A projection needs the period that one step takes, as in period=1.")
    problem = checked_problem(model, params, env, scheme, pop, period, where)
    only_group(problem)
    (found, by_age), status, _ = problem.solved(_projection, rtol, "projection")[0]
    found = without_empty_classes(found) if known_values(by_age) else found
    # Each part may be handed to `matrices` by itself, which then knows the births in it.
    remembered(found.matrix, found.fertility)
    remembered(found.survival, np.zeros(found.survival.shape[-2:], bool))
    return required("projection", found, status)


@compiled
def _projection(problem: LinearProblem) -> Estimate[tuple[Projection, bool]]:
    """The matrix, and whether its classes are ages."""
    system, period = bound(problem)
    populations, by_age = system.model.populations, has_age_classes(system)
    assert period is not None
    shapes: dict[str, tuple[int, ...]]
    if by_age:
        survival, fertility, states, accuracy = age_classes(system, period)
        widths, shapes = jnp.ones_like(survival[0]), {k: (len(x),) for k, x in states.items()}
    else:
        levels = propagators(system, period)
        survival, fertility, widths, accuracy = _on_grids(levels)
        states = {name: levels[-1].states(name) for name in populations}
        shapes = {name: grid.shape for name, grid in levels[-1].generator.operators.grids.items()}
    status = flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(survival + fertility)))
    status = accuracy.judged(status)
    survival, fertility = blanked((survival, fertility), status)
    most = max(1, *(x.shape[1] for x in states.values()))
    padded = lambda x: jnp.pad(x, ((0, 0), (0, most - x.shape[1])), constant_values=np.nan)
    centres = jnp.concatenate([padded(states[name]) for name in populations])
    found = Projection(
        survival + fertility,
        survival,
        fertility,
        centres[:, 0] if most == 1 else centres,
        widths,
        period.length,
        shown_error(accuracy, status, system.dtype),
        tuple((name, tuple(each.bounds), shapes[name]) for name, each in populations.items()),
        problem.resolution,
    )
    return Estimate((found, by_age), status, accuracy)


def _on_grids(levels: list[Propagator]) -> tuple[Matrix, Matrix, Vector, Accuracy]:
    """Survival, fertility and the cells' widths on the finest grid, and the accuracy of λ."""
    fine, generator = levels[-1], levels[-1].generator
    matrices = [each.carried(each.eye, 1).numbers for each in levels]
    unborn = fine.carried(fine.eye).numbers
    survival, fertility = _nonnegative(unborn), _nonnegative(matrices[-1] - unborn)
    accuracy = _accuracy(levels, *jax.lax.stop_gradient((matrices, survival + fertility)))
    # The generator has its populations in alphabetical order.
    index = generator.unravel(jnp.arange(len(survival), dtype=survival.dtype))
    rows = jnp.concatenate([index[name].ravel() for name in generator.system.model.populations])
    order = rows.astype(np.int32)
    return survival[order][:, order], fertility[order][:, order], _widths(fine)[order], accuracy


def _widths(level: Propagator) -> Vector:
    generator = level.generator
    zeros, grids = generator.unravel(generator.zeros), generator.operators.grids
    return ravel_pytree({name: each + grids[name].volumes for name, each in zeros.items()})[0]


def _nonnegative(matrix: Matrix) -> Matrix:
    """Without the ripples that growth leaves around the image of one cell, and with its number."""
    clipped = jnp.where(matrix < 0, 0, matrix)
    return clipped * jnp.maximum(ratio(matrix.sum(0), clipped.sum(0)), 0)[None]


def _accuracy(levels: list[Propagator], matrices: list[Matrix], given: Matrix) -> Accuracy:
    """The error in λ of the matrix that is `given`. Without a λ, that in an even population."""

    def even(level: Propagator, matrix: Matrix) -> tuple:
        start = _widths(level) / jnp.sum(_widths(level))
        return jnp.sum(product(matrix, start)), start, jnp.ones_like(start)

    modes = list(map(even, levels, matrices))
    if any(flow.reproduces for flow in levels[0].generator.system.model.records):
        pairs = list(map(dominant_pair, matrices))
        found = pairs[0].converged & pairs[-1].converged
        modes = tree_where(found, [pair[:3] for pair in pairs], modes)
    roots, (_, right, left) = [mode[0] for mode in modes], modes[-1]
    root = product(left, product(given, right))
    error = jnp.maximum(
        richardson_error(roots[0], roots[-1]), abs(ratio(root - limit(roots), root))
    )
    return accuracy_of(levels, [mode[1] for mode in modes], left, error)
