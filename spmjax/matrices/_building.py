"""Matrices from vital rates, and projection by them."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import ModelError
from spmjax._numerics.arrays import Array, namespace, product
from spmjax._results.origins import remembered
from spmjax._tracing import is_traced
from spmjax.matrices._checks import Numbers, Square, by_class, nonnegative, square


def leslie(fertility: Numbers, survival: Numbers) -> jax.Array:
    """The matrix of n age classes.

    Args:
        fertility: Young per individual and step, shape (..., n): the first row.
        survival: The chance of reaching the next class, shape (..., n - 1). An nth value keeps
            that share of the oldest class in it.
    """
    fertility, survival = _rates(fertility, "fertility"), _rates(survival, "survival")
    classes = fertility.shape[-1]
    if survival.shape[-1] not in (classes - 1, classes):
        raise ModelError(
            f"{classes} age classes need {classes - 1} survivals, or {classes} if the oldest "
            f"live on, not {survival.shape[-1]}."
        )
    stay = _padded(survival[..., classes - 1 :], classes - 1, classes - survival.shape[-1])
    return lefkovitch(fertility, stay, survival[..., : classes - 1])


def lefkovitch(fertility: Numbers, stay: Numbers, advance: Numbers) -> jax.Array:
    """The matrix of n stages that individuals pass through in order.

    Args:
        fertility: Young per individual and step, shape (..., n), who enter the first stage.
        stay: The chance of surviving in the same stage, shape (..., n).
        advance: The chance of surviving into the next stage, shape (..., n - 1).
    """
    fertility, stay = _rates(fertility, "fertility"), _rates(stay, "stay")
    advance, stages = _rates(advance, "advance"), fertility.shape[-1]
    if (stay.shape[-1], advance.shape[-1]) != (stages, stages - 1):
        raise ModelError(
            f"{stages} stages need {stages} values of stay and {stages - 1} of advance, not "
            f"{stay.shape[-1]} and {advance.shape[-1]}."
        )
    xp = namespace(fertility, stay, advance)
    fertility, stay, advance = xp.broadcast_arrays(fertility, stay, _padded(advance, 0, 1))
    if not is_traced(survival := stay + advance) and np.any(survival > 1 + 1e-6):
        raise ModelError(
            f"A class survives with the chance {np.max(survival):g}, which is more than 1. Give "
            "fertility first, and survival as shares and not percentages."
        )
    rows, columns = np.indices((stages, stages))
    place = lambda where, rates: xp.where(where, rates[..., None, :], 0)
    moves = place(rows == columns, stay) + place(rows == columns + 1, advance)
    births = place(rows == 0, fertility)
    return remembered(jnp.asarray(births + moves), births)


def project(matrix: Square, initial: Numbers, steps: int) -> jax.Array:
    """The numbers in each class at the start and after each step, shape (..., steps + 1, n).

    Args:
        matrix: Shape (..., n, n).
        initial: The numbers at the start, shape (..., n).
        steps: How many steps to take.
    """
    matrix = square(matrix)
    initial = by_class(initial, matrix.shape[-1])
    return _project(matrix, initial, checked_count("steps", steps, 0))


@functools.partial(jax.jit, static_argnums=2)
def _project(matrix: jax.Array, initial: jax.Array, steps: int) -> jax.Array:
    def trajectory(matrix: jax.Array, initial: jax.Array) -> jax.Array:
        step = lambda numbers, _: (product(matrix, numbers), numbers)
        start = initial.astype(jnp.result_type(matrix, initial))
        return jax.lax.scan(step, start, length=steps + 1)[1]

    return jnp.vectorize(trajectory, signature="(n,n),(n)->(t,n)")(matrix, initial)


def _rates(values: Numbers, name: str) -> Array:
    values = nonnegative(values, name)
    if not values.ndim:
        raise ModelError(f"{name} needs a value for each class, not a single number.")
    return values


def _padded(values: Array, before: int, after: int) -> Array:
    return namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])
