"""The order in which schemes and grids are tried, until one meets the tolerance.

Each scheme is refined while that is cheap, after other spacings have been tried where refining
alone would be slow. A front that no grid resolves may yet be kept sharp by steps of one whole cell.
Only then is the best of them refined at length.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from spmjax._results.status import CURABLE, Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.environment import ImplicitEnvironment, for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.resolution import cells_of, pairs_of, work_of
from spmjax._solving.defaults.spacing import respaced
from spmjax._solving.defaults.truncation import widened
from spmjax._solving.defaults.whole_cells import whole_cell_steps
from spmjax._solving.job import Finished, Job
from spmjax._solving.limits import MOST_DEFAULT_STEPS, MOST_WORK, require_an_end
from spmjax._solving.plans import Method

# A run of this much work, in steps of one cell, takes about as long as compiling one.
_CHEAP = 1e8
# Another scheme may take this much before it is given up.
_TRIAL = 4 * _CHEAP
# Past this many steps, another scheme gets its turn first.
USUAL_STEPS = 2**18


T = TypeVar("T")
# It yields each method to try, and is sent the run; None if the scheme refused the model.
Search = Generator[Method, Finished | None, T]


def searched(job: Job, first: Method, others: Sequence[Scheme]) -> Search[None]:
    """From `first` on. If the grid is free, the `others` have their turn too."""
    rivals, even = list[Finished](), None
    for scheme in first.scheme, *others:
        if not (best := (even := (yield from _stable(job, first._replace(scheme=scheme), rivals)))):
            continue
        if not best.solution.ok and not _has(best, CURABLE | Status.STEPS | Status.GROWTH):
            return  # No other scheme would mend it.
        # Only a compartment that empties very fast takes fewer steps on a grid.
        if isinstance(scheme, Cohort) and all(p.continuous for p in job.model.populations.values()):
            require_an_end_of(job, best)
        if _has(best, Status.STEPS) and any(each.solution.ok for each in rivals):
            continue
        if first.grid_is_free:
            best = yield from _respaced(job, (yield from _wide_enough(job, best)))
            # An even grid seldom does better over many decades, so it is not worth waiting for.
            best = yield from _refined(job, best, _TRIAL if _is_implicit(best.method) else _CHEAP)
        rivals.append(best)
    if first.grid_is_free and first.dt is None and even and even.solution.ok:
        method = whole_cell_steps(job, even)
        steps = np.ptp(job.times) / method.dt if method and method.dt else math.inf
        if (
            method
            and steps * work_of(job.model, method.scheme) < _CHEAP
            and (run := (yield method))
        ):
            rivals.append((yield from _refined(job, run, _CHEAP)))
    best = min(rivals, key=_error, default=None)
    if best and _has(best, Status.STEPS) and first.max_steps == USUAL_STEPS:
        rivals = [(yield best.method._replace(max_steps=MOST_DEFAULT_STEPS)) or best]
    # A second-order run needs work in proportion to its error. Above a half that says little.
    work = lambda run: (_error(run) > 0.5, _error(run) * run.steps)
    for rival in sorted(rivals, key=work) if first.grid_is_free else ():
        yield from _refined(job, rival, MOST_WORK)


def require_an_end_of(job: Job, run: Finished) -> None:
    """Raises if `run` ran out of steps, and no number within reason would do."""
    if run.diagnosis and _has(run, Status.STEPS):
        require_an_end(job.times, float(run.diagnosis.extremes[1]))


def _error(run: Finished | None) -> float:
    return float(run.errors) if run else math.inf


def _has(run: Finished, bits: int) -> bool:
    return bool(int(run.solution.status) & bits)


def _beside(job: Job, method: Method, rivals: Sequence[Finished]) -> Search[Finished | None]:
    """The run. If a rival has an answer already, it is given up once it proves costly."""
    if not (method.max_steps and any(each.solution.ok for each in rivals)):
        return (yield method)
    most = max(int(_TRIAL / work_of(job.model, method.scheme)), 4096)
    found = yield method._replace(max_steps=min(method.max_steps, most))
    return found and found._replace(method=method)


def _is_implicit(method: Method) -> bool:
    return getattr(for_populations(method.scheme), "implicit", False)


def _stable(job: Job, method: Method, rivals: Sequence[Finished]) -> Search[Finished | None]:
    """The run, with transport or the environment stepped implicitly if it fails otherwise."""
    found, grid = (yield from _beside(job, method, rivals)), method.scheme
    is_endless = method.grid_is_free and found and _has(found, Status.STEPS)
    was_implicit = any(_is_implicit(each.method) and each.solution.ok for each in rivals)
    if is_endless and isinstance(grid, FiniteVolume) and not (grid.implicit or was_implicit):
        unlimited = method._replace(scheme=replace(grid, implicit=True))
        if unlimited.scheme.handles(job.model) and _error(other := (yield unlimited)) < math.inf:
            return other
    # A step past zero may show only as the root or logarithm of a negative number.
    suspect = found is None or _has(found, Status.STIFF | Status.NON_FINITE)
    if suspect and job.model.environment and not isinstance(method.scheme, ImplicitEnvironment):
        other = yield method._replace(scheme=ImplicitEnvironment(method.scheme))
        return min(found, other, key=_error)
    return found


def _wide_enough(job: Job, best: Finished) -> Search[Finished]:
    """Widens the grid of an unbounded axis until the individuals stay within it."""
    for _ in range(12):
        if not (best.diagnosis and best.diagnosis.open_end > best.method.rtol / 3):
            break
        best = (yield _with_grid(best.method, widened(job.model, best.method.scheme))) or best
    return best


def _respaced(job: Job, best: Finished) -> Search[Finished]:
    """The best of the grids whose cells are placed where they are needed.

    That gains about a digit. If more is lacking and runs are short, they get more cells at once.
    """
    tried = {for_populations(best.method.scheme)}
    for _ in range(5):
        if _doublings(best) < 3 and _is_affordable(job, best, _doublings(best), _CHEAP):
            break
        scheme = next((each for each in respaced(best) if each not in tried), None)
        if scheme is None:
            break
        tried.add(scheme)
        lacking = _doublings(best, gain=10) if 10 * best.method.rtol < _error(best) < 0.5 else 0
        count = sum(_is_affordable(job, best, k, _CHEAP / 4) for k in (1, 2) if k <= lacking)
        method = _doubled(_with_grid(best.method, scheme), count)
        if not (other := (yield from _beside(job, method, [best]))):
            continue
        # The two spacings are compared as if they had as many cells.
        old, new = _error(best), _error(other) * 4**count
        steps = other.steps / (best.steps or 1) / 2**count
        # While both are far off, the estimates say little, and the closer fit is the better.
        is_closer = 0.1 < old <= new < math.inf and (old > 0.5 or steps < 4)
        # The work still to come is in proportion to the error and to the steps.
        if is_closer or new * np.clip(steps, 1, 4) < old:
            best = other
    return best


def _refined(job: Job, best: Finished, budget: float) -> Search[Finished]:
    """Doubles the grid while that is within `budget`, and may lead to the tolerance."""
    order = 2.0
    while best.shapes and best.diagnosis and (error := _error(best)) < math.inf:
        # A chaotic run is not worth a finer grid. Merging cohorts does leave a little noise.
        if best.diagnosis.step > max(20 * best.method.rtol, error / 2):
            break
        needed = _doublings(best, order)
        if budget > _TRIAL and error < 0.5 and not _is_affordable(job, best, needed - 1, budget):
            break
        # Every grid is compiled apart, so those that would not be fine enough are skipped.
        counts = [k for k in range(1, min(needed, 3) + 1) if _is_affordable(job, best, k, budget)]
        if not counts:
            break
        finer = yield _doubled(best.method, counts[-1])
        if not finer or _error(finer) == math.inf:
            break
        order = float(np.clip(math.log2(error / _error(finer)) / counts[-1], 0.5, 2))
        best = finer
    return best


def _doublings(best: Finished, order: float = 2, gain: float = 1) -> int:
    """How many are likely to be enough, once the error has fallen by a `gain`."""
    excess = min(1.1 * _error(best) / gain / best.method.rtol, 1e9)
    return max(math.ceil(math.log2(excess) / order), 1)


def _doubled(method: Method, times: int) -> Method:
    for _ in range(times):
        dt = method.dt / 2 if method.whole_cells and method.dt else method.dt
        method = method._replace(scheme=method.scheme.refined(), dt=dt)
    return method


def _is_affordable(job: Job, best: Finished, doublings: int, budget: float) -> bool:
    """Whether so fine a run is within `budget`. Explicit steps shrink with their cells."""
    if _error(best) == math.inf or doublings > 8:
        return False
    scheme, steps = _doubled(best.method, doublings).scheme, max(best.steps, len(job.times))
    shrink = (best.method.adapts and not _is_implicit(best.method)) or best.method.whole_cells
    steps *= 2**doublings if shrink else 1
    fits = cells_of(job.model, scheme) <= 300_000 and pairs_of(job.model, scheme) <= 2e7
    return fits and steps <= USUAL_STEPS and steps * work_of(job.model, scheme) <= budget


def _with_grid(method: Method, grid: Scheme) -> Method:
    is_implicit = isinstance(method.scheme, ImplicitEnvironment)
    return method._replace(scheme=ImplicitEnvironment(grid) if is_implicit else grid)
