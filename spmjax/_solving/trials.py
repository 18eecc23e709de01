"""Runs of one problem with different schemes and steps, for the error control to compare."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from spmjax._language.dependencies import Dependencies, dependencies
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, float_dtype
from spmjax._language.system import Values
from spmjax._numerics.trees import stacked, to_host
from spmjax._results.distribution import Distribution
from spmjax._results.solution import Solution
from spmjax._results.text import evenly
from spmjax._results.varying_step import bridged, shortest
from spmjax._schemes.base import Scheme, State
from spmjax._solving.events import events_of, has_only_pulses
from spmjax._solving.initial_checks import (
    InitialChecks,
    Opening,
    check_start,
    check_step,
    checked_opening,
)
from spmjax._solving.interruptible import run_in_pieces
from spmjax._solving.limits import require_room
from spmjax._solving.loop import Save, Simulation, not_repeating
from spmjax._solving.schedule import Events, Schedule, Times, block_ends, schedule, steps_needed
from spmjax._solving.start import Start

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

# The most times at which distributions are compared.
COMPARED_TIMES = 12
_MOST_BRIDGING_STEPS = 100_000


class Member(NamedTuple):
    """One set of parameters in a trial.

    Attributes:
        solution: As `save` asks for it, on the host.
        series: The same with every time and no distributions.
        distributions: The populations at the times that are compared.
        magnitudes: The greatest size of each environment variable and integral, also between
            the requested times.
    """

    solution: Solution
    series: Solution
    distributions: dict[str, Distribution]
    magnitudes: tuple[Values, Values]


class Trial(NamedTuple):
    scheme: Scheme
    dt: float
    members: list[Member]

    @property
    def status(self) -> int:
        """The bits that any member raised."""
        return functools.reduce(operator.or_, (int(m.solution.status) for m in self.members))

    @property
    def ok(self) -> bool:
        """Whether any member has numbers. A hopeless one must not hold up the others."""
        return any(bool(member.solution.ok) for member in self.members)


class Trials:
    """A model, its times and one or a few sets of known parameters.

    Args:
        bar: Shows the progress of each run.
        save: What the solutions keep.
        comparing: Whether grids will be compared.
        sampled: Whether the members stand for others that are not run.
        as_given: The members' parameters before they were rounded to the precision of the run.
        reads: What the model reads, if the caller has just checked it.

    Attributes:
        knots: The times at which steps must end for the first member.
        compared: The requested times, by index, at which distributions are compared.
    """

    def __init__(
        self,
        model: Model,
        members: Sequence[Params],
        times: Times,
        bar: tqdm,
        *,
        save: Save = "totals",
        start: Start | None = None,
        key: jax.Array | None = None,
        comparing: bool = True,
        sampled: bool = False,
        as_given: Sequence[Params] = (),
        reads: Dependencies | None = None,
    ) -> None:
        self._comparing, self._sampled, self._as_given = comparing, sampled, as_given or members
        self.model, self.members, self.times, self.start = model, members, times, start
        self.save, self._key, self._bar = save, key, bar
        self.reads, self.dtype = reads or dependencies(model, members[0]), float_dtype(members[0])
        self.only_pulses = has_only_pulses(model, members[0])
        self.has_axes = any(population.axes for population in model.populations.values())
        self.compared = evenly(len(times), COMPARED_TIMES)
        found = (events_of(model, params, times, np.inf) for params in members)
        self.events = [each if isinstance(each, Events) else None for each in found]
        self.knots = block_ends(times, np.inf, self.events[0], self.dtype)[0]
        self._openings: dict[Scheme, list[Opening]] = {}

    @functools.cached_property
    def has_state_events(self) -> bool:
        return bool(state_switches(self.model, self.members[0]))

    def deterministic(self) -> Trials:
        """The same problem without its key."""
        problem = self.model, self.members, self.times, self._bar
        return Trials(*problem, start=self.start, sampled=self._sampled)

    def in_float64(self) -> Trials:
        """The same problem in double precision, which must be on."""
        members = [as_arrays(_widened(params)) for params in self._as_given]
        return Trials(self.model, members, self.times, self._bar, start=_widened(self.start))

    def states(self, scheme: Scheme) -> list[State]:
        """Each member's initial state."""
        return [each.state for each in self._opened(scheme)]

    def checks(self, scheme: Scheme) -> InitialChecks:
        """What the start shows, with a leading member axis."""
        return stacked(each.checks for each in self._opened(scheme))

    def require_start(self, scheme: Scheme, dt: float | None = None) -> None:
        """Raises if a run could not begin, and passes on the scheme's doubts."""
        check_start(self.checks(scheme))
        if dt is not None:
            self.require_stable(scheme, dt)

    def require_stable(self, scheme: Scheme, dt: float) -> None:
        """Raises if the very first step is too long for every member."""
        plan = self.plan(0, self.times, dt)
        if plan.counts.any():
            check_step(self.checks(scheme), scheme, float(plan.steps[1]), dt)

    def steps(self, dt: float) -> float:
        """How many steps a run takes."""
        return float(steps_needed(block_ends(self.knots, dt, None, self.dtype)[0], dt).sum())

    def serving_all(self, steps: Sequence[float]) -> float:
        """One step for everybody, from one for each member."""
        if not self._sampled:
            return shortest(*steps)
        return bridged(steps, np.ptp(self.times) / _MOST_BRIDGING_STEPS)

    def plan(self, member: int, times: Times, dt: float) -> Schedule:
        events, only_pulses = self.events[member], self.only_pulses
        return schedule(
            times, dt, self.dtype, reversible=False, events=events, only_pulses=only_pulses
        )

    def can_thin(self, scheme: Scheme) -> bool:
        """Whether `scheme` can run at half its resolution without being compiled again."""
        return self._opened(scheme)[0].thinned is not None

    def run(
        self, scheme: Scheme, dt: float, *, thinned: bool = False, brief: bool = False
    ) -> Trial:
        """Runs every member. A `brief` run compiles quickly, but takes slower steps."""
        self._bar.set_description_str(f"{scheme!r}, dt = {dt:.2g}", refresh=False)
        states = [(thinned and each.thinned) or each.state for each in self._opened(scheme)]
        return Trial(
            scheme, dt, [self._member(k, scheme, dt, s, brief) for k, s in enumerate(states)]
        )

    def go_on(
        self, member: int, scheme: Scheme, state: State, plan: Schedule
    ) -> tuple[State, Solution]:
        """Runs a member from `state` over a part of the times."""
        simulation, params = Simulation(self.model, scheme), self.members[member]
        none, times = np.zeros(0, int), len(self.times)
        state, fields, _ = run_in_pieces(
            simulation, params, self.start, state, plan, none, lambda share: None, times
        )
        return state, simulation.solution(fields, plan)

    def _member(self, member: int, scheme: Scheme, dt: float, state: State, brief: bool) -> Member:
        simulation = Simulation(self.model, scheme, self.save if callable(self.save) else None)
        plan = self.plan(member, self.times, dt)
        detailed = np.arange(len(self.times)) if self.save is None else self.compared

        def report(share: float) -> None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.update(
                round(self._bar.total * (member + share) / len(self.members)) - self._bar.n
            )

        params = self.members[member]
        steps = not_repeating(plan, self.start and jax.device_get(self.start))
        _, fields, magnitudes = run_in_pieces(
            simulation, params, self.start, state, steps, detailed, report, brief=brief
        )
        solution = simulation.solution(fields, plan)
        series = dataclasses.replace(solution, _distributions={})
        compared = np.searchsorted(detailed, self.compared)
        distributions = jax.tree.map(lambda leaf: leaf[compared], solution._distributions)
        if self.save == "last":
            solution = _at_last_time(solution)
        solution = series if self.save == "totals" else solution
        return Member(solution, series, distributions, magnitudes)

    def _opened(self, scheme: Scheme) -> list[Opening]:
        if scheme not in self._openings:
            require_room(self.model, scheme, len(self.times) if self.save is None else 1)
            self._bar.set_postfix_str("compiling", refresh=False)
            opening = functools.partial(checked_opening, self.model, scheme, self._comparing)
            found = (opening(p, self.times[0], self.start, self._key) for p in self.members)
            self._openings[scheme] = [o._replace(checks=to_host(o.checks)) for o in found]
        return self._openings[scheme]


def _widened(tree: T) -> T:
    is_single = lambda leaf: getattr(leaf, "dtype", None) == np.float32
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if is_single(leaf) else leaf, tree)


def _at_last_time(solution: Solution) -> Solution:
    names = "env", "integrals", "lost", "_totals", "_removed", "_distributions"
    last = lambda name: jax.tree.map(lambda leaf: leaf[-1:], getattr(solution, name))
    return dataclasses.replace(solution, **{name: last(name) for name in names})
