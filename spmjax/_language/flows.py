"""The ways in which individuals enter a population or move between states."""

from __future__ import annotations

from dataclasses import dataclass

from spmjax._checks import checked_count
from spmjax._errors import ModelError
from spmjax._language.rates import (
    Place,
    Rate,
    Spread,
    Times,
    checked_times,
    is_number,
    required_arguments,
    takes,
)


@dataclass(frozen=True, eq=False)
class Birth:
    """Reproduction in which the parent stays as it is.

    Args:
        source: The parents' population.
        rate: Young per parent and unit of time, `f(x, c)`.
        to: The population of the young; by default the parents'.
        at: Their state: a value, `f(c)`, `f(x, c)` of the parent's state, or a `Spread`. By
            default the lower bounds.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the number of young per parent.
        name: A name by which data and messages can refer to the flow.
    """

    source: str
    rate: Rate
    to: str | None = None
    at: Place | None = None
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_pulse(self)


@dataclass(frozen=True, eq=False)
class Inflow:
    """Recruitment or stocking that does not come from parents in the model.

    Args:
        to: The population entered.
        rate: Individuals per unit of time, `f(c)`.
        at: Their state: a value, `f(c)` or a `Spread`. By default the lower bounds.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the number that enters.
        name: A name by which data and messages can refer to the flow.
    """

    to: str
    rate: Rate
    at: Place | None = None
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_pulse(self)


@dataclass(frozen=True, eq=False)
class Jump:
    """A sudden change of state, such as a meal or a change of activity.

    Args:
        source: The population left.
        rate: Jumps per individual and unit of time, `f(x, c)`.
        land: The new state, `f(x, c)` or a `Spread`. Whoever would land beyond a bound lands on
            it. By default an axis that both populations name keeps its value, and any other
            starts at its lower bound.
        to: The population entered; by default the same one.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the share that jumps.
        name: A name by which data and messages can refer to the flow.
    """

    source: str
    rate: Rate
    land: Place | None = None
    to: str | None = None
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_pulse(self)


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
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the share that divides.
        name: A name by which data and messages can refer to the flow.
    """

    source: str
    rate: Rate
    fraction: Rate = 0.5
    copies: int = 2
    to: str | None = None
    axis: str | None = None
    keep: tuple[str, ...] = ()
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_pulse(self)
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
        name: A name by which data and messages can refer to the flow.
    """

    source: str
    axis: str
    to: str
    land: Place | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Removal:
    """Harvest or culling: deaths that are counted, as `Solution.removed(name)`.

    Args:
        source: The population that individuals are taken from.
        rate: Removals per individual and unit of time, `f(x, c)`.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the share that is taken.
        name: The name under which they are counted; by default that of the population.
    """

    source: str
    rate: Rate
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_pulse(self)


@dataclass(frozen=True, eq=False)
class Reset:
    """A pulse that sets an environment variable, as feeding or dilution does.

    Args:
        variable: The environment variable.
        value: Its new value, `f(c)`, which reads the state just before the pulse.
        times: When it happens: a list, `f(c)` or `Every`.
        name: A name by which messages can refer to it.
    """

    variable: str
    value: Rate
    times: Times
    name: str | None = None

    def __post_init__(self) -> None:
        if self.times is None:
            raise ModelError(f"{describe(self)} is a pulse, so it needs times.")
        _check_pulse(self)


@dataclass(frozen=True, eq=False)
class Aggregation:
    """Pairs of sizes x and y fuse into one of size x + y, as in Smoluchowski's equation.

    Args:
        source: The population, which has one axis.
        rate: The kernel `f(x, y, c)`, symmetric in x and y: one individual of size x fuses at
            the rate of its integral over all others.
        name: A name by which messages can refer to the flow.
    """

    source: str
    rate: Rate
    name: str | None = None


Flow = Birth | Inflow | Jump | Division | Outflow | Removal | Reset | Aggregation
# The flows that an individual causes by itself, at a rate or with a share.
IndividualFlow = Birth | Jump | Division | Removal
Pulse = IndividualFlow | Inflow | Reset


def _check_pulse(flow: Pulse) -> None:
    object.__setattr__(flow, "times", checked_times(flow.times, describe(flow)))
    takes_share = is_pulse(flow) and isinstance(flow, Jump | Division | Removal)
    share = getattr(flow, "rate", 0)
    if takes_share and is_number(share) and not 0 <= share <= 1:
        raise ModelError(
            f"{describe(flow)} is a pulse, so its rate is the share that is taken, from 0 to 1, "
            f"not {share}. A rate r that acts for a time T takes the share 1 - exp(-r T)."
        )


def is_pulse(flow: Flow) -> bool:
    """Whether `flow` acts at instants."""
    return getattr(flow, "times", None) is not None


def destination(flow: Flow) -> str:
    """The population that `flow` adds to, or else acts on; empty for a `Reset`."""
    return getattr(flow, "to", None) or getattr(flow, "source", "")


def removal_name(flow: Removal) -> str:
    """The name under which the individuals that `flow` takes are counted."""
    return flow.name or flow.source


def placement(flow: Flow) -> list[Place]:
    """The parts of `at` or `land`: none, one for all axes, or one for each."""
    rule = getattr(flow, "at", getattr(flow, "land", None))
    return [] if rule is None else list(rule) if isinstance(rule, tuple | list) else [rule]


def is_spread(flow: Flow) -> bool:
    """Whether those who arrive by `flow` are spread along some axis."""
    return any(isinstance(part, Spread) for part in placement(flow))


def depends_on_parent(flow: Flow) -> bool:
    """Whether `flow` is a birth whose `at` is written as `f(x, c)`."""
    return isinstance(flow, Birth) and any(takes(part, 2) for part in placement(flow))


def has_random_shares(flow: Flow) -> bool:
    """Whether `flow` is a division whose fraction is a density."""
    return (
        isinstance(flow, Division)
        and callable(flow.fraction)
        and required_arguments(flow.fraction) != 1
    )


def describe(flow: Flow) -> str:
    """A short name for messages, such as `Birth('daphnia')`."""
    subject = next(getattr(flow, key) for key in ("source", "to", "variable") if hasattr(flow, key))
    name = "" if flow.name is None else f", name={flow.name!r}"
    return f"{type(flow).__name__}({subject!r}{name})"
