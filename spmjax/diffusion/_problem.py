"""The description of an advection-diffusion problem. It holds no parameter values and no grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from spmjax._errors import ModelError, unknown_name
from spmjax._fingerprint import Identifiable
from spmjax._language.model import Population
from spmjax._language.rates import Rate, Rates


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A side on which u is given: a number or `f(x, c)`."""

    value: Rate = 0


@dataclass(frozen=True, eq=False)
class Neumann:
    """A side on which the derivative of u is given: a number or `f(x, c)`.

    It is taken along the axis, towards greater values, on the lower side as on the upper.
    """

    slope: Rate = 0


Side = Dirichlet | Neumann


@dataclass(frozen=True, eq=False)
class Problem(Identifiable):
    """The equation u_t + v·∇u = A Δu + f on a box.

    Functions are written as for a `Population`: `x` is an array in one dimension and a tuple of
    arrays in more, and `c` has `t` and `p`. Problems that compute the same share compiled code.

    Args:
        axes: Bounds by axis name, for one to three axes.
        diffusivity: A, a number or `f(c)`.
        velocity: v, a number or `f(x, c)`; a tuple for several axes.
        source: f, a number or `f(x, c)`.
        initial: u at the start, a number or `f(x, c)`.
        sides: One `Dirichlet` or `Neumann` for all sides, or a dict that gives each axis one for
            both of its sides or a pair (lower, upper). By default u is 0 on every side.
    """

    axes: Mapping[str, tuple[float, float]]
    diffusivity: Rate
    _: KW_ONLY
    velocity: Rates = 0
    source: Rate = 0
    initial: Rate = 0
    sides: Any = Dirichlet()

    def __post_init__(self) -> None:
        axes = Population(self.axes).continuous
        is_finite = all(map(math.isfinite, sum(axes.values(), ())))
        if not 1 <= len(self.axes) == len(axes) <= 3 or not is_finite:
            raise ModelError("A diffusion problem needs one, two or three axes with finite bounds.")
        sides = self.sides if isinstance(self.sides, Mapping) else dict.fromkeys(axes, self.sides)
        for axis in sides:
            if axis not in axes:
                raise ModelError(f"sides: {unknown_name('axis', axis, axes)}")
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "sides", {axis: _pair(axis, sides.get(axis)) for axis in axes})


def _pair(axis: str, sides: object) -> tuple[Side, Side]:
    pair = tuple(sides) if isinstance(sides, tuple | list) else (sides, sides)
    if len(pair) != 2 or not all(isinstance(side, Side) for side in pair):
        raise ModelError(
            f"The sides of axis {axis!r} must be Dirichlet(...), Neumann(...) or a pair of them, "
            f"not {sides!r}."
        )
    return pair
