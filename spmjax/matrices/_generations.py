"""Quantities that tell births from survival."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._numerics.arrays import namespace, product
from spmjax._numerics.squaring import perron, reachable
from spmjax._results.origins import known_births
from spmjax._results.projection import Projection
from spmjax._tracing import is_traced, warn_when_run
from spmjax.matrices._checks import Numbers, Square, batched, square
from spmjax.matrices._long_run import elasticities

# Published matrices are rounded, so their survivals may sum to a little over 1.
_MOST_SURVIVAL = 1.02


def r0(matrix: Square, *, fertility: Numbers | None = None) -> jax.Array:
    """The net reproductive rate: the factor by which numbers grow in a generation.

    It is the dominant eigenvalue of F (I - U)^-1, for the births F and the survival U.

    Args:
        matrix: Shape (..., n, n).
        fertility: The part of `matrix` that is births, as a matrix, or as booleans that mark those
            entries. By default that of a `Projection`, or what `leslie` or `lefkovitch` was given.
            For any other matrix it is the first row, with a warning if its first entry may be
            survival.
    """
    return _r0(*split(matrix, fertility))


def generation_time(matrix: Square, *, fertility: Numbers | None = None) -> jax.Array:
    """The steps that it takes to grow by the factor R0: ln R0 / ln λ, or its limit at λ = 1.

    Classes that take no part in reproduction are left out of λ, even if they outlast the rest.

    Args:
        matrix: Shape (..., n, n).
        fertility: As for `r0`.
    """
    return _generation_time(*split(matrix, fertility))


def split(matrix: Square, fertility: Numbers | None) -> tuple[jax.Array, jax.Array]:
    """Births and survival."""
    if fertility is None:
        fertility = matrix.fertility if isinstance(matrix, Projection) else known_births(matrix)
    matrix = square(matrix)
    assumed = fertility is None
    if fertility is None:
        fertility = np.indices(matrix.shape[-2:])[0] == 0
    births = square(fertility, "fertility")
    xp = namespace(matrix, births)
    marks = namespace(births).asarray(fertility).dtype == bool
    if births.shape[-1] != matrix.shape[-1]:
        raise ModelError(f"fertility has shape {births.shape}, but the matrix has {matrix.shape}.")
    matrix, births = xp.broadcast_arrays(matrix, births.astype(matrix.dtype))
    births = births * matrix if marks else births
    survival = matrix - births
    negative = (survival < -1e-6 * matrix).any((-2, -1))
    excessive = (survival.sum(-2) > _MOST_SURVIVAL).any(-1)
    if not is_traced(negative) and negative.any():
        raise ModelError("fertility exceeds the matrix somewhere. It must be a part of the matrix.")
    if not is_traced(excessive) and excessive.any():
        raise ModelError(
            "Without its births the matrix has a column that sums to more than 1, so some births "
            "were taken for survival. Pass fertility, with every entry that is reproduction."
        )
    if assumed:
        warn_when_run(
            1.0 * _may_stay_in_the_first_class(matrix),
            0,
            "The first entry of the matrix was counted as births, but may be individuals who stay "
            "in the first class. Pass fertility, with every entry that is reproduction.",
        )
    nan_if_invalid = xp.where(negative | excessive, jnp.nan, 0).astype(matrix.dtype)[
        ..., None, None
    ]
    return births + nan_if_invalid, xp.where(survival < 0, 0, survival)


def _may_stay_in_the_first_class(matrix: jax.Array) -> jax.Array:
    """Whether the first column could be survival alone, or other young stages stay too."""
    stages = (matrix.diagonal(0, -2, -1)[..., 1:-1] > 0).any(-1)
    survival = matrix[..., 0].sum(-1) <= _MOST_SURVIVAL
    return (matrix[..., 0, 0] > 0) & (survival | stages)


def _life_cycle(births: jax.Array, survival: jax.Array) -> jax.Array:
    """Whether each class lies on a path from birth to giving birth."""
    reach = reachable(survival)
    after_birth = (reach & (births > 0).any(1)[None]).any(1)
    return after_birth & (reach & (births > 0).any(0)[:, None]).any(0)


def over_all_ages(rows: jax.Array, survival: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`rows` times I + U + U² + ..., and the last power of U, which holds those who never die.

    The terms are doubled in each step. Unlike an inverse, that allows a class that never dies.
    """

    def double(carry: tuple, _: None) -> tuple:
        total, power = carry
        return (total + product(total, power), product(power, power)), None

    return jax.lax.scan(double, (rows, survival), length=jnp.finfo(rows.dtype).nmant - 3)[0]


@batched
def _r0(births: jax.Array, survival: jax.Array) -> jax.Array:
    young, power = over_all_ages(births, survival)
    immortal_parents = ((power > 1e-3) & _life_cycle(births, survival)[:, None]).any()
    return jnp.where(immortal_parents, jnp.inf, perron(young)[0])


@batched
def _generation_time(births: jax.Array, survival: jax.Array) -> jax.Array:
    survival = survival * _life_cycle(births, survival)[None]
    net = _r0(births, survival)

    def age_of_parents(births: jax.Array) -> jax.Array:
        whole = births + survival
        share = jnp.where(whole > 0, births, 0) / jnp.where(whole > 0, whole, 1)
        return 1 / jnp.sum(share * elasticities(whole))

    # Near λ = 1 the quotient is 0 / 0, and equals the mean of these two ages to second order.
    limit = jax.lax.map(age_of_parents, jnp.stack([births, births / net])).mean()
    near_one = jnp.abs(net - 1) < jnp.finfo(births.dtype).eps ** (1 / 3)
    growth = jnp.where(near_one, 2, perron(births + survival)[0])
    return jnp.where(near_one, limit, jnp.log(net) / jnp.log(growth))
