"""Smoluchowski's coagulation equation on a grid, by the fixed-pivot method.

    dn(x)/dt = 1/2 ∫ K(y, x - y) n(y) n(x - y) dy - n(x) ∫ K(x, y) n(y) dy

The aggregate of two cells is split between the two centres on either side of its size, which
keeps both number and mass (Kumar and Ramkrishna 1996, Chem. Eng. Sci. 51:1311). One that outgrows
the last centre stays there, counted by its mass. A step is Heun's method, with collisions slowed
where they would more than empty a cell.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import larger, product
from spmjax._numerics.kernels import opaque
from spmjax._results.status import Status, flag
from spmjax._schemes.grid import Axis

# Slowing more than this share of the mass, or piling it up in the last cell, raises a status, since
# it is an error above the default tolerance.
_NOTABLE = 1e-3


class _Collisions(NamedTuple):
    """For one individual in each cell of a pair: the rates of leaving, and of arriving."""

    losses: Float[jax.Array, "cells cells"]
    gains: Float[jax.Array, "pairs 2"]


class Coagulation:
    """The collisions of one `Aggregation`. `change` and `step` are as for `Diffusion`."""

    def __init__(self, system: System, flow: FlowRecord, line: Axis) -> None:
        if line.lower < 0:
            raise ModelError(f"{flow.label} adds sizes, so its axis cannot go below 0.")
        self._system, self._flow, self._line = system, flow, line
        # Hidden from the compiler, which would otherwise fold arrays of all pairs into constants.
        self._sizes, cell = opaque(line.centres), opaque(np.arange(line.cells, dtype=np.int32))
        sizes, last = self._sizes, line.cells - 1
        big, small = sizes[:, None], sizes[None]
        lower = jnp.searchsorted(sizes, big + small, side="right") - 1
        gaps = jnp.append(jnp.diff(sizes), sizes[-1])
        rising = (big - sizes[lower] + small) / gaps[lower]
        staying = jnp.where(lower == last, 1, 1 - rising)
        # A large partner that mostly stays in its cell must not count as leaving it, or
        # sweeping up small ones would set the step.
        stays = lower == cell[:, None]
        leaving = jnp.where(stays, 1 - staying, 1)
        order = jnp.sign(cell[:, None] - cell[None]).astype(sizes.dtype)
        self._leaving = (leaving * (1 + order) + (1 - order)) / 2
        self._pairs, counted = _lower_triangle(cell)
        self._lower = lower[self._pairs]
        arriving = jnp.stack([jnp.where(stays, 0, staying), rising], -1)
        self._arriving = (arriving * (1 + order[..., None]) / 2)[self._pairs] * counted[:, None]
        self._collisions = system.hoisted(self._collisions_in)

    def change(self, numbers: jax.Array, c: Context) -> jax.Array:
        return self._change(numbers, self._collisions(c))

    def step(self, numbers: jax.Array, c: Context, dt: jax.Array) -> tuple[jax.Array, ...]:
        collisions, sizes = self._collisions(c), self._sizes

        def euler(start: jax.Array) -> tuple[jax.Array, jax.Array]:
            active = start / larger(1, dt * product(collisions.losses, start))
            return larger(-start, dt * self._change(active, collisions)), start - active

        first, idle = euler(numbers)
        second, _ = euler(numbers + first)
        notable = _NOTABLE * jnp.sum(numbers * sizes)
        slowed = (jnp.sum(idle * sizes) > notable) | (idle.sum() > _NOTABLE * numbers.sum())
        piled_up = (numbers[-1] * sizes[-1] > notable) & (first[-1] > 0)
        status = flag(Status.STIFF, slowed) | flag(Status.LOST, piled_up)
        return (first + second) / 2, jnp.zeros_like(dt), status

    def faults(self, c: Context) -> dict[str, jax.Array]:
        kernel, label = self._kernel(c), f"The rate of {self._flow.label}"
        uneven = abs(kernel - kernel.T) > 1e-3 * abs(kernel) + 1e-6 * abs(kernel).mean()
        return {
            f"{label} is negative, infinite or NaN for some pair of sizes.": ~jnp.all(
                (kernel >= 0) & jnp.isfinite(kernel)
            ),
            f"{label} must be the same for sizes (x, y) as for (y, x).": jnp.any(uneven),
        }

    def _kernel(self, c: Context) -> jax.Array:
        x, y = self._sizes[:, None], self._sizes[None]
        rate = self._system.pair_rate(self._flow, (x,), (y,), c)
        return jnp.broadcast_to(rate, (self._line.cells,) * 2)

    def _collisions_in(self, c: Context) -> _Collisions:
        kernel = self._kernel(c)
        kernel = (kernel + kernel.T) / 2
        return _Collisions(kernel * self._leaving, kernel[self._pairs][:, None] * self._arriving)

    def _change(self, numbers: jax.Array, collisions: _Collisions) -> jax.Array:
        big, small = (numbers[cell][:, None] for cell in self._pairs)
        arrivals = collisions.gains * big * small
        staying, rising = jax.ops.segment_sum(arrivals, self._lower, self._line.cells).T
        risen = jnp.concatenate([jnp.zeros_like(rising[:1]), rising[:-2], rising[-2:].sum()[None]])
        return staying + risen - numbers * product(collisions.losses, numbers)


def _lower_triangle(cell: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """Each pair of cells, the larger first, and whether it counts: a few are listed twice.

    Each short row of the triangle is joined to a long one, which makes a rectangle.
    """
    cells = len(cell)
    row, column = cell[: (cells + 1) // 2, None], jnp.append(cell, cells)[None]
    short = column <= row
    big, small = jnp.where(short, row, cells - 1 - row), jnp.where(short, column, column - row - 1)
    return (big.ravel(), small.ravel()), (short | (big > row)).ravel()
