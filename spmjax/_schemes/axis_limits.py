"""What an individual meets as it moves along an axis: bounds, and breaks at which a rate jumps."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.discontinuities.breaks import in_rows
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along
from spmjax._numerics.selection import where


class AxisLimits:
    """The bounds of an axis and the `breaks` between them.

    Up to `few` breaks are compared with a state one by one. More are sorted, and searched.

    Attributes:
        breaks: A vector, with the dimensions of the classes after it if they have their own.
    """

    def __init__(
        self, system: System, name: str, axis: str, few: int, breaks: Sequence[Array | float]
    ) -> None:
        population, by_class = system.model.populations[name], any(map(np.ndim, breaks))
        self.lower, self.upper = np.asarray(population.bounds[axis], system.dtype)
        found = in_rows(breaks, population.class_shape) if by_class else breaks
        found = jnp.clip(jnp.array(found, system.dtype), self.lower, self.upper)
        self.is_sorted = len(found) > few
        self.breaks = jnp.sort(found, 0) if self.is_sorted else found
        self._classes: Callable[[], Sequence[Array]] = tuple

    def of_classes(self, classes: Callable[[], Sequence[Array]]) -> AxisLimits:
        """The limits of those whose `classes` are one on each axis, or one for each of them."""
        own = copy.copy(self)
        own._classes = classes
        return own

    def near(self, x: jax.Array, count: int) -> Float[jax.Array, "breaks *#x"]:
        """All of a few breaks, or of many the `count` around each `x`."""
        breaks = self.breaks if self.breaks.ndim == 1 else self.breaks[:, *self._classes()]
        each = jnp.expand_dims(breaks, range(1, x.ndim + 2 - breaks.ndim))
        if not self.is_sorted:
            return each
        if breaks.ndim == 1:
            above = jnp.searchsorted(breaks, x, "right", method="scan_unrolled")
        else:
            above = jnp.sum(each <= x[None], 0)
        first = jnp.clip(above - count // 2, 0, len(breaks) - count)
        rows = first + along(np.arange(count), 0, x.ndim + 1)
        return breaks[rows] if breaks.ndim == 1 else jnp.take_along_axis(each, rows, 0)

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
