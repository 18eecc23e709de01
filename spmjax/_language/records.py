"""The one form in which schemes and analyses see a flow.

Users write a `Birth`, a `Jump` and so on. A `Model` lowers each of them, once, to a `FlowRecord`
that says who causes it, how often, whether they leave, and where individuals arrive.
"""

from __future__ import annotations

from dataclasses import dataclass

from spmjax._language.rates import Place, Rate, Spread, Times, parts_of, required_arguments


@dataclass(frozen=True, eq=False)
class Landing:
    """Where one event puts individuals. `System.landings` evaluates it.

    Axes are given by their positions in `Population.bounds`. `place` speaks of the continuous ones.

    Attributes:
        population: The population entered.
        place: The new state as the user wrote it. If None, `inherited` and `shared` give it.
        reads_source: Whether the new state may depend on the state of whoever causes the event.
        at_lower_bounds: Whether everyone is known to arrive at the lower bounds.
        copies: How many arrive.
        inherited: Pairs of an axis of the source and one of the target, by position, along which
            arrivals keep their value. Any other axis starts at its lower bound.
        shared: The same for the axis that daughters share out.
        fraction: A daughter's share of that axis, as for `Division`.
        normalised: If False, `place` is a `Spread` whose density is not divided by its integral,
            so that it also says how many arrive.
        into: Pairs of a discrete axis of the target and the class entered, an index or a function.
        each_class: The discrete axes along which every class has a rate of its own. For an inflow
            they are those that `into` leaves out, and for a transition it is the one that changes.
    """

    population: str
    place: Place | None = None
    reads_source: bool = False
    at_lower_bounds: bool = False
    copies: int = 1
    inherited: tuple[tuple[int, int], ...] = ()
    shared: tuple[int, int] | None = None
    fraction: Rate | None = None
    normalised: bool = True
    into: tuple[tuple[int, Rate], ...] = ()
    each_class: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class FlowRecord:
    """A flow, lowered.

    Attributes:
        source: The population whose individuals cause it; empty if it comes from outside.
        rate: Events per unit of time, or in a pulse; for each individual if there is a source.
            `System.rate` evaluates it.
        removes: Whether an event takes the individual out of its state.
        landing: Where individuals arrive; None if nobody does.
        times: The instants at which it acts; None if it acts all the time.
        reproduces: Whether the arrivals are a new generation.
        exit_axis: If given, it has no rate, and befalls whoever passes the upper bound of the
            source's axis at this position.
        pairwise: Whether the rate is a kernel `f(x, y, c)`, at which two individuals fuse.
        counted_as: The name under which `Solution.removed` counts its events.
        variable: If given, it moves nobody, and sets this environment variable to `rate(c)`.
        index: Its position in `Model.flows`.
        label: What messages call it, such as `Birth('daphnia')`.
        name: The user's name for it.
    """

    source: str
    rate: Rate | None
    removes: bool
    landing: Landing | None
    times: Times | None = None
    reproduces: bool = False
    exit_axis: int | None = None
    pairwise: bool = False
    counted_as: str | None = None
    variable: str | None = None
    index: int = 0
    label: str = ""
    name: str | None = None

    @property
    def is_pulse(self) -> bool:
        return self.times is not None

    @property
    def per_capita(self) -> bool:
        """Whether each individual of the source causes it by itself, at the rate `f(x, c)`."""
        return self.source != "" and self.rate is not None and not self.pairwise

    @property
    def is_inflow(self) -> bool:
        """Whether individuals arrive from outside the model."""
        return not self.source and self.landing is not None

    @property
    def target(self) -> str:
        """The population entered; empty if there is none."""
        return self.landing.population if self.landing else ""

    @property
    def is_birth(self) -> bool:
        """Whether individuals cause arrivals and stay as they are."""
        return self.per_capita and not self.removes

    @property
    def each_class(self) -> tuple[int, ...]:
        """The target's discrete axes along which every class has a rate of its own."""
        return self.landing.each_class if self.landing else ()

    @property
    def is_transition(self) -> bool:
        """Whether the rate is `f(x, to, c)`, with one value for each class that may be entered."""
        return self.per_capita and bool(self.each_class)

    @property
    def is_division(self) -> bool:
        """Whether individuals are replaced by their young."""
        return self.removes and self.reproduces

    @property
    def copies(self) -> int:
        """How many individuals arrive for each event."""
        return self.landing.copies if self.landing else 0

    @property
    def fraction(self) -> Rate | None:
        """A daughter's share, if arrivals share out an axis."""
        return self.landing.fraction if self.landing else None

    @property
    def places(self) -> list[Rate | Spread]:
        """The parts of the landing's `place`: none, one for all axes, or one for each."""
        return parts_of(self.landing.place if self.landing else None)

    @property
    def is_spread(self) -> bool:
        """Whether the arrivals have a density along some axis."""
        return any(isinstance(part, Spread) for part in self.places)

    @property
    def is_density(self) -> bool:
        """Whether the arrivals' density gives their number too. The rate is then 1."""
        return self.landing is not None and not self.landing.normalised

    @property
    def has_random_shares(self) -> bool:
        """Whether a daughter's share of her mother has a density."""
        return callable(self.fraction) and required_arguments(self.fraction) != 1

    @property
    def reads_source(self) -> bool:
        """Whether the place of arrival may depend on the state of whoever causes the event."""
        return self.landing is not None and self.landing.reads_source

    @property
    def at_lower_bounds(self) -> bool:
        """Whether everyone is known to arrive at the lower bounds."""
        return self.landing is not None and self.landing.at_lower_bounds
