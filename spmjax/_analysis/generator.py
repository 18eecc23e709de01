"""Populations in a constant environment as a matrix on finite-volume grids."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from spmjax._language.context import Context
from spmjax._language.flows import Inflow
from spmjax._language.system import System
from spmjax._numerics.perron import DensePencil, Eigenpair, bracket, refine
from spmjax._schemes.finite_volume.scheme import FiniteVolume


class Generator:
    def __init__(self, system: System, scheme: FiniteVolume) -> None:
        self.operators = scheme._operators(system)
        empty = {n: jnp.zeros(g.shape, system.dtype) for n, g in self.operators.grids.items()}
        self.zeros, self.unravel = ravel_pytree(empty)

    def change(self, vector: jax.Array, c: Context, upwind: bool = False) -> jax.Array:
        return ravel_pytree(self.operators.change(self.unravel(vector), c, upwind))[0]

    def dominant(self, c: Context) -> Eigenpair:
        eye = jnp.eye(len(self.zeros), dtype=self.zeros.dtype)
        matrix = lambda upwind: jax.lax.stop_gradient(
            jax.vmap(lambda u: self.change(u, c, upwind), 1, 1)(eye)
        )
        rough = matrix(True)
        above = jnp.max(rough.sum(0)) + 1e-3 * jnp.mean(jnp.abs(jnp.diag(rough))) + 1e-12
        pair = bracket(DensePencil(rough, eye), above, self.zeros + 1)
        return refine(
            DensePencil(matrix(False), eye), pair, lambda u: self.change(u, c), lambda u: u
        )
