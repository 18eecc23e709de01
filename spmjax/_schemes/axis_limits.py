"""What an individual meets as it moves along an axis: bounds, and breaks at which a rate jumps."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along
from spmjax._numerics.selection import where


class AxisLimits:
    """The bounds of an axis and the `breaks` between them.

    Up to `few` breaks are compared with a state one by one. More are sorted, and searched.
    """

    def __init__(
        self, system: System, name: str, axis: str, few: int, breaks: Sequence[Array | float]
    ) -> None:
        self.lower, self.upper = np.asarray(
            system.model.populations[name].bounds[axis], system.dtype
        )
        found = jnp.array(breaks, system.dtype)
        found, self.is_sorted = jnp.clip(found, self.lower, self.upper), len(found) > few
        self.breaks = jnp.sort(found) if self.is_sorted else found

    def near(self, x: jax.Array, count: int) -> Float[jax.Array, "breaks *#x"]:
        """All of a few breaks, or of many the `count` around each `x`."""
        if not self.is_sorted:
            return jnp.expand_dims(self.breaks, range(1, x.ndim + 1))
        above = jnp.searchsorted(self.breaks, x, "right", method="scan_unrolled")
        first = jnp.clip(above - count // 2, 0, len(self.breaks) - count)
        return self.breaks[first + along(np.arange(count), 0, x.ndim + 1)]

    def around(self, x: jax.Array, *, bounds: bool = True) -> tuple[jax.Array, jax.Array]:
        """The nearest break on each side of `x`, or else the bound; without `bounds`, infinity."""
        outer = (self.lower, self.upper) if bounds else (-np.inf, np.inf)
        low, high = (jnp.asarray(each, self.breaks.dtype) for each in outer)
        for point in self.near(x, 2):
            low = where((low < point) & (point <= x), point, low)
            high = where((x < point) & (point < high), point, high)
        return low, high

    def is_bound(self, limit: jax.Array) -> jax.Array:
        return (limit == self.lower) | (limit == self.upper)
