"""A measured driver of a model."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


class Forcing:
    """A measured series, such as light or temperature, as a function of time.

    Put it in `params` and call it in a rate: `c.p["light"](c.t)`. It is linear between the
    measurements and constant beyond them. Time steps end on the measurements, so a
    single spike is never skipped. New measurements of the same length cause no recompilation.

    Args:
        times: Increasing times.
        values: One for each time. NaN marks a gap, which is bridged.

    Example:
        >>> import spmjax as spm
        >>> float(spm.Forcing([0, 2], [10, 20])(0.5))
        12.5
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        times, values = np.asarray(times, float), np.asarray(values, float)
        if times.ndim != 1 or times.shape != values.shape or not np.all(np.diff(times) > 0):
            raise ValueError("Forcing needs strictly increasing times, and one value for each.")
        measured = np.isfinite(values)
        if not measured.any():
            raise ValueError("Forcing needs at least one finite value.")
        self.times, self.values = times, np.interp(times, times[measured], values[measured])

    def __call__(self, t: ArrayLike) -> jax.Array:
        return jnp.interp(t, self.times, self.values)

    def __repr__(self) -> str:
        return f"Forcing({np.size(self.times)} measurements)"


def _rebuilt(_: None, leaves: tuple[np.ndarray, np.ndarray]) -> Forcing:
    forcing = object.__new__(Forcing)
    forcing.times, forcing.values = leaves
    return forcing


jax.tree_util.register_pytree_node(
    Forcing, lambda each: ((each.times, each.values), None), _rebuilt
)
