"""All that is estimated, as one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from spmjax._errors import unknown_name
from spmjax._inference.parameters.marks import Mark
from spmjax._inference.parameters.transforms import Linear, SplineTransform, Transform
from spmjax._numerics.arrays import Array, namespace, pytree, static
from spmjax._results.text import element_names


@pytree
class Unknowns:
    """Dotted names, each with the transform of its stretch of the vector."""

    transforms: tuple[Transform, ...]
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, marks: Mapping[str, Mark]) -> Unknowns:
        return cls(tuple(mark._transformed()[0] for mark in marks.values()), tuple(marks))

    def blocks(self) -> Iterator[tuple[str, Transform, slice]]:
        first = 0
        for name, transform in zip(self.names, self.transforms, strict=True):
            size = math.prod(transform.shape)
            yield name, transform, slice(first, first + size)
            first += size

    def block(self, name: str) -> tuple[Transform, slice]:
        if name not in self.names:
            raise ValueError(unknown_name("estimated parameter", name, self.names))
        return next((transform, where) for each, transform, where in self.blocks() if each == name)

    def numbers(self, name: str) -> tuple[Transform, slice]:
        """The block of a parameter that is not a function."""
        transform, where = self.block(name)
        if isinstance(transform, SplineTransform):
            raise ValueError(f"{name!r} is a function. Ask for band({name!r}, x).")
        return transform, where

    def values(self, u: Array) -> dict[str, Any]:
        return {name: transform.value(u[where]) for name, transform, where in self.blocks()}

    def step_scale(self, u: np.ndarray) -> np.ndarray:
        """The change in each coordinate that makes a large change in its value."""
        return np.concatenate([each.step_scale(u[where]) for _, each, where in self.blocks()])

    def bend(self, u: np.ndarray) -> np.ndarray:
        """For each coordinate, its transform's second derivative over the first."""
        return np.concatenate([each.bend(u[where]) for _, each, where in self.blocks()])

    def log_slope(self, u: Array) -> Array:
        """For each coordinate, the logarithm of its transform's derivative, up to a constant."""
        parts = [each.log_slope(u[where]) for _, each, where in self.blocks()]
        return namespace(u).concatenate(parts)

    def columns(self, names: Iterable[str]) -> np.ndarray:
        """The positions of those parameters' coordinates in the vector."""
        stretches = {name: range(where.start, where.stop) for name, _, where in self.blocks()}
        return np.array([k for name in names for k in stretches[name]], int)

    def plain_blocks(self) -> Iterator[tuple[str, Transform, slice]]:
        """The blocks that tables list: all but splines and the weights of networks."""
        for name, transform, where in self.blocks():
            if not isinstance(transform, SplineTransform) and not is_network(transform):
                yield name, transform, where

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, such as "mu" or "rates[2]"."""
        return [
            n for name, transform, _ in self.blocks() for n in element_names(name, transform.shape)
        ]


def is_network(transform: Transform) -> bool:
    return isinstance(transform, Linear) and transform.network
