"""What a matrix says about the life of one individual (Caswell 2001, chapter 5)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._numerics.arrays import Vector, product, ratio
from spmjax._numerics.squaring import perron
from spmjax._results.life_table import Columns, LifeTable, checked_ages
from spmjax._results.projection import Projection
from spmjax._tracing import is_traced
from spmjax.matrices._checks import Numbers, Square, batched, by_class
from spmjax.matrices._generations import over_all_ages, split


def life_expectancy(matrix: Square, *, fertility: Numbers | None = None) -> jax.Array:
    """For each class, the mean number of steps that are left to live, with the present one.

    These are the column sums of the fundamental matrix (I - U)^-1, for the survival U. They are
    infinite where some individuals never die.

    Args:
        matrix: Shape (..., n, n).
        fertility: As for `r0`.
    """
    return _life_expectancy(split(matrix, fertility)[1])


def age_from_stage(matrix: Square, *, fertility: Numbers | None = None) -> jax.Array:
    """The mean age in steps of those in each class of the stable population; newborns are 0.

    It is NaN for a class that nobody reaches (Cochran and Ellner 1992, Ecol. Monogr. 62, 345).

    Args:
        matrix: Shape (..., n, n).
        fertility: As for `r0`.
    """
    return _age_from_stage(*split(matrix, fertility))


def life_table(
    matrix: Square,
    ages: ArrayLike | Sequence[int],
    *,
    fertility: Numbers | None = None,
    initial: Numbers | None = None,
) -> LifeTable:
    """The survival and fecundity of a cohort by age, with the mean and spread of its class.

    For a `Projection` the mean and the spread are those of the state.

    Args:
        matrix: Shape (..., n, n).
        ages: Whole numbers of steps. They set the length of a loop, so `jit` must not trace them.
        fertility: As for `r0`.
        initial: The cohort's mix of classes at age 0. By default that of the newborns of the
            stable population, or without any births the first class.
    """
    births, survival = split(matrix, fertility)
    steps, classes = checked_ages(ages), births.shape[-1]
    if is_traced(steps) or np.any(steps % 1):
        raise ModelError("For a matrix, ages must be plain whole numbers: they count its steps.")
    start = _newborns(births, survival) if initial is None else by_class(initial, classes)
    batch = np.broadcast_shapes(births.shape[:-2], start.shape[:-1])
    blocks, states = {"all": (slice(None), ("class",), ())}, np.arange(classes)[:, None]
    if isinstance(matrix, Projection):
        blocks, states = matrix._blocks(), matrix._states()  # type: ignore[assignment]

    def one(births: jax.Array, survival: jax.Array, start: Vector, x: jax.Array) -> LifeTable:
        older = lambda numbers, _: (product(survival, numbers), numbers)
        numbers = jax.lax.scan(older, start / start.sum(), length=int(steps.max()) + 1)[1]
        numbers = numbers[steps.astype(int)]
        survivors = {
            name: (x[None, rows, : len(axes)], numbers[:, rows])
            for name, (rows, axes, _) in blocks.items()
        }
        columns = Columns.of(survivors, product(numbers, births.sum(0)))
        axes = {name: block[1] for name, block in blocks.items()}
        return LifeTable._of(jnp.asarray(steps, x.dtype), columns, axes)

    def in_a_row(values: jax.Array | np.ndarray, own: int) -> jax.Array:
        shape = values.shape[-own:]
        values = jnp.broadcast_to(jnp.asarray(values, births.dtype), (*batch, *shape))
        return values.reshape(math.prod(batch), *shape)

    tables = jax.jit(jax.vmap(one))(*map(in_a_row, (births, survival, start, states), (2, 2, 1, 2)))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tables)


@batched
def _life_expectancy(survival: jax.Array) -> jax.Array:
    lived, lasting = over_all_ages(jnp.ones_like(survival[0]), survival)
    return jnp.where(lasting.sum(0) > 1e-3, jnp.inf, lived)


@batched
def _newborns(births: jax.Array, survival: jax.Array) -> jax.Array:
    born = product(births, perron(births + survival)[1])
    # Where the stable population has no parents, births from all classes stand in.
    for other in births.sum(1), jnp.zeros_like(born).at[0].set(1):
        born = jnp.where(born.sum() == 0, other, born)
    return born


@batched
def _age_from_stage(births: jax.Array, survival: jax.Array) -> jax.Array:
    # Those of age a are (U / λ)^a b, for the newborns b, since there were fewer births back then.
    growth, stable, _ = perron(births + survival)
    older = survival.T / growth
    years = over_all_ages(product(stable, older), older)[0]
    return jnp.where(stable > 0, ratio(years, stable), jnp.nan)
