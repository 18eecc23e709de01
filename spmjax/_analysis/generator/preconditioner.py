"""A rough inverse of a generator that is too large to store.

It inverts what happens locally: growth, diffusion, exits, and on one axis changes of class. Krylov
iterations then only have to find what births and jumps add.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._numerics.arrays import Scalar
from spmjax._numerics.block_banded import STRIDE, block_banded_inverse
from spmjax._numerics.five_point import colours, five_point_inverse
from spmjax._schemes.finite_volume.arrivals import on_grid
from spmjax._schemes.finite_volume.operators import Numbers, Operators
from spmjax._schemes.grid import Grid

Solve = Callable[[Numbers], Numbers]


def local_inverse(operators: Operators, c: Context, upwind: bool) -> Callable[[Scalar], Solve]:
    """For a shift, roughly the inverse of that shift less the generator at the rates of `c`."""
    grids, dtype = operators.grids, operators.system.dtype
    planar = any(grid.continuous > 1 for grid in grids.values())
    zeros = {name: jnp.zeros(grid.shape, dtype) for name, grid in grids.items()}

    def losses(numbers: Numbers) -> Numbers:
        events = operators.events(numbers, c, upwind or planar)
        far = {k: v for k, v in events.items() if planar or not operators.flows[k].is_transition}
        arrivals = operators.arrivals(far, c)
        change = operators.change(numbers, c, upwind or planar)
        return {name: on_grid(arrivals[name], g) - change[name] for name, g in grids.items()}

    images_of = jax.vmap(lambda numbers: jax.jvp(losses, (zeros,), (numbers,))[1])
    if planar:
        masks = {name: _colours(grid).astype(dtype) for name, grid in grids.items()}
        images = images_of(masks)
    else:
        count = max(map(_classes, grids.values()))
        masks = {name: _strides(grid, count).astype(dtype) for name, grid in grids.items()}
        images = jax.lax.map(images_of, masks)

    def inverse(shift: Scalar) -> Solve:
        build = _planar_inverse if planar else _banded_inverse
        solves = {name: build(images[name] + shift * masks[name], g) for name, g in grids.items()}
        return lambda numbers: {name: solves[name](each) for name, each in numbers.items()}

    return inverse


def _classes(grid: Grid) -> int:
    return math.prod(grid.shape[grid.continuous :])


def _colours(grid: Grid) -> np.ndarray:
    masks = colours(grid.shape[: grid.continuous])
    return np.repeat(masks[..., None], _classes(grid), -1).reshape(len(masks), *grid.shape)


def _planar_inverse(images: jax.Array, grid: Grid) -> Callable[[jax.Array], jax.Array]:
    plane = grid.shape[: grid.continuous]
    solve = five_point_inverse(images.reshape(len(images), *plane, _classes(grid)))
    return lambda numbers: solve(numbers.reshape(*plane, -1)).reshape(grid.shape)


def _strides(grid: Grid, count: int) -> np.ndarray:
    """For each of `count` classes and each offset, a mask of that class in every fifth cell."""
    cells = np.arange(math.prod(grid.shape[: grid.continuous])) % STRIDE
    masks = np.eye(count, _classes(grid))[:, None, None] * np.eye(STRIDE)[None, :, cells, None]
    return masks.reshape(count, STRIDE, *grid.shape)


def _banded_inverse(images: jax.Array, grid: Grid) -> Callable[[jax.Array], jax.Array]:
    classes = _classes(grid)
    return block_banded_inverse(images[:classes].reshape(classes, STRIDE, -1, classes))
