"""The dominant real eigenvalue of `A u = root B u`, by inverse iteration and Newton's method.

B has no negative entry, and A is close to a matrix with none off its diagonal. Other eigenvalues
may share the root's real part, which defeats the power method but not a real shift.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import product
from spmjax._numerics.implicit import Inverse, factored, implicit_root
from spmjax._numerics.krylov import Linear, iterated
from spmjax._numerics.squaring import perron, reachable
from spmjax._numerics.trees import chosen

_MOST_SHIFTS = 40
_MOST_NEWTON_STEPS = 20
_MOST_POWERS = 3000


class Pencil(abc.ABC):
    """A and B with derivatives stopped."""

    a: Linear
    b: Linear
    # How many solves are worth making with one shift.
    repeats: int

    @abc.abstractmethod
    def shifted(self, shift: jax.Array) -> Inverse:
        """The inverse of `shift B - A`."""

    @abc.abstractmethod
    def bordered(self, root: jax.Array, vector: jax.Array) -> Inverse:
        """The inverse of the derivative of `eigen_residual`."""


class DensePencil(Pencil):
    repeats = 4

    def __init__(self, a: jax.Array, b: jax.Array) -> None:
        self._a, self._b = a, b
        self.a, self.b = (lambda u: product(a, u)), (lambda u: product(b, u))

    def shifted(self, shift: jax.Array) -> Inverse:
        return factored(shift * self._b - self._a)

    def bordered(self, root: jax.Array, vector: jax.Array) -> Inverse:
        top = jnp.column_stack([root * self._b - self._a, self.b(vector)])
        return factored(jnp.vstack([top, jnp.append(jnp.ones_like(vector), 0)]))


class KrylovPencil(Pencil):
    """For matrices too large to store. `rough(shift)` approximates the inverse of `shift B - A`."""

    repeats = 2

    def __init__(self, a: Linear, b: Linear, rough: Callable[[jax.Array], Linear]) -> None:
        self.a, self.b, self._rough = a, b, rough

    def shifted(self, shift: jax.Array) -> Inverse:
        return iterated(lambda u: shift * self.b(u) - self.a(u), self._rough(shift))

    def bordered(self, root: jax.Array, vector: jax.Array) -> Inverse:
        rough, column = self._rough(root), self.b(vector)

        def slope(pair: jax.Array) -> jax.Array:
            u = pair[:-1]
            return jnp.append(root * self.b(u) - self.a(u) + pair[-1] * column, jnp.sum(u))

        return iterated(slope, lambda pair: jnp.append(rough(pair[:-1]), pair[-1]))


class Eigenpair(NamedTuple):
    """`right` sums to 1, and `left @ B @ right` is 1."""

    root: jax.Array
    right: jax.Array
    left: jax.Array
    converged: jax.Array


def eigen_residual(a: Linear, b: Linear, pair: jax.Array) -> jax.Array:
    """Vanishes where `pair` is an eigenvector that sums to 1, followed by its eigenvalue."""
    vector, root = pair[:-1], pair[-1]
    return jnp.append(root * b(vector) - a(vector), jnp.sum(vector) - 1)


def bracket(pencil: Pencil, above: jax.Array, ones: jax.Array) -> jax.Array:
    """A rough eigenpair, by lowering a shift from `above` while the inverse stays positive."""

    def lower(state: tuple) -> tuple:
        count, shift, safe, pair, _ = state
        solve = pencil.shifted(shift).solve

        def iterate(k: int, last: tuple) -> tuple:
            """The first solve only shows whether the shift is above the root."""
            image = solve(jnp.where(k == 0, ones, pencil.b(last[0])))
            positive, gain = jnp.min(image) > -1e-4 * jnp.max(abs(image)), jnp.sum(abs(image))
            change = jnp.sum(abs(abs(image) / gain - last[0]))
            return chosen(k == 0, (*last[:3], positive), (abs(image) / gain, gain, change, last[3]))

        start = pair[:-1], shift, shift, False
        vector, gain, change, positive = jax.lax.fori_loop(0, 1 + pencil.repeats, iterate, start)
        root = shift - 1 / gain
        # Far above the root the vector hardly moves, though it is far from converged.
        settled = (change < 1e-4) & (jnp.abs(root - pair[-1]) < 0.3 / gain)
        return chosen(
            positive,
            (count + 1, root + 0.05 / gain, shift, jnp.append(vector, root), settled),
            (count + 1, shift + 0.3 * (safe - shift), safe, pair, False),
        )

    start = 0, above, above, jnp.append(ones / len(ones), jnp.inf), False
    going = lambda state: (state[0] < _MOST_SHIFTS) & ~state[-1] & jnp.isfinite(state[1])
    return jax.lax.while_loop(going, lower, start)[3]


def refine(pencil: Pencil, pair: jax.Array, a: Linear, b: Linear) -> Eigenpair:
    """Newton's method from `pair`. The result is differentiable through `a` and `b`."""
    tolerance = jnp.finfo(pair.dtype).eps ** 0.5

    def newton(state: tuple) -> tuple:
        count, pair, _ = state
        residual = eigen_residual(pencil.a, pencil.b, pair)
        step = pencil.bordered(pair[-1], pair[:-1]).solve(residual)
        return count + 1, pair - step, jnp.sum(jnp.abs(step[:-1]))

    going = lambda state: (state[0] < _MOST_NEWTON_STEPS) & (state[2] > tolerance)
    _, pair, change = jax.lax.while_loop(going, newton, (0, pair, jnp.ones_like(pair[0])))
    # Any other eigenvector has large parts of both signs.
    converged = (change <= tolerance) & (jnp.sum(jnp.abs(pair[:-1])) < 1.5)
    return _differentiable(pencil, pair, a, b, converged)


def _differentiable(
    pencil: Pencil, pair: jax.Array, a: Linear, b: Linear, converged: jax.Array
) -> Eigenpair:
    inverse = pencil.bordered(pair[-1], pair[:-1])
    residual = lambda pair: eigen_residual(a, b, pair)
    pair = implicit_root(residual, pair, inverse)
    pull_back = jax.vjp(residual, pair)[1]
    last = jnp.zeros_like(pair).at[-1].set(1)
    left = Inverse(inverse.transposed, inverse.solve).of(lambda v: pull_back(v)[0], last)
    return Eigenpair(pair[-1], pair[:-1], left[:-1], converged)


def dominant_pair(matrix: jax.Array) -> Eigenpair:
    """The Perron root of a projection matrix on a grid, which may have small negative entries.

    The power method gives Newton's method its start. Averaging each vector with the last damps
    the rotation of a cyclic matrix.
    """
    size = jax.lax.stop_gradient(jnp.max(abs(matrix)))
    known, ones = jax.lax.stop_gradient(matrix) / size, jnp.ones_like(matrix[0])

    def power(state: tuple) -> tuple:
        count, vector, *_ = state
        image = product(known, vector)
        gain = jnp.sum(abs(image))
        return count + 1, (vector + image / gain) / 2, gain, jnp.sum(abs(image / gain - vector))

    going = lambda state: (state[0] < _MOST_POWERS) & (state[3] > 1e-5)
    _, vector, gain, _ = jax.lax.while_loop(going, power, (0, ones / len(ones), ones[0], ones[0]))
    pencil, start = DensePencil(known, jnp.diag(ones)), jnp.append(vector / vector.sum(), gain)
    found = refine(pencil, start, lambda u: product(matrix, u) / size, lambda u: u)
    return found._replace(root=size * found.root)


def spectral_radius(matrix: jax.Array) -> Eigenpair:
    """The Perron root of a small matrix with no negative entry, however badly it is scaled.

    Where the root is 0, `converged` is False and the rest is finite but arbitrary.
    """
    ones = jnp.ones_like(matrix[0])
    if len(matrix) == 1:
        return Eigenpair(matrix[0, 0], ones, ones, matrix[0, 0] > 0)
    known = jax.lax.stop_gradient(matrix)
    exists = jnp.any(reachable(known).T & (known > 0)) & jnp.all(jnp.isfinite(known))
    matrix = jnp.where(exists, matrix, 1)
    (root, _), (right, left), _ = jax.vmap(perron)(jnp.stack([matrix, matrix.T]))
    root = jnp.where(exists, root, 0 * jnp.sum(known))
    return Eigenpair(root, right, left / product(left, right), exists)
