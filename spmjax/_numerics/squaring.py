"""The dominant eigenvalue and eigenvector of one small nonnegative matrix.

Repeated squaring never subtracts, so it keeps exact zeros and tiny entries, and unlike `eig` it
runs on any device. Reducible matrices are split into groups of classes that all reach each other.
Matrices from grids are too large for this and have negative entries, so `perron.py` solves them by
inverse iteration.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import solution


def _squared(matrix: jax.Array) -> jax.Array:
    return product(matrix, matrix)


def reachable(matrix: jax.Array) -> jax.Array:
    """Entry (i, j) says whether class j ever contributes to class i. Each class reaches itself."""
    reach = (matrix > 0) | jnp.eye(len(matrix), dtype=bool)
    for _ in range((len(matrix) - 1).bit_length()):
        reach = _squared(reach.astype(matrix.dtype)) > 0
    return reach


@jax.custom_jvp
def perron(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """λ, an eigenvector that sums to 1, and 1 if λ is a simple root or else NaN."""
    precision = jnp.finfo(matrix.dtype)
    reach = reachable(matrix)
    together = reach & reach.T
    roots = _roots_of_groups(matrix, together)
    root = jnp.where(jnp.isfinite(matrix).all(), roots.max(), jnp.nan)
    leading = roots >= root * (1 - 32 * precision.eps)
    rivals = leading[:, None] & leading[None] & ~together
    # A leading group that feeds another is outgrown by it, by a factor of t.
    winners = leading & ~(rivals & reach).any(0)
    present = (reach & winners[None]).any(1)

    # Averaging with the identity damps a periodic matrix's rotation and keeps its eigenvector.
    damped = ratio(matrix * present[None], root) + jnp.diag(present.astype(matrix.dtype))
    # More squarings than this would only amplify the rounding of `root`.
    squarings = precision.nmant - 3
    power = jax.lax.fori_loop(0, squarings, lambda _, p: _squared(p / jnp.trace(p)), damped)
    vector = power.sum(1) / power.sum()
    return root, vector, jnp.where(rivals.any(), jnp.nan, jnp.ones_like(root))


@perron.defjvp
def _perron_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Differentiates A w = λ w and sum(w) = 1.
    (matrix,), (change,) = primals, tangents
    root, vector, simple = perron(matrix)
    shifted = root * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix
    bordered = jnp.block([[shifted, vector[:, None]], [jnp.ones_like(vector), 0 * root]])
    moved = simple * solution(bordered, jnp.pad(product(change, vector), (0, 1)))
    return (root, vector, simple), (moved[-1], moved[:-1], jnp.zeros_like(simple))


def _roots_of_groups(matrix: jax.Array, together: jax.Array) -> jax.Array:
    """For each class, its group's spectral radius, by Gelfand's formula lim |Aⁿ|^(1/n)."""

    def normalised(power: jax.Array) -> tuple[jax.Array, jax.Array]:
        norms = jnp.where(together, power.max(1)[None], 0).max(1)
        return ratio(power, norms[:, None]), norms

    def square(carry: tuple, _: None) -> tuple:
        power, logs, weight = carry
        power, norms = normalised(_squared(power))
        return (power, logs + weight * jnp.log(norms), weight / 2), None

    power, scale = normalised(jnp.where(together, matrix, 0))
    start = power, jnp.zeros_like(scale), jnp.asarray(0.5, matrix.dtype)
    (_, logs, _), _ = jax.lax.scan(square, start, length=jnp.finfo(matrix.dtype).nmant + 8)
    return scale * jnp.exp(logs)
