"""Life table response experiments: which entries make two growth rates differ."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._numerics.arrays import ratio
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._results.projection import Projection
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._tracing import is_traced, known_values, warn_when_run
from spmjax.matrices._checks import Square, square
from spmjax.matrices._long_run import growth_rate, sensitivities


def ltre(control: Square, treated: Square, *, rtol: float = 1e-3) -> jax.Array:
    """Each entry's part in the change of λ from `control` to `treated`. They add up to the change.

    A part is the change in the entry times its sensitivity, averaged along the line between the two
    matrices. Caswell (2001, chapter 10) takes the sensitivity half-way, which only nearly adds up.

    Args:
        control: Shape (..., n, n).
        treated: Likewise. Two projections must be on one grid.
        rtol: The error to reach in the parts, relative to the sum of their sizes.
    """
    before, after = square(control, "control"), square(treated, "treated")
    if before.shape[-1] != after.shape[-1] or _on_other_grids(control, treated):
        raise ModelError(
            "control and treated must have the same classes. Give two projections one grid, as "
            "with scheme=FiniteVolume(200), or compare the models' parameters with spmjax.ltre."
        )
    before, after = jnp.broadcast_arrays(before, after)
    change, rtol = (
        (growth_rate(after) - growth_rate(before))[..., None, None],
        checked_tolerance(rtol),
    )
    total = lambda parts: parts.sum((-2, -1), keepdims=True)

    def attempt(nodes: int) -> tuple[jax.Array, jax.Array]:
        """The parts by Gauss's rule, and by how much they miss the change."""
        along = lambda node: node[1] * sensitivities(before + node[0] * (after - before))
        parts = (after - before) * jax.lax.map(along, gauss_legendre(nodes, before.dtype)).sum(0)
        missed = ratio(change - total(parts), total(abs(parts)))
        rounding = 100 * jnp.finfo(parts.dtype).eps * abs(before).max()
        return parts + missed * abs(parts), abs(missed) * (total(abs(parts)) > rounding)

    first = 16 if known_values((before, after)) is None else 3
    finer = lambda nodes, _: 2 * nodes if nodes < 128 else None
    parts, error = refine(attempt, first, finer, rtol, lambda found: found[1])
    warn_when_run(error, rtol, "The parts of the change in λ have an error of about {error:.1g}.")
    return parts


def _on_other_grids(first: Square, second: Square) -> bool:
    if not (isinstance(first, Projection) and isinstance(second, Projection)):
        return False
    centres = first.centres, second.centres
    return not is_traced(centres) and not np.allclose(*centres, 1e-6, 0, equal_nan=True)
