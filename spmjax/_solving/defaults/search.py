"""The order in which schemes and grids are tried, until one meets the tolerance.

Each scheme is refined while that is cheap, after other spacings have been tried where refining
alone would be slow. A front that no grid resolves may yet be kept sharp by steps of one whole cell.
Only then is the best of them refined at length.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from spmjax._results.status import CURABLE, Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.environment import ImplicitEnvironment, for_populations
from spmjax._schemes.resolution import cells_of, pairs_of, work_of
from spmjax._solving.defaults.spacing import respaced
from spmjax._solving.defaults.truncation import widened
from spmjax._solving.defaults.whole_cells import whole_cell_steps
from spmjax._solving.job import Finished, Job
from spmjax._solving.limits import MOST_DEFAULT_STEPS, MOST_WORK, require_an_end
from spmjax._solving.plans import Method

# A run of this much work, in steps of one cell, takes about as long as compiling one.
_CHEAP = 1e8
# Past this many steps, another scheme gets its turn first.
USUAL_STEPS = 2**18


class Attempt(NamedTuple):
    """A run, with the part of its error that can be chosen.

    Attributes:
        run: None if the scheme refused the model at the start.
        error: NaN if the run failed.
    """

    method: Method
    run: Finished | None
    error: float

    @property
    def status(self) -> int:
        return Status.GROWTH if self.run is None else int(self.run.solution.status)

    @property
    def steps(self) -> float:
        return float(self.run.diagnosis.steps) if self.run and self.run.diagnosis else 0.0

    @property
    def longest_step(self) -> float:
        return float(self.run.diagnosis.extremes[1]) if self.run and self.run.diagnosis else 0.0

    @property
    def rank(self) -> float:
        return math.inf if math.isnan(self.error) else self.error


# It yields each method to try, is sent how that went, and returns its best attempt.
Search = Generator[Method, Attempt, Attempt]


def searched(job: Job, first: Method, others: Sequence[Scheme] | None) -> Search:
    """From `first` on. Unless `others` is None, the scheme and its grid are free."""
    rivals: list[Attempt] = []
    for scheme in first.scheme, *(others or ()):
        best = yield from _stable(job, first._replace(scheme=scheme))
        if (
            best.run
            and not best.run.solution.ok
            and not best.status & (CURABLE | Status.STEPS | Status.GROWTH)
        ):
            return best  # No other scheme would mend it.
        if (
            best.run
            and best.status & Status.STEPS
            and isinstance(scheme, Cohort)
            and all(p.axes for p in job.model.populations.values())
        ):
            # Only a compartment that empties very fast takes fewer steps on a grid.
            require_an_end(job.times, best.longest_step)
        if others is not None:
            even = best
            best = yield from _respaced(job, (yield from _wide_enough(job, best)))
            best = yield from _refined(job, best, _CHEAP)
        rivals.append(best)
    if others is not None and first.dt is None and even.run and even.run.solution.ok:
        method = whole_cell_steps(job, even.run)
        if (
            method
            and method.dt
            and np.ptp(job.times) / method.dt * work_of(job.model, method.scheme) < _CHEAP
        ):
            rivals.append((yield from _refined(job, (yield method), _CHEAP)))
    best = min(rivals, key=lambda each: each.rank)
    if best.status & Status.STEPS and first.max_steps == USUAL_STEPS:
        best = yield best.method._replace(max_steps=MOST_DEFAULT_STEPS)
    if others is None:
        return best
    # A second-order run needs work in proportion to its error. Above a half that says little.
    rivals = [best] if best.method.max_steps != first.max_steps else rivals
    for rival in sorted(rivals, key=lambda each: (each.rank > 0.5, each.rank * each.steps)):
        yield from _refined(job, rival, MOST_WORK)
    return best


def _stable(job: Job, method: Method) -> Search:
    """The run, with the environment stepped implicitly if it fails otherwise."""
    found = yield method
    # A step past zero may show only as the root or logarithm of a negative number.
    suspect = found.run is None or found.status & (Status.STIFF | Status.NON_FINITE)
    if suspect and job.model.environment and not isinstance(method.scheme, ImplicitEnvironment):
        other = yield method._replace(scheme=ImplicitEnvironment(method.scheme))
        return min(found, other, key=lambda each: each.rank)
    return found


def _wide_enough(job: Job, best: Attempt) -> Search:
    """Widens the grid of an unbounded axis until the individuals stay within it."""
    for _ in range(12):
        if not (best.run and best.run.errors and best.run.errors.open_end > best.method.rtol / 3):
            break
        best = yield _with_grid(best.method, widened(job.model, best.method.scheme))
    return best


def _respaced(job: Job, best: Attempt) -> Search:
    """The best of the grids that have as many cells, placed where they are needed."""
    tried = {for_populations(best.method.scheme)}
    while best.run and len(tried) < 6:
        if _doublings(best) < 3 and _is_affordable(job, best, _doublings(best), _CHEAP):
            break
        scheme = next((each for each in respaced(best.run) if each not in tried), None)
        if scheme is None:
            break
        tried.add(scheme)
        other = yield _with_grid(best.method, scheme)
        # While both are far off, the estimates say little, and the closer fit is the better.
        is_closer = 0.1 < best.rank <= other.rank < math.inf and (
            best.rank > 0.5 or other.steps < 4 * best.steps
        )
        # The work still to come is in proportion to the error and to the steps.
        if is_closer or other.rank * max(min(other.steps / (best.steps or 1), 4), 1) < best.rank:
            best = other
    return best


def _refined(job: Job, best: Attempt, budget: float) -> Search:
    """Doubles the grid while that is within `budget`, and may lead to the tolerance."""
    order = 2.0
    while best.run and best.run.shapes and best.rank < math.inf:
        # A chaotic run is not worth a finer grid. Merging cohorts does leave a little noise.
        if best.run.diagnosis and best.run.diagnosis.step > max(
            20 * best.method.rtol, best.rank / 2
        ):
            break
        needed = _doublings(best, order)
        if (
            budget > _CHEAP
            and best.rank < 0.5
            and not _is_affordable(job, best, needed - 1, budget)
        ):
            break
        # Every grid is compiled apart, so those that would not be fine enough are skipped.
        counts = [k for k in range(1, min(needed, 3) + 1) if _is_affordable(job, best, k, budget)]
        if not counts:
            break
        finer = yield _doubled(best, counts[-1])
        if finer.rank == math.inf:
            break
        order = float(np.clip(math.log2(best.rank / finer.rank) / counts[-1], 0.5, 2))
        best = finer
    return best


def _doublings(best: Attempt, order: float = 2) -> int:
    """How many are likely to be enough."""
    return max(math.ceil(math.log2(min(1.1 * best.rank / best.method.rtol, 1e9)) / order), 1)


def _doubled(best: Attempt, times: int) -> Method:
    method = best.method
    for _ in range(times):
        dt = method.dt / 2 if method.whole_cells and method.dt else method.dt
        method = method._replace(scheme=method.scheme.refined(), dt=dt)
    return method


def _is_affordable(job: Job, best: Attempt, doublings: int, budget: float) -> bool:
    """Whether so fine a run is within `budget`, if its steps shrink with its cells."""
    if best.rank == math.inf or doublings > 8:
        return False
    scheme, steps = _doubled(best, doublings).scheme, max(best.steps, len(job.times))
    steps *= 2**doublings if best.method.adapts or best.method.whole_cells else 1
    fits = cells_of(job.model, scheme) <= 300_000 and pairs_of(job.model, scheme) <= 2e7
    return fits and steps <= USUAL_STEPS and steps * work_of(job.model, scheme) <= budget


def _with_grid(method: Method, grid: Scheme) -> Method:
    is_implicit = isinstance(method.scheme, ImplicitEnvironment)
    return method._replace(scheme=ImplicitEnvironment(grid) if is_implicit else grid)
