"""The protocol between the analyses and a way of computing with populations."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.model import Model
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, Flag, Scalar

T = TypeVar("T")

# The environment variables and the integrals, held constant.
Conditions = tuple[Values, Values]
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


class Growth(NamedTuple):
    """The dominant mode.

    Attributes:
        pace: A rate of turnover, beside which a growth rate counts as large or small.
        abundance: With a total of 1.
        valued: Its numbers times reproductive value.
    """

    rate: Scalar
    pace: Scalar
    generation_time: Scalar
    abundance: Abundance
    valued: Values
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


class StateSpace(NamedTuple):
    """u' = a u + b e, and the integrals are c u + d e, for small changes e of the conditions."""

    a: Float[Array, "states states"]
    b: Float[Array, "states conditions"]
    c: Float[Array, "integrals states"]
    d: Float[Array, "integrals conditions"]


class Linearised(Protocol):
    """A group's linear equations, at resolutions that rise with their level."""

    @property
    def levels(self) -> int:
        """How many resolutions there are."""

    def state_space(self, level: int) -> StateSpace:
        """Runs on the host."""


class Demography(abc.ABC):
    """A group of populations, bound to parameters. It is built while tracing."""

    def __init__(self, system: ResolvedSystem) -> None:
        self.system, self.model = system, system.model
        self.fed = is_fed(system.model)

    @abc.abstractmethod
    def growth(self, conditions: Conditions) -> Growth:
        """The dominant mode, without inflow."""

    @abc.abstractmethod
    def r0(self, conditions: Conditions) -> Estimate[Scalar]:
        """The factor of growth in a generation."""

    def generation_time(self, conditions: Conditions) -> Growth:
        """`growth`, with the generation time even where that takes extra work."""
        return self.growth(conditions)

    @abc.abstractmethod
    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        """The group's part in an equilibrium. Only where pairs fuse does its `amount` matter."""


class Method(Demography):
    """For rates that do not change in time, which therefore have eigenvalues."""

    @abc.abstractmethod
    def linearised(self, conditions: Conditions, amount: Scalar | int | None) -> Linearised:
        """Around `amount` times the steady abundance; if that is None, around nobody at all."""

    @abc.abstractmethod
    def eigenvalue(self, conditions: Conditions, known: jax.Array) -> jax.Array:
        """A function with the first derivatives of the `known` complex eigenvalue of growth."""
