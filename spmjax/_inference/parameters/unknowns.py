"""All that is estimated, as one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from spmjax._errors import unknown_name
from spmjax._inference.parameters.marks import Mark
from spmjax._inference.parameters.transforms import Coding, SplineCoding
from spmjax._numerics.arrays import namespace, pytree, static
from spmjax._results.text import element_names


@pytree
class Unknowns:
    """Dotted names, each with the coding of its stretch of the vector."""

    codings: tuple[Coding, ...]
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, marks: Mapping[str, Mark]) -> Unknowns:
        return cls(tuple(mark._coded()[0] for mark in marks.values()), tuple(marks))

    def blocks(self) -> Iterator[tuple[str, Coding, slice]]:
        first = 0
        for name, coding in zip(self.names, self.codings, strict=True):
            size = math.prod(coding.shape)
            yield name, coding, slice(first, first + size)
            first += size

    def block(self, name: str) -> tuple[Coding, slice]:
        if name not in self.names:
            raise ValueError(unknown_name("estimated parameter", name, self.names))
        return next((coding, where) for each, coding, where in self.blocks() if each == name)

    def numbers(self, name: str) -> tuple[Coding, slice]:
        """The block of a parameter that is not a function."""
        coding, where = self.block(name)
        if isinstance(coding, SplineCoding):
            raise ValueError(f"{name!r} is a function. Ask for band({name!r}, x).")
        return coding, where

    def values(self, u: Any) -> dict[str, Any]:
        return {name: coding.value(u[where]) for name, coding, where in self.blocks()}

    def each(self, method: str, u: Any) -> Any:
        """One of the codings' elementwise methods, over the whole vector."""
        parts = [getattr(coding, method)(u[where]) for _, coding, where in self.blocks()]
        return namespace(u).concatenate(parts)

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate, such as "mu" or "rates[2]"."""
        return [n for name, coding, _ in self.blocks() for n in element_names(name, coding.shape)]
