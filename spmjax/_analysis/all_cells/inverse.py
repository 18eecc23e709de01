"""Linear solves with the Jacobian of a whole model on grids."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from spmjax._analysis.generator.preconditioner import local_inverse
from spmjax._analysis.shooting.states import OnGrids
from spmjax._numerics.arrays import Matrix, Scalar, Vector
from spmjax._numerics.implicit import Inverse, Linear, factored
from spmjax._numerics.krylov import iterated

# Up to this many unknowns, a factorisation takes less time than compiling GMRES does.
MOST_DENSE = 1300


def matrix_of(linear: Linear, like: Vector) -> Matrix:
    """A few columns at a time, since a kernel integral may need much memory for each."""
    return jax.lax.map(linear, jnp.eye(len(like), dtype=like.dtype), batch_size=64).T


def rough_inverse(states: OnGrids, u: Vector, upwind: bool = False) -> Callable[[Scalar], Linear]:
    """For a shift, the inverse of that less the Jacobian at `u`, if nobody affected another."""
    system, layout, (env, integrals) = states.system, states.layout, states.conditions(0.0, u)
    cells = local_inverse(states.operators, system.context(0.0, env, integrals), upwind)
    flat, unravel = ravel_pytree(env)
    rates = lambda y: ravel_pytree(system.env_rates(system.context(0.0, unravel(y), integrals)))[0]
    slopes = jax.jacfwd(rates)(flat) if env else None

    def shifted(shift: Scalar) -> Linear:
        solve = cells(shift)
        own = None if slopes is None else factored(jnp.diag(flat * 0 + shift) - slopes)

        def inverse(right: Vector) -> Vector:
            env, numbers, _ = layout.unpacked(right)
            env = unravel(own.solve(ravel_pytree(env)[0])) if own else env
            return layout.packed(env, solve(numbers))

        return inverse

    return shifted


def shifted_inverse(states: OnGrids, u: Vector, shift: Scalar, tolerance: float) -> Inverse:
    """The inverse of `shift` less the Jacobian at `u`. No argument may carry derivatives.

    In a size spectrum the numbers span twenty decades, so each is solved for in units of itself.
    """
    slope, units = jax.linearize(states.change, u)[1], _units(states, u)
    linear = jax.jit(lambda y: shift * units * y - slope(units * y))
    if len(u) <= MOST_DENSE:
        rough: Linear = lambda right: right / units
        inner = factored(matrix_of(lambda y: rough(linear(y)), u))
    else:
        local = rough_inverse(states, u)(shift)
        rough = jax.jit(lambda right: local(right) / units)
        inner = iterated(lambda y: rough(linear(y)), lambda y: y, tolerance, 80)
    return Inverse(
        lambda right: units * inner.solve(rough(right)),
        lambda right: jax.vjp(rough, u)[1](inner.transposed(units * right))[0],
    )


def _units(states: OnGrids, u: Vector) -> Vector:
    """The size of each entry and of its neighbours, but never far below that of its class."""
    layout = states.layout
    env, numbers, _ = layout.unpacked(abs(u))
    for name, grid in states.operators.grids.items():
        cells = [5] * grid.continuous + [1] * (grid.ndim - grid.continuous)
        if grid.continuous:
            numbers[name] = jax.lax.reduce_window(
                numbers[name], 0.0, jax.lax.max, cells, [1] * grid.ndim, "same"
            )
    sizes = layout.sizes(u)
    floor = jnp.where(sizes > 0, float(jnp.finfo(u.dtype).eps) ** 0.6 * sizes, 1)
    return jnp.maximum(layout.packed(env, numbers), floor)
