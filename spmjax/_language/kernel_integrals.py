"""Integrals that depend on who reads them: the sum of kernel(x, y) weight(y) n(y) over y.

A scheme hands over a population as weighted points. A kernel that is a function is
summed over all pairs. For "larger" and "smaller" the points are sorted once and a running sum is
kept. A reader then looks its place up, and adds the right share of the cells or cohorts around it.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._numerics.arrays import Array, pytree, rounding, static
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import needed, stored
from spmjax._numerics.selection import where


class Quadrature(NamedTuple):
    """A population, or a part of it, as weighted points.

    Attributes:
        x: For each axis, where the points are.
        numbers: How many individuals each stands for. Everything else broadcasts against it.
        spans: The lower and upper ends, on the first axis, of the cell or cohort that each point
            belongs to. Points along a dimension where these have length 1 share a span. Only
            neighbouring spans of one quadrature may overlap. None stands for exact points.
    """

    x: Coordinates
    numbers: Float[jax.Array, "*points"]
    spans: tuple[jax.Array, jax.Array] | None = None


@pytree
class KernelSources:
    """What a kernel that is a function is summed over. The arrays are flat."""

    y: Coordinates
    amounts: Float[jax.Array, " points"]

    @classmethod
    def of(cls, quadratures: list[Quadrature], weights: list[Array]) -> KernelSources:
        rows = [
            [
                each.ravel()
                for each in jnp.broadcast_arrays(*quadrature.x, weight * quadrature.numbers)
            ]
            for quadrature, weight in zip(quadratures, weights, strict=True)
        ]
        *y, amounts = map(jnp.concatenate, zip(*rows, strict=True))
        return cls(tuple(y), amounts)


@pytree
class RunningSum:
    """Spans in increasing order, each holding an amount that is spread linearly over it.

    Attributes:
        spans: Four rows: the middles, the half widths, the amounts, and their first moments about
            the middles in half widths.
        onward: The sum of the amounts from each span on, and then 0.
    """

    spans: Float[jax.Array, "4 spans"]
    onward: Float[jax.Array, " spans+1"]

    @classmethod
    def of(cls, quadrature: Quadrature, weight: Array, sign: int) -> RunningSum:
        """With a `sign` of -1 the axis is reversed, so that "smaller" becomes "larger"."""
        x, amounts = jnp.broadcast_arrays(quadrature.x[0], weight * quadrature.numbers)
        lower, upper = jnp.broadcast_arrays(*(quadrature.spans or (quadrature.x[0],) * 2))
        middles, half_widths = sign * (lower + upper) / 2, (upper - lower) / 2
        shape = (1,) * (x.ndim - middles.ndim) + middles.shape
        shared = tuple(k for k, length in enumerate(shape) if length == 1)
        moments = amounts * _label(sign * x, middles, half_widths)
        columns = [middles, half_widths, amounts.sum(shared), moments.sum(shared)]
        spans = jnp.stack([column.ravel().astype(amounts.dtype) for column in columns])
        if middles.size > 1:
            spans = _sorted(spans)
        return cls(spans, jax.lax.cumsum(jnp.pad(spans[2], (0, 1)), reverse=True))

    def beyond(self, x: jax.Array) -> jax.Array:
        """The amount that lies above each `x`. Leading dimensions of `spans` are summed."""
        if self.spans.ndim > 2:
            return jax.vmap(lambda part: part.beyond(x))(self).sum(0)
        if min(x.size, self.spans.shape[1]) <= 4:  # All pairs then cost less than a search.
            return _above(x[..., None], *self.spans).sum(-1)
        return stored(lambda: self._looked_up(x))

    def _looked_up(self, x: jax.Array) -> jax.Array:
        count = self.spans.shape[1]
        first = jnp.searchsorted(self.spans[0], x + rounding(x), "right")
        near = first[..., None] + np.arange(-2, 2, dtype=np.int32)  # These may reach across `x`.
        shares = _above(x[..., None], *self.spans[:, jnp.clip(near, 0, count - 1)])
        far = self.onward[jnp.minimum(near[..., -1] + 1, count)]
        return far + where((near >= 0) & (near < count), shares, 0).sum(-1)


def _sorted(spans: jax.Array) -> jax.Array:
    """`spans` by increasing middles. Cohorts rarely overtake, so most calls need no sort."""
    spans = where(spans[0, 0] > spans[0, -1], spans[:, ::-1], spans)
    unsorted = needed(jnp.any(spans[0, 1:] < spans[0, :-1]))
    return jax.lax.cond(unsorted, lambda: spans[:, jnp.argsort(spans[0])], lambda: spans)


def _above(
    x: jax.Array, middle: jax.Array, half_width: jax.Array, amount: jax.Array, moment: jax.Array
) -> jax.Array:
    """The part of a span's amount that lies above `x`."""
    u = _label(x, middle, half_width)
    return amount * (1 - u) / 2 + moment * (1 - u**2) * (3 / 4)


def _label(x: jax.Array, middle: jax.Array, half_width: jax.Array) -> jax.Array:
    """Where `x` lies in a span, from -1 to 1. It is 1 if the span is a point that equals `x`."""
    within = (half_width > rounding(middle)) & (jnp.abs(x - middle) <= half_width)
    label = quotient(where(within, x - middle, 0), where(within, half_width, 1))
    return where(within, label, where(middle > x + rounding(x), -1, 1))


@pytree
class Cumulative:
    """The integral over those who are larger, or with a `sign` of -1 smaller, than the reader."""

    parts: tuple[RunningSum, ...]
    sign: int = static()

    def __call__(self, x: Coordinates) -> jax.Array:
        position = self.sign * jnp.asarray(x[0], self.parts[0].spans.dtype)
        first, *others = (part.beyond(position) for part in self.parts)
        return sum(others, first)


@pytree
class ByClass:
    """An integral with a kernel over each class apart. The classes lie along a first dimension."""

    parts: PyTree


class Tabulated(abc.ABC):
    """An integral with a kernel that a scheme has already summed for all readers."""

    @abc.abstractmethod
    def read(self, x: Coordinates, c: Context) -> jax.Array:
        """Its value for readers at `x`, as they wrote it."""


class KernelIntegral:
    """What `c.integrals[name]` is for an integral with a kernel: a function of the reader's x."""

    def __init__(self, read: Callable[[Coordinates], jax.Array]) -> None:
        self._read = read

    def __call__(self, x: Array | Coordinates) -> jax.Array:
        return self._read(x if isinstance(x, tuple) else (x,))
