"""The ways in which individuals enter a population or move between states.

Each class checks what the user wrote and lowers it to a `FlowRecord`. Nothing else in the package
tells these classes apart.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name, warn
from spmjax._language.axes import Bounds, HasAxes, class_positions
from spmjax._language.rates import (
    Place,
    Rate,
    Spread,
    Times,
    checked_times,
    is_number,
    parts_of,
    takes,
)
from spmjax._language.records import FlowRecord, Landing

AxesByPopulation = Mapping[str, HasAxes]
Into = Mapping[str, str | Rate]


class Flow(abc.ABC):
    """What all flows derive from. Each is a frozen dataclass whose first field is its subject."""

    name: str | None

    def __post_init__(self) -> None:
        if hasattr(self, "times"):
            object.__setattr__(self, "times", checked_times(self.times, describe(self)))

    @abc.abstractmethod
    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        """Its record in a model whose populations have these axes."""


@dataclass(frozen=True, eq=False)
class Birth(Flow):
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
        into: The arrivals' class, by axis of `Classes`: an index, a name or `f(x, c)`. By default
            they keep that of their parent.
    """

    source: str
    rate: Rate
    to: str | None = None
    at: Place | None = None
    times: Times | None = None
    name: str | None = None
    into: Into | None = None

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        of_parent = any(takes(part, 2) for part in parts_of(self.at))
        landing = _placed(axes, self.to or self.source, self.at, reads_source=of_parent)
        return FlowRecord(self.source, self.rate, False, landing, self.times, reproduces=True)


@dataclass(frozen=True, eq=False)
class Inflow(Flow):
    """Recruitment or stocking that does not come from parents in the model.

    Args:
        to: The population entered.
        rate: Individuals per unit of time, `f(c)`; or their density over the axes, `f(x, c)`,
            which takes the place of `at`.
        at: Their state: a value, `f(c)` or a `Spread`. By default the lower bounds.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the number that enters.
        name: A name by which data and messages can refer to the flow.
        into: Their class, by axis of `Classes`: an index, a name or `f(c)`. Without it, `rate` has
            one value for each class, or one that every class gets.
    """

    to: str
    rate: Rate
    at: Place | None = None
    times: Times | None = None
    name: str | None = None
    into: Into | None = None

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        if callable(self.rate) and takes(self.rate, 2) and _population(axes, self.to).written.axes:
            if self.at is not None:
                raise ModelError("A rate f(x, c) says where individuals arrive. Leave `at` out.")
            landing = Landing(self.to, Spread(self.rate), normalised=False)
            return FlowRecord("", 1, False, landing, self.times)
        landing = _placed(axes, self.to, self.at, reads_source=False)
        return FlowRecord("", self.rate, False, landing, self.times)


@dataclass(frozen=True, eq=False)
class Jump(Flow):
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
        into: The arrivals' class, by axis of `Classes`: an index, a name or `f(x, c)`. By default
            they keep that of before.
    """

    source: str
    rate: Rate
    land: Place | None = None
    to: str | None = None
    times: Times | None = None
    name: str | None = None
    into: Into | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_share(self)

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        landing = _moved(axes, self.source, self.to or self.source, self.land)
        return FlowRecord(self.source, self.rate, True, landing, self.times)


@dataclass(frozen=True, eq=False)
class Transition(Flow):
    """A change of class, such as migration, infection or the next phase. The other axes stay.

    Args:
        source: The population.
        axis: Its axis of `Classes` that changes.
        rate: Changes per individual and unit of time into the class `to`, `f(x, to, c)`, or a
            matrix with a row for each class that is left. The rate to one's own class is ignored.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the share that changes.
        name: A name by which data and messages can refer to the flow.
    """

    source: str
    axis: str
    rate: Rate
    times: Times | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_share(self)

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        changing = class_positions(_population(axes, self.source), [self.axis])
        landing = _moved(axes, self.source, self.source, None)
        landing = dataclasses.replace(landing, each_class=tuple(changing))
        return FlowRecord(self.source, self.rate, True, landing, self.times)


@dataclass(frozen=True, eq=False)
class Division(Flow):
    """The mother is replaced by daughters who share her size.

    Args:
        source: The mothers' population.
        rate: Divisions per individual and unit of time, `f(x, c)`.
        fraction: A daughter's share: a number, `f(c)`, or a density on (0, 1), `f(q, c)` or
            `f(q, x, c)` of the mother's state, which is normalised for you. With two copies the
            sister takes the rest.
        copies: Daughters kept. 1 follows one lineage; more than 2 get `fraction` each.
        to: The daughters' population; by default the mothers'.
        axis: The axis that is shared out; by default the first.
        keep: Other axes that daughters inherit. The rest (age, added size) restart at their
            lower bounds.
        times: If given, the flow is a pulse at these times: a list, `f(c)` or `Every`. `rate` is
            then the share that divides.
        name: A name by which data and messages can refer to the flow.
        land: The state of each daughter, `f(x, c)` or a `Spread`, in place of `fraction`, `axis`
            and `keep`. On an axis of age, `land=0` makes daughters newborn.
        into: The arrivals' class, by axis of `Classes`: an index, a name or `f(x, c)`. By default
            they keep that of their mother.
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
    land: Place | None = None
    into: Into | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_share(self)
        keep = (self.keep,) if isinstance(self.keep, str) else tuple(self.keep)
        object.__setattr__(self, "keep", keep)
        object.__setattr__(self, "copies", checked_count("Division's copies", self.copies, 1))
        halves = is_number(self.fraction) and self.fraction == 0.5
        if self.land is not None and (self.axis or keep or not halves):
            raise ModelError(
                f"{describe(self)}: land gives the daughters' whole state, so leave out fraction, "
                "axis and keep."
            )
        if self.land is not None or not isinstance(self.fraction, int | float):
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

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        to, names = self.to or self.source, list(_axes_of(axes, self.source))
        if self.land is not None:
            landing = _placed(axes, to, self.land, reads_source=True)
        else:
            classes = axes[self.source].written.classes
            kept = _in_both(axes, self.source, to, (k for k in self.keep if k not in classes))
            landing = Landing(to, reads_source=True, inherited=kept)
        if self.land is None and (axis := self.axis or next(iter(names), None)):
            shared = _position(axes, self.source, axis), _position(axes, to, axis)
            landing = dataclasses.replace(landing, shared=shared, fraction=self.fraction)
            if self.axis is None and names == ["age"]:
                warn(
                    f"{describe(self)} shares out the mother's age among her daughters. Pass "
                    "land=0 for daughters that start at age 0, or axis='age' if you mean this."
                )
        landing = dataclasses.replace(landing, copies=self.copies)
        return FlowRecord(self.source, self.rate, True, landing, self.times, reproduces=True)


@dataclass(frozen=True, eq=False)
class Outflow(Flow):
    """Those who pass the upper bound of an axis enter a population instead of being lost.

    Args:
        source: The population left.
        axis: The axis whose upper bound they pass.
        to: The population entered, which may be the same one.
        land: The new state, `f(x, c)`, with `x` on the bound. The default is that of `Jump`;
            within one population `axis` restarts at its lower bound.
        name: A name by which data and messages can refer to the flow.
        copies: How many arrive for each one who leaves. With more than 1 they are a new
            generation, as when a phase of fixed length ends in division.
        into: The arrivals' class, by axis of `Classes`: an index, a name or `f(x, c)`. By default
            they keep that of before.
    """

    source: str
    axis: str
    to: str
    land: Place | None = None
    name: str | None = None
    copies: int = 1
    into: Into | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "copies", checked_count("Outflow's copies", self.copies, 1))

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        restarts = self.axis if self.to == self.source else None
        landing = _moved(axes, self.source, self.to, self.land, restarts)
        landing = dataclasses.replace(landing, copies=self.copies)
        axis = _position(axes, self.source, self.axis)
        return FlowRecord(self.source, None, True, landing, None, self.copies > 1, axis)


@dataclass(frozen=True, eq=False)
class Removal(Flow):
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
        super().__post_init__()
        _check_share(self)

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        counted_as = self.name or self.source
        return FlowRecord(self.source, self.rate, True, None, self.times, counted_as=counted_as)


@dataclass(frozen=True, eq=False)
class Reset(Flow):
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
        super().__post_init__()

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        return FlowRecord("", self.value, False, None, self.times, variable=self.variable)


@dataclass(frozen=True, eq=False)
class Aggregation(Flow):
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

    def _lowered(self, axes: AxesByPopulation) -> FlowRecord:
        if len(_axes_of(axes, self.source)) != 1 or axes[self.source].classes:
            raise ModelError("It adds sizes, so its population must have one axis, and no Classes.")
        return FlowRecord(self.source, self.rate, True, None, pairwise=True)


def lowered(flow: Flow, index: int, axes: AxesByPopulation) -> FlowRecord:
    """The record of the flow at `index` in a model whose populations have these axes."""
    if not isinstance(flow, Flow):
        kinds = ", ".join(kind.__name__ for kind in Flow.__subclasses__())
        raise ModelError(f"flows takes {kinds}, not {flow!r}.")
    try:
        record = flow._lowered(axes)
        if hasattr(flow, "source"):
            _axes_of(axes, flow.source)
        if record.is_spread and not record.is_density and not _axes_of(axes, record.target):
            raise ModelError(f"{record.target!r} has no axis to Spread arrivals on.")
        if record.landing:
            landing = _with_classes(axes, record, getattr(flow, "into", None))
            record = dataclasses.replace(record, landing=landing)
    except ModelError as error:
        raise ModelError(f"{describe(flow)}: {error}") from None
    return dataclasses.replace(record, index=index, label=describe(flow), name=flow.name)


def describe(flow: Flow) -> str:
    """A short name for messages, such as `Birth('daphnia')`."""
    subject = next(iter(vars(flow).values()))
    name = "" if flow.name is None else f", name={flow.name!r}"
    return f"{type(flow).__name__}({subject!r}{name})"


def _placed(axes: AxesByPopulation, to: str, place: Place | None, *, reads_source: bool) -> Landing:
    """Arrivals at `place`, or by default at the lower bounds."""
    lowest = [lower for lower, _ in _axes_of(axes, to).values()]
    parts = parts_of(place)
    if len(parts) == 1:
        parts *= len(lowest)
    at_lower_bounds = all(
        isinstance(part, int | float) and part == lower
        for part, lower in zip(parts, lowest, strict=False)
    )
    return Landing(to, place, reads_source, at_lower_bounds)


def _moved(
    axes: AxesByPopulation, source: str, to: str, land: Place | None, restarts: str | None = None
) -> Landing:
    """Arrivals at `land`. By default they keep every axis of both populations but `restarts`."""
    if land is not None:
        return _placed(axes, to, land, reads_source=True)
    kept = _in_both(axes, source, to, (axis for axis in _axes_of(axes, source) if axis != restarts))
    return Landing(to, None, True, at_lower_bounds=not kept, inherited=kept)


def _with_classes(axes: AxesByPopulation, flow: FlowRecord, into: Into | None) -> Landing:
    """The flow's landing, with the arrivals' class on every discrete axis."""
    assert flow.landing
    if not isinstance(into, Mapping | None):
        raise ModelError(f"into maps an axis to a class, as in into={{'sex': 0}}, not {into!r}.")
    target, into = axes[flow.target], dict(into or {})
    classes = {k: to if callable(to) else _class_of(target, k, to) for k, to in into.items()}
    given = tuple(zip(class_positions(target, into), classes.values(), strict=True))
    others = [axis for axis in target.classes if axis not in into]
    places, landing = class_positions(target, others), dataclasses.replace(flow.landing, into=given)
    if not flow.source:
        return dataclasses.replace(landing, each_class=() if flow.is_density else tuple(places))
    for axis in others:
        if (own := axes[flow.source].classes.get(axis)) != target.classes[axis]:
            has = "other classes on" if own else "no classes of"
            raise ModelError(
                f"{flow.source!r} has {has} {axis!r}, so say which class of {flow.target!r} is "
                f"entered, as in into={{{axis!r}: {target.classes[axis].names[0]!r}}}."
            )
    kept = zip(class_positions(axes[flow.source], others), places, strict=True)
    return dataclasses.replace(landing, inherited=(*landing.inherited, *kept))


def _class_of(population: HasAxes, axis: str, name: object) -> int:
    class_positions(population, axis)
    return population.classes[axis].index(name)  # type: ignore[arg-type]


def _population(axes: AxesByPopulation, population: str) -> HasAxes:
    if not isinstance(population, str) or population not in axes:
        raise ModelError(unknown_name("population", population, axes))
    return axes[population]


def _axes_of(axes: AxesByPopulation, population: str) -> dict[str, Bounds]:
    """The continuous ones."""
    return _population(axes, population).continuous


def _position(axes: AxesByPopulation, population: str, axis: str) -> int:
    names = list(_axes_of(axes, population))
    if axis in axes[population].classes:
        raise ModelError(f"{axis!r} is an axis of Classes. Change a class with into or Transition.")
    if axis not in names:
        raise ModelError(unknown_name("axis", axis, names))
    return names.index(axis)


def _in_both(
    axes: AxesByPopulation, source: str, to: str, names: Iterable[str]
) -> tuple[tuple[int, int], ...]:
    """For each of the source's axes `names` that the target has too, its position in both."""
    places = {name: _position(axes, source, name) for name in names}
    return tuple((places[name], k) for k, name in enumerate(_axes_of(axes, to)) if name in places)


def _check_share(flow: Jump | Transition | Division | Removal) -> None:
    if flow.times is not None and is_number(flow.rate) and not 0 <= flow.rate <= 1:
        raise ModelError(
            f"{describe(flow)} is a pulse, so its rate is the share that is taken, from 0 to 1, "
            f"not {flow.rate}. A rate r that acts for a time T takes the share 1 - exp(-r T)."
        )
