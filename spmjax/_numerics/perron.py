"""The dominant real eigenvalue of `A u = root B u`: the Perron root.

B has no negative entry, and A is close to a matrix with none off its diagonal. Other eigenvalues
may share the root's real part, which defeats the power method but not inverse iteration with a
real shift. That gives a start for Newton's method on the equations `root B u - A u = 0` and
`sum(u) = 1` (Peters and Wilkinson 1979, SIAM Review 21, 339).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector, product
from spmjax._numerics.implicit import Inverse, Linear, factored, implicit_root
from spmjax._numerics.krylov import iterated
from spmjax._numerics.newton import newton
from spmjax._numerics.squaring import perron, reachable
from spmjax._numerics.trees import tree_where


class Pencil(NamedTuple):
    """The pair of matrices A and B, with derivatives stopped.

    Attributes:
        a: Multiplies by A.
        b: Multiplies by B.
        shifted: For a shift, the inverse of `shift B - A`.
        bordered: For a root and a vector, the inverse of the Jacobian of Newton's equations.
        repeats: How many solves are worth making with one shift.
    """

    a: Linear
    b: Linear
    shifted: Callable[[Scalar], Inverse]
    bordered: Callable[[Scalar, Vector], Inverse]
    repeats: int

    @classmethod
    def dense(cls, a: Matrix, b: Matrix) -> Pencil:
        def bordered(root: Scalar, vector: Vector) -> Inverse:
            top = jnp.column_stack([root * b - a, product(b, vector)])
            return factored(jnp.vstack([top, jnp.append(jnp.ones_like(vector), 0)]))

        shifted = lambda shift: factored(shift * b - a)
        return cls(lambda u: product(a, u), lambda u: product(b, u), shifted, bordered, 4)

    @classmethod
    def matrix_free(cls, a: Linear, b: Linear, near: Callable[[Scalar], Linear]) -> Pencil:
        """For matrices too large to store. `near(shift)` roughly inverts `shift B - A`."""
        tolerance = lambda like: float(jnp.finfo(like.dtype).eps) ** 0.65
        memory = 60  # Cycles of GMRES are long, since `near` knows nothing of births and jumps.

        def shifted(shift: Scalar) -> Inverse:
            return iterated(lambda u: shift * b(u) - a(u), near(shift), tolerance(shift), memory)

        def bordered(root: Scalar, vector: Vector) -> Inverse:
            rough, column = near(root), b(vector)
            slope = lambda v: jnp.append(
                root * b(v[:-1]) - a(v[:-1]) + v[-1] * column, v[:-1].sum()
            )
            preconditioner = lambda v: jnp.append(rough(v[:-1]), v[-1])
            return iterated(slope, preconditioner, tolerance(root), memory)

        return cls(a, b, shifted, bordered, 2)


class Eigenpair(NamedTuple):
    """An eigenvalue and its vectors. `right` sums to 1, and `left @ B @ right` is 1."""

    root: Scalar
    right: Vector
    left: Vector
    converged: Flag


def inverse_iteration(pencil: Pencil, above: Scalar, ones: Vector) -> Vector:
    """A rough eigenvector followed by its root, by lowering a shift from `above`.

    The inverse of `shift B - A` is positive exactly if the shift is above the root, so a shift
    that has gone too far is seen, and taken back.
    """

    def lower(state: tuple) -> tuple:
        count, shift, safe, pair, _ = state
        solve = pencil.shifted(shift).solve

        def iterate(k: int, last: tuple) -> tuple:
            """The first solve only shows whether the shift is above the root."""
            image = solve(jnp.where(k == 0, ones, pencil.b(last[0])))
            positive, gain = jnp.min(image) > -1e-4 * jnp.max(abs(image)), jnp.sum(abs(image))
            change = jnp.sum(abs(abs(image) / gain - last[0]))
            return tree_where(
                k == 0, (*last[:3], positive), (abs(image) / gain, gain, change, last[3])
            )

        start = pair[:-1], shift, shift, False
        vector, gain, change, positive = jax.lax.fori_loop(0, 1 + pencil.repeats, iterate, start)
        root = shift - 1 / gain
        # Far above the root the vector hardly moves, though it is far from converged.
        settled = (change < 1e-4) & (jnp.abs(root - pair[-1]) < 0.3 / gain)
        return tree_where(
            positive,
            (count + 1, root + 0.05 / gain, shift, jnp.append(vector, root), settled),
            (count + 1, shift + 0.3 * (safe - shift), safe, pair, False),
        )

    start = 0, above, above, jnp.append(ones / len(ones), jnp.inf), False
    # Each shift closes in twentyfold, so 40 cover any range of rates, with room for overshoots.
    going = lambda state: (state[0] < 40) & ~state[-1] & jnp.isfinite(state[1])
    return jax.lax.while_loop(going, lower, start)[3]


def eigenpair_near(
    pencil: Pencil, pair: Vector, a: Linear, b: Linear, may_repeat: bool = False
) -> Eigenpair:
    """Newton's method from a vector followed by its root, with derivatives through `a` and `b`.

    A root that is repeated, as that of two equal lakes without migration, makes the Jacobian
    singular. If it `may_repeat`, a failure is tried again with the Jacobian of a root just above.
    """

    def residual(pair: Vector, a: Linear = a, b: Linear = b) -> Vector:
        return jnp.append(pair[-1] * b(pair[:-1]) - a(pair[:-1]), jnp.sum(pair[:-1]) - 1)

    def step(pair: Vector, gap: Scalar) -> tuple[Vector, Scalar, Scalar]:
        inverse = pencil.bordered(pair[-1] + gap, pair[:-1])
        change = inverse.solve(residual(pair, pencil.a, pencil.b))
        return pair - change, jnp.sum(jnp.abs(change[:-1])), gap

    eps, start, zero = float(jnp.finfo(pair.dtype).eps), pair, jnp.zeros((), pair.dtype)

    def attempt(gap: Scalar) -> tuple[Vector, Scalar, Flag]:
        # From a start that is good to a few digits, far fewer than 20 steps are needed.
        pair, _, _, converged = newton(step, start, gap, eps**0.5, 20)
        # Any other eigenvector has large parts of both signs.
        return pair, gap, converged & (jnp.sum(jnp.abs(pair[:-1])) < 1.5)

    if may_repeat:
        uneven = start[:-1] * jnp.cos(jnp.arange(len(start) - 1, dtype=pair.dtype) ** 2)
        scale = jnp.sum(abs(pencil.a(uneven))) / jnp.sum(abs(pencil.b(start[:-1]))) + abs(start[-1])
        again = lambda last: attempt(jnp.where(last[1] < 0, 0, eps**0.4 * scale))
        going = lambda last: ~last[2] & (last[1] <= 0) & ((last[1] < 0) | (scale > 0))
        pair, gap, dominant = jax.lax.while_loop(going, again, (start, zero - 1, zero > 0))
    else:
        pair, gap, dominant = attempt(zero)
    inverse = pencil.bordered(pair[-1] + gap, pair[:-1])
    pair = implicit_root(residual, pair, inverse)
    # The last row of the inverse Jacobian is the left eigenvector.
    pull_back, last = jax.vjp(residual, pair)[1], jnp.zeros_like(pair).at[-1].set(1)
    left = Inverse(inverse.transposed, inverse.solve).of(lambda v: pull_back(v)[0], last)
    return Eigenpair(pair[-1], pair[:-1], left[:-1], dominant)


def dominant_pair(matrix: Matrix, may_repeat: bool = False) -> Eigenpair:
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

    # These steps are enough for a second eigenvalue that is within 1% of the first.
    going = lambda state: (state[0] < 3000) & (state[3] > 1e-5)
    _, vector, gain, _ = jax.lax.while_loop(going, power, (0, ones / len(ones), ones[0], ones[0]))
    pencil, start = Pencil.dense(known, jnp.diag(ones)), jnp.append(vector / vector.sum(), gain)
    scaled = lambda u: product(matrix, u) / size
    found = eigenpair_near(pencil, start, scaled, lambda u: u, may_repeat)
    return found._replace(root=size * found.root)


def spectral_radius(matrix: Matrix) -> Eigenpair:
    """The Perron root of a matrix with no negative entry. It is NaN if it is not found.

    Where the root is 0, `converged` is False and the rest is finite but arbitrary.
    """
    known, ones = jax.lax.stop_gradient(matrix), jnp.ones_like(matrix[0])
    if len(matrix) == 1:
        return Eigenpair(matrix[0, 0], ones, ones, matrix[0, 0] > 0)
    # Squaring suits any scaling of the entries, but takes some two hundred matrix products.
    squares = len(matrix) < 32
    exists = jnp.any((known > 0) & (reachable(known).T if squares else True))
    exists &= jnp.all(jnp.isfinite(known))
    matrix = jnp.where(exists, matrix, 1)
    if squares:
        (root, _), (right, left), _ = jax.vmap(perron)(jnp.stack([matrix, matrix.T]))
    else:
        root, right, left, converged = dominant_pair(matrix)
        root = jnp.where(converged, root, jnp.nan)
    root = jnp.where(exists, root, 0 * jnp.sum(known))
    return Eigenpair(root, right, left / product(left, right), exists)
