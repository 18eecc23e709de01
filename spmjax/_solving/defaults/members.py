"""Finds one scheme for all the members of an ensemble, each of which reports its own error.

The member that misses the tolerance by most is solved alone, and all then run on its grid.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from spmjax._errors import ModelError, SolverError, warn
from spmjax._language.model import Model
from spmjax._language.parameters import Params, updated
from spmjax._numerics.trees import stacked
from spmjax._results.solution import Solution
from spmjax._results.status import CURABLE, Status
from spmjax._schemes.choice import generous
from spmjax._schemes.environment import is_stochastic
from spmjax._schemes.resolution import work_of
from spmjax._solving.adaptive.program import Diagnosis
from spmjax._solving.defaults.choice import (
    Request,
    best_run,
    default_schemes,
    initial_error,
    initial_totals,
    judged,
    stochastic_method,
)
from spmjax._solving.defaults.precision import may_round, warn_of_rounded_times
from spmjax._solving.initial_checks import check_start, check_step
from spmjax._solving.job import Job
from spmjax._solving.plans import Method
from spmjax._solving.schedule import Times
from spmjax._solving.start import Start

if TYPE_CHECKING:
    from tqdm import tqdm


class Sweep(NamedTuple):
    """A run of all members."""

    method: Method
    solution: Solution
    diagnosis: Diagnosis | None
    request: Request

    @property
    def errors(self) -> np.ndarray:
        """Each member's, of what was left open. Another scheme may mend an infinite one."""
        if self.diagnosis is None or self.method.estimates == "nothing":
            return np.zeros(1)
        solution, found = self.solution, self.diagnosis
        errors = np.asarray(found.step if self.request.scheme else found.grid)
        errors = errors if self.request.dt else np.maximum(errors, found.step)
        status = np.asarray(solution.status)
        started = (np.asarray(found.steps) > 2) | (status & Status.STIFF > 0)
        curable = started & (status & (CURABLE | Status.STEPS) > 0)
        return np.where(
            solution.ok,
            np.nan_to_num(errors, nan=np.inf, posinf=np.inf),
            np.where(curable, np.inf, 0),
        )

    @property
    def error(self) -> float:
        """A failure counts for more than any error, so that the run with fewest is the best."""
        errors = self.errors
        return float(np.minimum(errors, 1e3).max() + 1e3 * np.isinf(errors).sum())


@dataclasses.dataclass
class Members:
    """The members of an ensemble, with known numbers.

    Attributes:
        rows: The parameters that vary.
        starts: The start that all share, and that of each; one or both are None.
    """

    model: Model
    count: int
    bar: tqdm
    request: Request
    params: Params
    rows: Params
    times: Times
    starts: tuple[Start | None, Start | None]
    key: jax.Array | None
    # Those who have been solved alone.
    _alone: set[int] = dataclasses.field(default_factory=set)

    def job(self, member: int) -> Job:
        own, start = jax.tree.map(lambda row: np.asarray(row)[member], (self.rows, self.starts[1]))
        times, start = np.asarray(self.times, float), start or self.starts[0]
        return Job(
            self.model, updated(self.params, own), times, self.bar, "totals", start, self.key
        )

    def extremes(self) -> list[Job]:
        """The members with the least and the greatest value of some parameter."""
        means = [np.reshape(row, (self.count, -1)).mean(1) for row in self.rows.values()]
        table = np.stack(means or [np.zeros(self.count)], 1)
        usable = np.flatnonzero(np.isfinite(table).all(1))
        if not len(usable):
            return [self.job(0)]
        ends = np.stack([table[usable].argmax(0), table[usable].argmin(0)], 1).ravel()
        return [self.job(k) for k in list(dict.fromkeys(usable[ends]))[:8]]

    def first_method(self) -> Method:
        """Raises for a mistake that keeps even the most different members from starting."""
        request, jobs = self.request, self.extremes()
        if request.scheme is None or request.dt is None:
            initial_totals(jobs[0])
        scheme = request.scheme or default_schemes(jobs[0])[0]
        if (
            request.scheme is None
            and request.dt is None
            and self.count * work_of(self.model, scheme) < 4e5
        ):
            scheme = generous(self.model, scheme)
        checks = stacked(job.opened(scheme)[1] for job in jobs)
        check_start(checks)
        if request.scheme is not None and request.dt is not None:
            method = request.method(scheme, is_final=True)
            warn_of_rounded_times(jobs[0].times, request.dt, jobs[0].reads, jobs[0].dtype)
            check_step(checks, method, jobs[0].knots)
            return method
        if is_stochastic(scheme):  # Random runs cannot be compared, so all take the shortest step.
            methods = [stochastic_method(job, scheme, request.rtol) for job in jobs]
            scheme = max((each.scheme for each in methods), key=lambda each: each != scheme)
            return Method(scheme, min(each.dt or np.inf for each in methods))
        events = max(len(job.knots) for job in jobs)
        return request.method(scheme, is_final=False).with_room(16 * events)

    def finer(self, method: Method, sweep: Sweep) -> Method | None:
        """The method that the worst member needs. A few hopeless ones do not hold up the rest."""
        errors = sweep.errors
        for member in np.argsort(-errors, kind="stable"):
            if errors[member] <= self.request.rtol or len(self._alone) > 5:
                break
            if member not in self._alone:
                self._alone.add(member)
                with contextlib.suppress(ModelError, SolverError):
                    run = best_run(self.job(member), self.request, method.scheme)
                    found = run.method._replace(capacity=method.capacity)
                    if run.solution.ok and found != method:
                        return found
        return None

    def judged(self, sweep: Sweep, given: Params) -> float:
        """The error from rounding and from the start, after a warning if any member misses."""
        if sweep.method.estimates == "nothing" or sweep.diagnosis is None:
            return 0.0
        rtol, ok = self.request.rtol, np.asarray(sweep.solution.ok)
        errors = np.where(ok, sweep.errors, 0)
        worst = int(np.argmax(np.where(ok, errors, -1)))
        job = self.job(worst)
        checks = job.opened(sweep.method.scheme)[1]
        steps, sizes = np.max(sweep.diagnosis.steps), sweep.solution._totals
        more, message = initial_error(job, checks)[0], None
        if ok.any() and (max(more, errors[worst]) > rtol or may_round(job, rtol, steps, sizes)):
            own = {name: np.asarray(row)[worst] for name, row in self.rows.items()}
            run = job.run(sweep.method)
            more, message = judged(job, self.request, run, updated(given or self.params, own))
        if message:
            missing = int(np.sum(errors > rtol)) or self.count
            warn(f"{missing} of {self.count} members miss the tolerance. Member {worst}: {message}")
        return more
