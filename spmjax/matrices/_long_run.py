"""What a population comes to, and how that depends on each entry."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import namespace
from spmjax._numerics.squaring import perron
from spmjax.matrices._checks import Square, batched, square

_perron = batched(perron)


def growth_rate(matrix: Square) -> jax.Array:
    """λ, the factor by which numbers grow in a step in the long run. Its logarithm is r."""
    return _perron(square(matrix))[0]


def stable_distribution(matrix: Square) -> jax.Array:
    """The share of each class in the long run: the right eigenvector, summing to 1.

    A periodic matrix cycles about it for ever. Where separate groups of classes share the same λ,
    any mixture of them is stable, and this is one such mixture.
    """
    return _perron(square(matrix))[1]


def reproductive_value(matrix: Square) -> jax.Array:
    """What one individual of each class adds to the distant future: the left eigenvector.

    It is 1 for the first class, or if that adds nothing, for the first class that does.
    """
    return _reproductive_value(square(matrix))


def sensitivities(matrix: Square) -> jax.Array:
    """The derivative of λ by each entry, those that are zero included.

    It is v wᵀ / (v · w), for the reproductive values v and the stable distribution w. It is NaN
    where separate groups of classes share the same λ, which then has no derivative.
    """
    return _sensitivities(square(matrix))


def elasticities(matrix: Square) -> jax.Array:
    """The proportional sensitivities, d ln λ / d ln a. They sum to 1."""
    return _elasticities(square(matrix))


def damping_ratio(matrix: Square) -> jax.Array:
    """λ over the modulus of the next eigenvalue: the factor by which the start fades in a step.

    It is 1 for a periodic matrix, which never forgets. This needs every eigenvalue, so it is found
    on the host; under `jit`, `vmap` or `grad` it needs the CPU backend.
    """
    matrix = square(matrix)
    xp = namespace(matrix)
    moduli = xp.sort(abs(xp.linalg.eigvals(matrix)))
    return jnp.divide(moduli[..., -1], moduli[..., -2] if matrix.shape[-1] > 1 else 0)


@batched
def _sensitivities(matrix: jax.Array) -> jax.Array:
    _, (right, left), (simple, _) = jax.lax.map(perron, jnp.stack([matrix, matrix.T]))
    return simple * jnp.outer(left, right) / jnp.sum(left * right)


@batched
def _elasticities(matrix: jax.Array) -> jax.Array:
    parts = matrix * _sensitivities(matrix)
    return parts / parts.sum()  # The sum is λ, which is homogeneous in the entries.


@batched
def _reproductive_value(matrix: jax.Array) -> jax.Array:
    values = perron(matrix.T)[1]
    return values / values[jnp.argmax(values > 0)]
