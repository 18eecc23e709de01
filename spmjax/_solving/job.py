"""Runs a model with known numbers in short pieces, so that it shows progress and can be stopped.

Each piece is a call of the compiled loop. The result does not depend on where the run is cut.
"""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from spmjax._language.dependencies import Dependencies, dependencies
from spmjax._language.discontinuities.humps import humps
from spmjax._language.discontinuities.unfollowed import watched
from spmjax._language.model import Model
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._numerics.hoisting import Stage
from spmjax._numerics.trees import chained, to_host
from spmjax._results.distribution import Distribution
from spmjax._results.solution import Solution
from spmjax._results.status import CURABLE, Status, is_fatal
from spmjax._schemes.base import Scheme, State
from spmjax._schemes.environment import located_by
from spmjax._schemes.resolution import cells_of, work_of
from spmjax._solving.adaptive.assessment import assessed, main_shapes
from spmjax._solving.adaptive.control import Diagnosis, Effort
from spmjax._solving.adaptive.controller import COURANT_NUMBER
from spmjax._solving.adaptive.loop import Progress, begun, continued
from spmjax._solving.adaptive.peaks import Peaks, Samples, sampled_rates
from spmjax._solving.adaptive.program import concluded
from spmjax._solving.adaptive.runs import Inputs, Runs
from spmjax._solving.events import events_of, has_only_pulses
from spmjax._solving.initial_checks import (
    InitialChecks,
    check_start,
    check_step,
    checks_of,
    initial_totals,
)
from spmjax._solving.limits import require_room
from spmjax._solving.loop import SERIES, Save, Series, Simulation, not_repeating
from spmjax._solving.plans import Method, planned, simulate
from spmjax._solving.schedule import Schedule, Times, block_ends
from spmjax._solving.start import Start
from spmjax._solving.stepper import Run
from spmjax._tracing import compiled, on_cpu, suited_device

if TYPE_CHECKING:
    from tqdm import tqdm

# The work in one piece, in steps of one cell: some tenths of a second.
_PIECE = 2e7


class Finished(NamedTuple):
    """A run of one member or of many. The last four are there for one member on the host.

    Attributes:
        diagnosis: None if its steps were known in advance.
        shapes: The populations at a few of the times.
        series: The quantities that runs are compared in at each time, and their gross sizes.
    """

    method: Method
    solution: Solution
    diagnosis: Diagnosis | None = None
    checks: InitialChecks | None = None
    shapes: dict[str, Distribution] | None = None
    peaks: Peaks | None = None
    series: tuple[np.ndarray, ...] = ()

    @property
    def steps(self) -> float:
        return float(np.max(self.diagnosis.steps)) if self.diagnosis else 0.0

    @property
    def causes(self) -> dict[str, np.ndarray]:
        """The errors of what was left to spmjax. That of the user's own choice is no failing."""
        free = {"step": self.method.step_is_free, "grid": self.method.grid_is_free}
        return {
            name: np.nan_to_num(
                np.asarray(getattr(self.diagnosis, name)), nan=np.inf, posinf=np.inf
            )
            for name in free
            if free[name] and self.method.estimates == "grid"
        }

    @property
    def errors(self) -> np.ndarray:
        """Each member's greatest. Among many, one that no other scheme would mend has none."""
        status, ok = np.asarray(self.solution.status), np.asarray(self.solution.ok)
        if not (causes := self.causes) or not self.diagnosis:
            return np.zeros(status.shape)
        started = (np.asarray(self.diagnosis.steps) > 2) | (status & Status.STIFF > 0)
        counts = ok | (not ok.ndim) | (started & (status & (CURABLE | Status.STEPS) > 0))
        return np.where(counts, np.max(list(causes.values()), 0), 0)

    @property
    def error(self) -> float:
        """A failure counts for more than any error, so that the run with fewest is the best."""
        errors = np.minimum(self.errors, 1e3)
        return float(errors.max() + np.sum(errors * ~np.asarray(self.solution.ok)))


@pytree
class Job:
    """A model with one set of parameters, and its times. Only `program` takes traced numbers."""

    model: Model = static()
    params: Params
    times: Times
    save: Save = static(default="totals")
    start: Start | None = None
    key: jax.Array | None = None
    bar: tqdm | None = static(default=None)

    @functools.cached_property
    def reads(self) -> Dependencies:
        return dependencies(self.model, self.params)

    @functools.cached_property
    def knots(self) -> Times:
        """The times at which steps must end; only the first if nothing happens between pulses."""
        events = events_of(self.model, self.params, self.times, 0)
        knots, _ = block_ends(self.times, events, self.dtype)
        return knots[:1] if has_only_pulses(self.model, self.params) else np.unique(knots)

    @functools.cached_property
    def initial_totals(self) -> dict[str, float]:
        return {} if self.start else initial_totals(System(self.model, self.params), self.times[0])

    @property
    def dtype(self) -> np.dtype:
        return float_dtype(self.params)

    def opened(self, scheme: Scheme) -> tuple[State, InitialChecks]:
        """The initial state, and what it shows."""
        self._announce(scheme)
        t = self.dtype.type(self.times[0])
        with self._device(scheme):
            state, checks = _opened(self.model, scheme, self.params, t, self.start, self.key)
        return state, to_host(checks)

    def _announce(self, scheme: Scheme) -> None:
        self.require_room(scheme)
        if self.bar is not None:
            self.bar.set_description_str(repr(scheme), refresh=False)
            self.bar.set_postfix_str("compiling", refresh=False)

    def first_step(self, scheme: Scheme) -> float:
        """One step for the whole run, which is stable at its start and misses no narrow peak."""
        state, checks = self.opened(scheme)
        with np.errstate(divide="ignore"):
            limits: list[Array | float] = [COURANT_NUMBER * checks.stable_step, 0.5 / checks.pace]
        limits += [np.ptp(self.times) / (256 if self.reads.reads_time else 32)]
        limits += [np.diff(self.times).max(initial=0)]
        if humps(self.model, self.params):
            knots = np.union1d(self.knots, self.times).astype(self.dtype)
            rates = to_host(_sampled(self.model, scheme, self.params, state, knots))
            limits.append(np.min(rates.peaks().steps))
        return float(min((each for each in limits if each > 0), default=1))

    def require_room(self, scheme: Scheme, members: int = 1) -> None:
        kept = len(self.times) if self.save is None else self.save == "last"
        require_room(self.model, scheme, max(members * kept, 1))

    def check(self, method: Method) -> None:
        """Raises if the run could not even begin."""
        self.require_a_start(self.opened(method.scheme)[1], method)

    def require_a_start(self, checks: InitialChecks, method: Method) -> None:
        check_start(checks)
        if method.dt and not method.adapts:
            check_step(checks, method.scheme, method.dt, self.knots)

    def program(self, method: Method) -> Finished:
        """The run as one compiled call, which any transformation can follow."""
        model, scheme = self.model, method.scheme
        self.require_room(scheme)
        plan = planned(model, method, self.params, self.times, reversible=True)
        params = watched(model, self.params, locates=located_by(scheme))
        simulation = Simulation.of(model, scheme, self.save, self.params, self.start)
        # Chosen steps are compiled in parts, so that plain `grad` can tune those with known inputs.
        run = _simulate if isinstance(plan, Schedule) else simulate
        return Finished(method, *run(simulation, params, plan, self.start, self.key))

    def run(self, method: Method) -> Finished:
        """The run in pieces."""
        with self._device(method.scheme):
            return self._in_pieces(method)

    def _device(self, scheme: Scheme) -> AbstractContextManager[object]:
        return suited_device(work_of(self.model, scheme))

    def _in_pieces(self, method: Method) -> Finished:
        self._announce(method.scheme)
        steps = max(int(_PIECE / work_of(self.model, method.scheme)), 1)
        # An accelerator gets loops of fixed length, or the host would have to end each step.
        plan = planned(
            self.model,
            method,
            self.params,
            self.times,
            reversible=not on_cpu(),
            longest_block=steps,
        )
        knots = plan if isinstance(plan, Schedule) else plan.knots
        # All kinds of `save` but a function share their compiled code, if there is room for that.
        is_small = cells_of(self.model, method.scheme) * len(self.times) < 2**18
        save = None if is_small and not callable(self.save) else self.save
        simulation = Simulation.of(self.model, method.scheme, save, self.params, self.start)
        ahead = not_repeating(knots, self.start and jax.device_get(self.start))
        if isinstance(plan, Schedule):
            fields, checks = self._with_equal_steps(method, simulation, ahead, steps)
            run = Finished(method, simulation.solution(fields, knots), checks=checks)
        else:
            inputs = Inputs(self.params, replace(plan, knots=_padded(ahead)), self.start, None)
            run = self._with_chosen_steps(method, simulation, inputs, steps)
        solution = replace(run.solution, _fired=simulation.fired(knots))
        if self.save == "totals":
            solution = replace(solution, _distributions={})
        last = lambda name: jax.tree.map(lambda leaf: leaf[-1:], getattr(solution, name))
        changes = {name: last(name) for name in SERIES if self.save == "last"}
        return run._replace(solution=replace(solution, **changes))

    def _with_equal_steps(
        self, method: Method, simulation: Simulation, plan: Schedule, steps: int
    ) -> tuple[Series, InitialChecks]:
        wanted = plan.observed_blocks
        if simulation.save == "last":
            simulation, wanted = replace(simulation, save=None), wanted[-1:]
        # There are few sizes of piece, since each is compiled apart.
        fitting = 2**22 // cells_of(self.model, simulation.scheme)
        rows = 2 if fitting < 16 else 256 if fitting >= 256 and len(plan.ends) > 128 else 16
        given = self.params, self.start, self.key, _blocks(plan, np.arange(1), rows)
        checks, state, go_on = _before_equal_steps(simulation, *given)
        self.require_a_start(checks := to_host(checks), method)
        first, parts, taken = 0, [], np.cumsum(plan.counts, dtype=float)
        while first < len(taken):
            last = np.clip(np.searchsorted(taken, taken[first] + steps), first + 1, first + rows)
            piece = _blocks(plan, np.arange(first, last), rows)
            state, results = go_on(state, piece)
            kept, outcome = to_host(results)
            here = wanted[(first <= wanted) & (wanted < last)] - first
            parts.append(jax.tree.map(lambda leaf, here=here: leaf[here], kept))
            if is_fatal(outcome["status"]):  # All that follows is NaN.
                plan = replace(plan, counts=0 * plan.counts)
            first = int(last)
            self._report(taken[first - 1] / max(taken[-1], 1))
        return chained(parts) | outcome, checks

    def _with_chosen_steps(
        self, method: Method, simulation: Simulation, inputs: Inputs, steps: int
    ) -> Finished:
        count, tries, again = len(self.times), np.int32(steps // 32 + 1), True
        found, first, effort, go_on, assess = _before_chosen_steps(simulation, inputs)
        checks, rates = to_host(found)
        self.require_a_start(checks, method)
        peaks = jax.tree.map(lambda leaf: leaf.astype(self.dtype), rates.peaks())
        while again:
            now = first
            while int(now.row) < count:
                now = go_on(peaks, effort, now, tries)
                self._report((float(now.position.t) - self.times[0]) / (np.ptp(self.times) or 1))
            effort, again, results = assess(peaks, effort, now)
        solution, diagnosis, shapes = to_host(results)
        in_use = lambda tree: jax.tree.map(lambda leaf: np.asarray(leaf)[:count], tree)
        series = in_use(now.values)[:, 0], np.asarray(now.position.sizes)
        solution = replace(solution, **in_use(now.kept))
        return Finished(method, solution, diagnosis, checks, in_use(shapes), peaks, series)

    def _report(self, share: float) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str("", refresh=False)
            self.bar.update(round(self.bar.total * np.nan_to_num(share)) - self.bar.n)


def _blocks(plan: Schedule, index: np.ndarray, length: int) -> Schedule:
    """Some blocks of `plan`, followed by empty ones up to `length`."""
    real, index = np.arange(length) < len(index), np.pad(index, (0, length - len(index)), "edge")
    return replace(
        plan,
        ends=plan.ends[index],
        steps=plan.steps[index],
        counts=plan.counts[index] * real,
        firing=None if plan.firing is None else plan.firing[index] & real[:, None],
        observed=None,
        padded=plan.length is not None,
    )


def _padded(knots: Schedule) -> Schedule:
    """`knots` in one of a few sizes, so that other times seldom need compiling."""
    size = lambda count: 16 if count <= 16 else 2 ** max(7, (count - 1).bit_length())
    count = len(knots.ends)
    observed = knots.observed_blocks
    observed = np.pad(observed, (0, size(len(observed)) - len(observed)), "edge")
    return replace(_blocks(knots, np.arange(count), size(count)), observed=observed)


@functools.partial(compiled, static=(0, 1), brief=True)
def _opened(
    model: Model,
    scheme: Scheme,
    params: Params,
    t: Array,
    start: Start | None,
    key: jax.Array | None,
) -> tuple[State, InitialChecks]:
    run = Run(model, scheme, params, start)
    state = run.initial_state(t, key)
    return state, checks_of(run, state)


@functools.partial(compiled, static=(0, 1), brief=True)
def _sampled(
    model: Model, scheme: Scheme, params: Params, state: State, knots: jax.Array
) -> Samples:
    return sampled_rates(Run(model, scheme, params, None).dynamics, state, knots)


@functools.partial(compiled, static=(0,), brief=True)
def _before_equal_steps(
    simulation: Simulation,
    params: Params,
    start: Start | None,
    key: jax.Array | None,
    like: Schedule,
) -> tuple[InitialChecks, State, Stage]:
    """A run at its start, and the function that takes it through a piece `like` its first.

    That holds what is set up here, so the time loop is all that has to be compiled to run fast.
    """
    run = Run(simulation.model, simulation.scheme, params, start)
    first = run.initial_state(like.ends[0], key)

    def go_on(state: State, piece: Schedule) -> tuple[State, tuple[Series, Series]]:
        state, kept = simulation.marched(run, piece, state)
        return state, (kept, simulation.outcome(run, state))

    later = Stage.of(go_on, first, like)
    return checks_of(run, first), first, later


@functools.partial(compiled, static=(0,), brief=True)
def _before_chosen_steps(simulation: Simulation, inputs: Inputs) -> tuple[PyTree, ...]:
    """The same, with the rates that have peaks, and a function that assesses a finished run."""
    runs = Runs(simulation, inputs)
    first, rates, effort = begun(runs)
    like = jax.eval_shape(Samples.peaks, rates), effort, first
    go_on = Stage.of(functools.partial(continued, runs), *like, np.int32(0))
    assess = Stage.of(functools.partial(_assessed, runs), *like, brief=True)
    return (checks_of(runs.main, runs.first), rates), first, effort, go_on, assess


def _assessed(runs: Runs, peaks: Peaks, effort: Effort, done: Progress) -> tuple[PyTree, ...]:
    diagnosis, effort, again = assessed(runs, peaks, effort, done)
    done = done._replace(kept=dict.fromkeys(done.kept))  # The caller has these already.
    shapes = main_shapes(runs.distributions(done.stored)) if done.stored else None
    return effort, again, (concluded(runs, done, diagnosis), diagnosis, shapes)


_simulate = compiled(simulate, static=(0,))
