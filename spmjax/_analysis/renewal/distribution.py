"""A population that lies along the life histories of its newborns."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._language.system import Sample
from spmjax._numerics.arrays import Array, larger, product, pytree, ratio, static
from spmjax._numerics.panels import panel
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._results.distribution import ShownInBins


class EvenBins(ShownInBins):
    """Shown in even cells between the bounds, or on an unbounded axis as far as anybody lives."""

    extent: Float[jax.Array, "2 axes"]
    bounds: tuple[tuple[float, float], ...]

    def shown_edges(self) -> list[Array]:
        cells, dtype = (400, 64, 16)[min(len(self.bounds), 3) - 1], self.extent.dtype

        def edges(ends: np.ndarray, extent: jax.Array) -> Array:
            if np.isfinite(ends).all():
                return np.linspace(ends[0], ends[1], cells + 1, dtype=dtype)
            start, stop = jnp.where(np.isfinite(ends), ends.astype(dtype), extent)
            return jnp.linspace(start, stop, cells + 1, dtype=dtype)

        return list(map(edges, np.array(self.bounds), self.extent.T))


@pytree
class AlongCharacteristics(EvenBins):
    """Numbers at the Gauss nodes of panels, within each of which no coordinate reverses.

    Counts are integrals over age, so they stay accurate where the density is infinite.
    """

    numbers: Float[jax.Array, "panels nodes"]
    states: Float[jax.Array, "panels nodes axes"]
    extent: Float[jax.Array, "2 axes"]  # The least and the greatest state at which anybody lives.
    bounds: tuple[tuple[float, float], ...] = static()

    def sample(self) -> Sample:
        return tuple(jnp.moveaxis(self.states, -1, 0)), self.numbers

    def fine_sample(self) -> Sample:
        """A panel may span much of a life, so its polynomials are read at many more nodes."""
        rule = panel(self.numbers.shape[1], self.numbers.dtype)
        nodes, weights = gauss_legendre(8 * len(rule.nodes), self.numbers.dtype)
        finer = lambda values: product(values, rule.interpolation(nodes).T.astype(nodes.dtype))
        x, numbers = self.sample()
        return tuple(map(finer, x)), weights * larger(0, finer(numbers / rule.weights))

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        rule = panel(self.numbers.shape[1], self.numbers.dtype)
        # The integral of a Legendre series is a series in the differences of its neighbours.
        series = product(self.numbers / rule.weights[None], rule.series.T)
        integral = np.polynomial.legendre.legint(np.eye(len(rule.nodes)), lbnd=-1, scl=0.5)
        running = product(series, integral.T.astype(series.dtype))
        # Within a panel, a bin of one axis is a range of ages. Those of several axes intersect.
        binned = [(axis, bins) for axis, bins in enumerate(edges) if bins is not None]
        first, last = [], []
        for k, (axis, bins) in enumerate(binned):
            places = _crossings(product(self.states[..., axis], rule.series.T), bins)
            before = _legendre(running, places)
            shape = [len(before)] + [-1 if j == k else 1 for j in range(len(binned))]
            rising = (places[:, -1] >= places[:, 0])[:, None]
            first.append(jnp.where(rising, before[:, :-1], before[:, 1:]).reshape(shape))
            last.append(jnp.where(rising, before[:, 1:], before[:, :-1]).reshape(shape))
        shared = functools.reduce(jnp.minimum, last) - functools.reduce(jnp.maximum, first)
        counts = jnp.sum(shared if len(binned) == 1 else jnp.where(shared < 0, 0, shared), 0)
        return jnp.where(counts < 0, 0, counts)


@pytree
class Segments(EvenBins):
    """Cohorts, each spread evenly between two states. Those born in a pulse are points."""

    numbers: Float[jax.Array, " cohorts"]
    states: Float[jax.Array, "cohorts axes"]
    starts: Float[jax.Array, "cohorts axes"]
    ends: Float[jax.Array, "cohorts axes"]
    extent: Float[jax.Array, "2 axes"]
    bounds: tuple[tuple[float, float], ...] = static()
    pulsed: bool = static(default=False)  # Whether all of them were born so.

    @property
    def is_sharp(self) -> bool:
        return self.pulsed

    def sample(self) -> Sample:
        return tuple(self.states.T), self.numbers

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        shares = []
        for axis, bins in enumerate(edges):
            if bins is not None:
                start, end = self.starts[:, axis, None], self.ends[:, axis, None]
                low, width = jnp.minimum(start, end), abs(end - start)
                bins = jnp.asarray(bins, low.dtype)[None]
                within = (bins > low) & (bins < low + width)
                # The last bin includes a point on its upper edge.
                last = (np.arange(bins.size) == bins.size - 1)[None]
                beyond = (bins > low) | (last & (bins == low) & (width == 0))
                below = jnp.where(within, ratio(jnp.where(within, bins - low, 0), width), beyond)
                shares.append(jnp.diff(below, axis=1))
        operands = [part for k, share in enumerate(shares) for part in (share, [0, k + 1])]
        return jnp.einsum(
            self.numbers, [0], *operands, list(range(1, len(shares) + 1)), precision="highest"
        )


def extent_of(numbers: jax.Array, states: jax.Array) -> jax.Array:
    """The least and the greatest state at which anybody lives."""
    x, numbers = jax.lax.stop_gradient(states).reshape(numbers.size, -1), numbers.ravel()
    x = jnp.where((numbers > 1e-9 * jnp.sum(numbers))[:, None], x, x[:1])
    return jnp.stack([x.min(0), x.max(0)])


def _legendre(series: jax.Array, places: jax.Array) -> jax.Array:
    """Each row of `series` at its row of `places` in (-1, 1), by Clenshaw's recurrence."""
    current = following = jnp.zeros_like(places)
    for k in reversed(range(series.shape[1])):
        term = (2 * k + 1) / (k + 1) * places * current - (k + 1) / (k + 2) * following
        current, following = series[:, k, None] + term, current
    return current


def _crossings(series: jax.Array, edges: ArrayLike) -> jax.Array:
    """By panel and edge, where in (-1, 1) the coordinate passes it; an end if it does not."""
    start, end = (_legendre(series, jnp.full_like(series[:, :1], side)) for side in (-1, 1))
    edges = jnp.asarray(edges, series.dtype)[None]
    direction = jnp.where(end >= start, 1, -1).astype(series.dtype)
    inside = (edges > jnp.minimum(start, end)) & (edges < jnp.maximum(start, end))
    excess = lambda places: _legendre(series, places) - jnp.where(inside, edges, 0)

    def bisect(k: jax.Array, places: jax.Array) -> jax.Array:
        side = jax.lax.stop_gradient(jnp.sign(excess(places)))
        return places - direction * side * jnp.ldexp(jnp.ones((), series.dtype), -k - 1)

    # The bisections leave so little that two Newton steps reach the last digit.
    places = jax.lax.fori_loop(0, 22, bisect, jnp.zeros(inside.shape, series.dtype))
    for _ in range(2):  # Newton's steps also supply the derivatives.
        value, slope = jax.jvp(excess, (places,), (jnp.ones_like(places),))
        near = inside & (abs(value) < 1e-3 * abs(slope))
        places = places - ratio(value, jnp.where(near, slope, 0))
    return jnp.where(inside, places, jnp.where(edges > (start + end) / 2, direction, -direction))
