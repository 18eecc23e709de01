"""The ways in which individuals enter a population or move between states."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spmjax._checks import checked_count
from spmjax._errors import ModelError

# A number, or a function `f(x, c)` or `f(c)` as its place requires.
Rate = Any


def required_arguments(function: Callable[..., Any]) -> int | None:
    """How many positional arguments `function` needs; None when it takes any number."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters)


@dataclass(frozen=True, eq=False)
class Birth:
    """Reproduction in which the parent stays as it is.

    Args:
        source: The parents' population.
        rate: Young per parent and unit of time, `f(x, c)`.
        to: The population of the young; by default the parents'.
        at: Their state, a value or `f(c)`; by default the lower bounds.
    """

    source: str
    rate: Rate
    to: str | None = None
    at: Rate = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """Recruitment or stocking that does not come from parents in the model.

    Args:
        to: The population entered.
        rate: Individuals per unit of time, `f(c)`.
        at: Their state, a value or `f(c)`; by default the lower bounds.
    """

    to: str
    rate: Rate
    at: Rate = None


@dataclass(frozen=True, eq=False)
class Jump:
    """A sudden change of state, such as a meal or a change of activity.

    Args:
        source: The population left.
        rate: Jumps per individual and unit of time, `f(x, c)`.
        land: The new state, `f(x, c)`. Whoever would land beyond a bound lands on it. By
            default an axis that both populations name keeps its value, and any other starts at
            its lower bound.
        to: The population entered; by default the same one.
    """

    source: str
    rate: Rate
    land: Rate = None
    to: str | None = None


@dataclass(frozen=True, eq=False)
class Division:
    """The mother is replaced by daughters who share her size.

    Args:
        source: The mothers' population.
        rate: Divisions per individual and unit of time, `f(x, c)`.
        fraction: A daughter's share: a number, `f(c)`, or a density `f(q, c)` on (0, 1), which
            is normalised for you. With two copies the sister takes the rest.
        copies: Daughters kept. 1 follows one lineage; more than 2 get `fraction` each.
        to: The daughters' population; by default the mothers'.
        axis: The axis that is shared out; by default the first.
        keep: Other axes that daughters inherit. The rest (age, added size) restart at their
            lower bounds.
    """

    source: str
    rate: Rate
    fraction: Rate = 0.5
    copies: int = 2
    to: str | None = None
    axis: str | None = None
    keep: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        keep = (self.keep,) if isinstance(self.keep, str) else tuple(self.keep)
        object.__setattr__(self, "keep", keep)
        object.__setattr__(self, "copies", checked_count("Division's copies", self.copies, 1))
        if not isinstance(self.fraction, int | float):
            return
        if not 0 < self.fraction < 1:
            raise ModelError(
                f"Division's fraction is a share of the mother, so it must lie between 0 and 1, "
                f"not at {self.fraction}."
            )
        if self.copies * self.fraction > 1 + 1e-9 and self.copies > 2:
            raise ModelError(
                f"{self.copies} daughters of fraction {self.fraction} are more than their mother. "
                f"Pass fraction=1/{self.copies}."
            )


@dataclass(frozen=True, eq=False)
class Outflow:
    """Those who pass the upper bound of an axis enter a population instead of being lost.

    Args:
        source: The population left.
        axis: The axis whose upper bound they pass.
        to: The population entered, which may be the same one.
        land: The new state, `f(x, c)`, with `x` on the bound. The default is that of `Jump`;
            within one population `axis` restarts at its lower bound.
    """

    source: str
    axis: str
    to: str
    land: Rate = None


Flow = Birth | Inflow | Jump | Division | Outflow


def destination(flow: Flow) -> str:
    """The population that `flow` adds to."""
    if isinstance(flow, Inflow):
        return flow.to
    return flow.source if flow.to is None else flow.to


def has_random_shares(flow: Flow) -> bool:
    """Whether `flow` is a division whose fraction is a density."""
    return (
        isinstance(flow, Division)
        and callable(flow.fraction)
        and required_arguments(flow.fraction) != 1
    )


def describe(flow: Flow) -> str:
    """A short name for messages, such as `Birth('daphnia')`."""
    return f"{type(flow).__name__}({flow.to if isinstance(flow, Inflow) else flow.source!r})"
