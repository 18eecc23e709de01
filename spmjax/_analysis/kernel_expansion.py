"""A kernel integral, which is a function of the reader's state, as a few ordinary integrals.

The function is a polynomial in a stretched coordinate, held as its values at Gauss nodes. For a
kernel that is a function, each value is the integral itself (collocation). For "larger" and
"smaller" the polynomial is the best one in the least-squares sense (Galerkin's method), so that
each value has a smooth weight in place of a step. The rest of the analyses then see only numbers.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from spmjax._errors import ModelError
from spmjax._language.context import Context, names_read
from spmjax._language.evaluation import Coordinates, call_at
from spmjax._language.model import Model, integral_shape
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import mesh, product


@jax.tree_util.register_static
@dataclass(frozen=True)
class Expansion:
    """The polynomial for one kernel integral.

    Attributes:
        name: The integral.
        axis: The reader's continuous axis along which it varies, counted among those.
        axes: For each axis of a reader, as written: 0 if it is continuous, and otherwise the number
            of its classes, or 1 if the kernel is the same for all.
        by: The shape of the integral for one reader.
        lower: Where that axis starts.
        upper: Where it ends.
        scale: The distance from `lower` beyond which the nodes thin out.
        size: The number of nodes. Each is an unknown of the equilibrium, whose Jacobian takes a
            pass for each, so it starts at 32 and is doubled at most twice. It is 1 if only the
            reader's class matters.
        cumulative: Whether the kernel is "larger" or "smaller".
    """

    name: str
    axis: int
    axes: tuple[int, ...]
    by: tuple[int, ...]
    lower: float
    upper: float
    scale: float
    size: int
    cumulative: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its values: by the reader's classes, by its own classes, and by node."""
        return (*(count for count in self.axes if count > 1), *self.by, self.size)

    def interpolated(self, values: jax.Array, x: Coordinates) -> jax.Array:
        """The integral for readers at `x`."""
        classes = tuple(x[k] for k, count in enumerate(self.axes) if count > 1)
        if self.size == 1:
            found = values[..., 0][classes]
            return found + jnp.zeros(np.broadcast_shapes(*map(np.shape, x)) + self.by, found.dtype)
        place = [k for k, count in enumerate(self.axes) if not count][self.axis]
        position = jnp.asarray(x[min(place, len(x) - 1)], values.dtype)
        if self.cumulative:  # Nobody lives beyond the bounds, so it is constant there.
            position = jnp.where(position < self.lower, self.lower, position)
            position = jnp.where(position > self.upper, self.upper, position)
        series = product(values, _matrices(self.size)[0].T.astype(values.dtype))
        terms = _chebyshev(self._stretched(position), self.size)
        if not classes:
            return jnp.tensordot(terms, series, (-1, -1), precision="highest")
        terms = terms.reshape(*position.shape, *[1] * len(self.by), -1)
        return jnp.sum(jnp.multiply(*jnp.broadcast_arrays(terms, series[classes])), -1)

    def contributions(self, system: System, y: Coordinates, c: Context) -> jax.Array:
        """What a unit of weight at `y` adds, by the reader's class and by node, on two new axes."""
        shape = np.broadcast_shapes(*map(jnp.shape, y))
        if self.cumulative:
            terms = _chebyshev(self._stretched(jnp.asarray(y[0])), self.size + 1)
            below = product(terms, _matrices(self.size)[1].astype(system.dtype))
            larger = system.model.integrals[self.name].kernel == "larger"
            return (below if larger else 1 - below)[..., None, :]
        nodes = self._unstretched(legendre.leggauss(self.size)[0]).astype(system.dtype)
        flat = tuple(jnp.broadcast_to(each, shape).ravel() for each in y)
        *classes, nodes = mesh([*(np.arange(n, dtype=np.int32) for n in self.axes if n), nodes])
        x = tuple(classes.pop(0) if count else nodes for count in self.axes)
        kernel = system.kernel(self.name, x, flat, c)
        return jnp.moveaxis(kernel, -1, 0).reshape(*shape, -1, self.size)

    def tail(self, values: jax.Array) -> jax.Array:
        """The part of `values` that the highest quarter of the degrees make up."""
        return product(values, _matrices(self.size)[2].T.astype(values.dtype)) * (self.size > 1)

    def misplacement(self, mean: jax.Array) -> jax.Array:
        """1 if a population with this mean lies between the last few nodes at either end."""
        place = self._stretched(mean)
        open_end = np.isinf(self.upper) & (place > 0.99)
        misplaced = ((place < -0.99) & (mean > self.lower)) | open_end
        return (misplaced & (self.size > 1)).astype(mean.dtype)

    def refined(self, mean: float) -> Expansion | None:
        """With its nodes nearer to a population of that mean, or else with more of them."""
        distance = mean - self.lower
        if self.size == 1:
            return None
        if np.isinf(self.upper) and distance > 0 and not 0.2 < 3 * distance / self.scale < 5:
            return dataclasses.replace(self, scale=3 * distance)
        if 0 < distance < 0.03 * min(self.upper - self.lower, self.scale):
            return dataclasses.replace(self, scale=distance)
        return dataclasses.replace(self, size=2 * self.size) if self.size < 128 else None

    def _stretched(self, x: jax.Array) -> jax.Array:
        """From the axis to (-1, 1)."""
        distance = (x - self.lower) / self.scale
        if np.isinf(self.upper):
            return (distance - 1) / (distance + 1)
        return 2 * jnp.log1p(distance) / float(np.log1p((self.upper - self.lower) / self.scale)) - 1

    def _unstretched(self, places: np.ndarray) -> np.ndarray:
        if np.isinf(self.upper):
            return self.lower + self.scale * (1 + places) / (1 - places)
        whole = np.log1p((self.upper - self.lower) / self.scale)
        return self.lower + self.scale * np.expm1(whole * (places + 1) / 2)


def _chebyshev(places: jax.Array, count: int) -> jax.Array:
    """The first Chebyshev polynomials along a new last axis, doubling the degree in each step."""
    terms = jnp.stack([jnp.ones_like(places), places], -1)
    while terms.shape[-1] < count:
        higher = 2 * terms[..., -1:] * terms[..., 1:] - terms[..., -2::-1]
        terms = jnp.concatenate([terms, higher], -1)
    return terms[..., :count]


@functools.cache
def _matrices(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values to a Chebyshev series; the series of each node's share of the Gauss rule that
    lies below a place; and from values to their tail."""
    nodes, weights = legendre.leggauss(size)
    series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    terms = legendre.legvander(nodes, size - 1)
    high = slice(3 * size // 4, None)
    tail = terms[:, high] @ np.linalg.inv(terms)[high]
    return series, chebyshev.chebint(series, lbnd=-1) / weights, tail


def default_expansions(model: Model, params: Params) -> tuple[Expansion, ...]:
    """One for each kernel integral, over the axis of those who read it."""
    kernels = [name for name, each in model.integrals.items() if each.kernel is not None]
    expansions = lambda p: tuple(_default_expansion(System(model, p), name) for name in kernels)
    return jax.eval_shape(expansions, params)


def _default_expansion(system: System, name: str) -> Expansion:
    model, integral = system.model, system.model.integrals[name]
    cumulative = not callable(integral.kernel)
    readers = [] if cumulative else [pop for pop in model.populations if _reads(system, pop, name)]
    readers, by = readers or [integral.population], integral_shape(model, name)
    populations = [model.populations[pop] for pop in readers]
    kinds = {tuple(len(each.classes.get(axis, ())) for axis in each.axes) for each in populations}
    first, count = populations[0], len(populations[0].continuous)
    varying = [0] if cumulative or len(kinds) > 1 else _varying_axes(system, name, readers[0])
    smooth = [k for k in varying if k < count]
    if len(kinds) > 1 or not first.axes or len(smooth) > 1:
        raise ModelError(
            f"The analyses cannot handle the kernel of integral {name!r}: it must vary along one "
            "continuous axis of those who read it, and they must all have as many axes. Use solve."
        )
    varies = [axis for k, axis in enumerate(first.bounds) if k in varying]
    axes = tuple(
        n if axis in varies else min(n, 1) for axis, n in zip(first.axes, *kinds, strict=True)
    )
    if first.classes and not smooth:
        return Expansion(name, 0, axes, by, 0, 1, 1, 1, cumulative)
    axis, axes = smooth[0] if smooth else 0, (0,) if cumulative else axes
    bounds = [list(population.bounds.values())[axis] for population in populations]
    lower, upper = min(each[0] for each in bounds), max(each[1] for each in bounds)
    if np.isinf(lower):
        raise ModelError(
            f"The analyses cannot handle the kernel integral {name!r} on an axis without a lower "
            "bound. Give it one, below which hardly anybody lives."
        )
    scale = lower if lower > 0 else 10 * (upper - lower)
    if np.isinf(upper):
        scale = 5 * (abs(lower) or 1)
    return Expansion(name, axis, axes, by, lower, upper, scale, 32, cumulative)


def blank_context(system: System) -> Context:
    """A context for learning the shapes of a model's results, and what they read."""
    zero = jnp.zeros((), system.dtype)
    model = system.model
    integrals = {
        name: jnp.zeros(integral_shape(model, name), zero.dtype) for name in model.integrals
    }
    return system.context(zero, system.start(zero)[0], integrals)


def _reads(system: System, population: str, name: str) -> bool:
    c = blank_context(system)
    x = (jnp.zeros((), system.dtype),) * len(system.model.populations[population].axes)
    system.vital_rates(population, x, c, pulses=True)
    system.weights(population, x, c)
    return f"integrals.{name}" in names_read(c)


def _varying_axes(system: System, name: str, reader: str) -> list[int]:
    """The reader's axes on which a kernel depends, as the shape of its result shows."""
    integral, populations = system.model.integrals[name], system.model.populations
    x = system.as_written(
        reader, mesh([jnp.zeros(2, system.dtype)] * len(populations[reader].axes))
    )
    y = (jnp.zeros((), system.dtype),) * len(populations[integral.population].axes)
    states = [x, system.as_written(integral.population, y)]
    value = call_at(integral.kernel, states, blank_context(system), f"kernel of {name!r}")
    return [k for k, length in enumerate(np.shape(value)) if length > 1]
