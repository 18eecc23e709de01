"""The protocol between the analyses and a way of computing with populations."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Int

from spmjax._analysis.accuracy import Accuracy, limit
from spmjax._language.model import Model
from spmjax._language.system import Values
from spmjax._numerics.arrays import Flag, Scalar, ratio

T = TypeVar("T")

StatusBits = Int[jax.Array, ""]
# A group that gains or loses less than this share in a generation keeps its number.
NEUTRAL = 1e-5


def is_fed(group: Model) -> bool:
    """Whether an inflow sustains it, so that its size is not free."""
    return any(flow.is_inflow for flow in group.records)


class Abundance(NamedTuple):
    """Populations by name, with their share of each integral."""

    distributions: dict[str, Any]
    integrals: Values

    @property
    def numbers(self) -> Values:
        return {name: each.numbers for name, each in self.distributions.items()}

    @property
    def totals(self) -> Values:
        return jax.tree.map(jnp.sum, self.numbers)

    @property
    def total(self) -> Scalar:
        return jnp.asarray(sum(self.totals.values()))

    def times(self, factor: ArrayLike) -> Abundance:
        distributions = {
            name: dataclasses.replace(each, numbers=factor * each.numbers)
            for name, each in self.distributions.items()
        }
        return Abundance(distributions, {key: factor * v for key, v in self.integrals.items()})

    @classmethod
    def together(cls, parts: list[Abundance]) -> Abundance:
        distributions = {name: each for part in parts for name, each in part.distributions.items()}
        names = parts[0].integrals if parts else {}
        return cls(distributions, {name: sum(p.integrals[name] for p in parts) for name in names})

    @classmethod
    def extrapolated(cls, levels: list[Abundance], shown: Abundance) -> Abundance:
        """The shape that is `shown`, with the totals and integrals that the resolutions tend to."""
        totals = limit([each.totals for each in levels])
        distributions = {
            name: shown.times(ratio(totals[name], total)).distributions[name]
            for name, total in shown.totals.items()
        }
        return cls(distributions, limit([each.integrals for each in levels]))


class Growth(NamedTuple):
    """The dominant mode. What only some analyses need is computed when they call for it.

    Attributes:
        pace: A rate of turnover, beside which a growth rate counts as large or small.
        abundance: With a total of 1.
        valued: Gives its numbers times reproductive value.
    """

    rate: Scalar
    pace: Scalar
    abundance: Abundance
    generation_time: Callable[[], Scalar]
    valued: Callable[[], Values]
    status: StatusBits
    accuracy: Accuracy


class Estimate(NamedTuple, Generic[T]):
    """A result, with whether it was found and how accurate it is."""

    value: T
    status: StatusBits
    accuracy: Accuracy


class Steady(NamedTuple):
    """A group in a steady state: as its inflow keeps it, or else with a total of 1.

    Attributes:
        fitness: For a group with no inflow, a smooth function with the sign of its growth rate.
        neutral: Whether that is zero as nearly as can be told.
    """

    fitness: Scalar
    neutral: Flag
    abundance: Abundance
    status: StatusBits
    accuracy: Accuracy


class Demography(Protocol):
    """A way to compute with a group of populations in its conditions. It is built while tracing."""

    def growth(self) -> Growth:
        """The dominant mode, without inflow."""

    def r0(self) -> Estimate[Scalar]:
        """The factor of growth in a generation."""

    def steady(self, amount: ArrayLike = 1) -> Steady:
        """The group's part in an equilibrium. Only where pairs fuse does its `amount` matter."""
