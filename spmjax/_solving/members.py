"""Runs all the members of an ensemble on one scheme, each of which reports its own error.

The member that misses the tolerance by most is solved alone, and all then run on its grid.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError, SolverError, warn
from spmjax._language.discontinuities.unfollowed import watched
from spmjax._language.fluctuation import Path
from spmjax._language.parameters import Params, parameters_of_kind, replaced, updated
from spmjax._numerics.arrays import pytree, static
from spmjax._numerics.trees import stacked
from spmjax._progress import progress_bar
from spmjax._results.checkpoint import Checkpoint
from spmjax._results.solution import Solution
from spmjax._schemes.base import Scheme, state_size
from spmjax._schemes.choice import generous
from spmjax._schemes.environment import is_stochastic, located_by
from spmjax._schemes.resolution import work_of
from spmjax._solving.adaptive.control import Control, Diagnosis
from spmjax._solving.adaptive.program import members_take_turns
from spmjax._solving.batching import map_members
from spmjax._solving.defaults.choice import (
    Request,
    best_run,
    default_schemes,
    initial_error,
    judged,
    stochastic_method,
)
from spmjax._solving.defaults.precision import may_round
from spmjax._solving.job import Finished, Job
from spmjax._solving.loop import Simulation
from spmjax._solving.plans import Method, Plan, planned, simulate
from spmjax._solving.randomness import Drawing
from spmjax._solving.refine import refine
from spmjax._solving.reporting import with_error
from spmjax._solving.start import Start
from spmjax._solving.stepper import first_shapes
from spmjax._tracing import on_cpu, yields_tracers


def _of_member(shared: Params | Drawing, own: Params, index: ArrayLike) -> Params:
    return shared.of_member(own, index) if isinstance(shared, Drawing) else updated(shared, own)


@dataclasses.dataclass(frozen=True)
class _Member:
    simulation: Simulation

    def __call__(
        self,
        shared: tuple[Params | Drawing, Plan, Start | None, jax.Array | None],
        row: tuple[Params, jax.Array, Start | None],
    ) -> tuple[Solution, Diagnosis | None]:
        (common, plan, start, key), (own, index, own_start) = shared, row
        key = None if key is None else jax.random.fold_in(key, index)
        locates = located_by(self.simulation.scheme)
        params = watched(self.simulation.model, _of_member(common, own, index), locates=locates)
        return simulate(self.simulation, params, plan, own_start or start, key)


@pytree
class Members(Job):
    """Jobs that differ in some parameters, whose values are in `rows`, and perhaps in `start`.

    Each draws its own paths from `drawing`, if there is one. Those in `params` give their shapes.
    """

    rows: Params = dataclasses.field(default_factory=dict)
    count: int = static(default=1)
    progress: bool | None = static(default=None)
    checkpoint: Checkpoint | None = static(default=None)
    drawing: Drawing | None = None

    @property
    def _starts(self) -> tuple[Start | None, Start | None]:
        """The start that all share, and that of each; one or both are None."""
        return (None, self.start) if self.start and self.start.is_ensemble else (self.start, None)

    def member(self, k: int) -> Job:
        own, start = jax.tree.map(lambda row: np.asarray(row)[k], (self.rows, self._starts[1]))
        params, start = _of_member(self.drawing or self.params, own, k), start or self.start
        return Job(self.model, params, self.times, "totals", start, self.key, self.bar)

    @functools.cached_property
    def extremes(self) -> list[Job]:
        """The members with the least and the greatest value of some parameter."""
        means = [np.reshape(row, (self.count, -1)).mean(1) for row in jax.tree.leaves(self.rows)]
        table = np.stack(means or [np.zeros(self.count)], 1)
        usable = np.flatnonzero(np.isfinite(table).all(1))
        if not len(usable):
            return [self.member(0)]
        ends = np.stack([table[usable].argmax(0), table[usable].argmin(0)], 1).ravel()
        return [self.member(k) for k in list(dict.fromkeys(usable[ends]))[:8]]

    def check(self, method: Method) -> None:
        """Raises only for a mistake that keeps even the most different members from starting."""
        checks = [job.opened(method.scheme)[1] for job in self.extremes]
        self.extremes[0].require_a_start(stacked(checks), method)

    def program(self, method: Method) -> Finished:
        model, scheme, save, (start, starts) = self.model, method.scheme, self.save, self._starts
        self.require_room(scheme, self.count)
        fixed, varying = yields_tracers(self) or not on_cpu(), list(self.rows)
        plan = planned(model, method, self.params, self.times, reversible=fixed, varying=varying)
        one = start or jax.tree.map(lambda leaf: leaf[0], starts)
        size = state_size(first_shapes(model, scheme, (self.params, one))[0])
        # A stochastic step is many small kernels, each of which reads only a part of the state.
        size = size // 6 if is_stochastic(scheme) else size
        simulation = Simulation.of(model, scheme, save, self.params, one)
        if isinstance(plan, Control) and on_cpu():  # The members of a block wait for each other.
            size = 2**20 if members_take_turns(simulation, self.params, one) else 64 * size
        found = map_members(
            _Member(simulation),
            (self.drawing or self.params, plan, start, self.key),
            (self.rows, np.arange(self.count, dtype=np.uint32), starts),
            size=size,
            progress=self.progress,
            checkpoint=self.checkpoint,
        )
        return Finished(method, *found)


def best_sweep(members: Members, request: Request, given: Params) -> Finished:
    """The run of known members that meets the tolerance, after a warning if any misses it."""
    alone: set[int] = set()
    # The members have a bar of their own. This one shows only if a single run takes long.
    solo_bar = lambda: progress_bar(100, "%", None if members.progress else members.progress)

    def finer(method: Method, sweep: Finished) -> Method | None:
        """The method that the worst member needs. A few hopeless ones do not hold up the rest."""
        errors = sweep.errors
        for k in np.argsort(-errors, kind="stable"):
            if errors[k] <= request.rtol or len(alone) > 5:
                break
            if k not in alone:
                alone.add(k)
                with contextlib.suppress(ModelError, SolverError), solo_bar() as bar:
                    job = dataclasses.replace(members.member(k), bar=bar)
                    run = best_run(job, request, method.scheme)
                    found = run.method._replace(capacity=method.capacity)
                    if run.solution.ok and found != method:
                        return found
        return None

    with solo_bar() as bar:
        first = _first_method(dataclasses.replace(members, bar=bar), request)
    sweep = refine(members.program, first, finer, request.rtol)
    if not sweep.causes or not np.any(ok := sweep.solution.ok):
        return sweep
    errors = np.where(ok, sweep.errors, -1)
    job = members.member(worst := int(np.argmax(errors)))
    more, message = initial_error(job, job.opened(sweep.method.scheme)[1])[0], None
    if max(more, errors[worst]) > request.rtol or may_round(job, sweep, sweep.solution._totals):
        own = jax.tree.map(lambda row: np.asarray(row)[worst], members.rows)
        paths = parameters_of_kind(job.params, Path)
        more, message = judged(job, job.run(sweep.method), replaced(updated(given, own), paths))
    if message:
        missing = int(np.sum(errors > request.rtol)) or members.count
        warn(f"{missing} of {members.count} members miss the tolerance. Member {worst}: {message}")
    return with_error(sweep, more)


def _first_method(members: Members, request: Request) -> Method:
    if request.whole:
        members.check(request.whole)
        return request.whole
    jobs = members.extremes
    _ = jobs[0].initial_totals  # It raises for a density that has none.
    scheme: Scheme = request.scheme or default_schemes(jobs[0])[0]
    if not (request.scheme or request.dt) and members.count * work_of(members.model, scheme) < 4e5:
        scheme = generous(members.model, scheme)
    members.check(Method(scheme))
    if is_stochastic(scheme):  # Random runs cannot be compared, so all take the shortest step.
        methods = [stochastic_method(job, scheme, request.rtol) for job in jobs]
        scheme = max((each.scheme for each in methods), key=lambda each: each != scheme)
        return Method(scheme, min(each.dt or np.inf for each in methods))
    events = max(len(job.knots) for job in jobs)
    return request.with_room(request.method(scheme, is_final=False), 16 * events)
