"""Searches a problem with random effects for the optimum of its marginal likelihood.

Laplace's approximation adds half the log-determinant of the effects' curvature to the objective.
Without it a search would favour parameters under which small effects have large consequences, such
as weak density dependence, however long the series. Its slope comes from differences of Jacobians,
and is held during each round of ordinary searching. Between rounds the variances are chosen.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from spmjax._inference.batching import Task, together
from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, evaluate
from spmjax._inference.laplace import Laplace
from spmjax._inference.optimise.trust_region import UNSOLVABLE, SearchResult, descend

_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Tilt:
    """A surrogate: the objective plus a parabola around `origin`, with some unknowns held."""

    origin: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, at: Evaluation, slope: np.ndarray, bend: np.ndarray | float = 0) -> Tilt:
        """It bends enough that the slope alone moves no coordinate by more than its scale."""
        return cls(at.u, slope, np.maximum(bend, np.abs(slope) / at.scale), at.noises)

    def __call__(self, current: Evaluation) -> Evaluation:
        if not current.ok:
            return current
        view, moved, free = copy.copy(current), current.u - self.origin, ~self.held
        view.value += moved @ (self.slope + self.bend * moved / 2)
        view.gradient = free * (current.gradient + self.slope + self.bend * moved)
        view.curvature = np.outer(free, free) * current.curvature + np.diag(self.bend)
        return view


def descend_marginal(current: Evaluation, steps: int, *, rough: bool) -> Task[SearchResult]:
    """A `rough` search holds the variances, and stops within about half a standard error."""
    if not current.ok:
        return SearchResult(current, 0, UNSOLVABLE, current.u)
    taken, caution = 0, 1.0
    for turn in range(_ROUNDS):
        # A solver's roughness may keep the last digits from settling, so later rounds ask less.
        tolerance = 0.1 if rough else min(1e-4 * 2 ** max(turn - 8, 0), 0.02)
        tolerance *= current.problem.unit_count
        tilt = yield from _tilt(current)
        found = yield from descend(
            current, steps, surrogate=replace(tilt, bend=caution * tilt.bend)
        )
        taken, best = taken + found.steps, replace(found.evaluation)
        if found.failure:
            return found._replace(evaluation=best, steps=taken)
        gain = current.value - found.evaluation.value
        if best.marginal > current.marginal + current.problem.unit_count and caution < 100:
            caution *= 4  # The slope did not hold that far.
            continue
        current = best
        if not rough and (laplace := Laplace(best)).components:
            chosen = laplace.best(widely=turn == 0)
            gain += laplace.cost(laplace.estimate) - laplace.cost(chosen)
            if gain >= tolerance:
                problem, u = laplace.applied(chosen)
                current = replace(best, problem=problem)
                if best.noises.any():
                    current = yield from evaluate(problem, u, best.dt)
        if gain < tolerance:
            return SearchResult(best, taken)
    failure = None if rough else "the variances of the random effects did not settle"
    return SearchResult(best, taken, failure)


def _tilt(at: Evaluation) -> Task[Tilt]:
    """The log-determinant's derivatives in each fixed unknown, while the effects follow it."""
    effects, size = at.problem.effect_columns, len(at.u)
    fixed = np.setdiff1d(np.flatnonzero(~at.noises), effects)
    moves = np.eye(size)[fixed]
    among, across = (at.curvature[np.ix_(effects, each)] for each in (effects, fixed))
    moves[:, effects] = -np.linalg.solve(among, across).T
    lengths = np.fmin(Curvature(at).errors[fixed] / 4, 0.02 / np.abs(moves / at.scale).max(1))
    points = [
        at.u + side * h * row for h, row in zip(lengths, moves, strict=True) for side in (-1, 1)
    ]
    found = yield from together(evaluate(at.problem, u, at.dt) for u in points)
    heights = [each.log_determinant if each.ok else np.nan for each in found]
    behind, ahead = np.reshape(heights, (-1, 2)).T - at.log_determinant
    # At the edge of what can be solved, one side must do.
    behind, ahead = (
        np.where(np.isnan(behind), -ahead, behind),
        np.where(np.isnan(ahead), -behind, ahead),
    )
    slope, bend = np.zeros((2, size))
    slope[fixed], bend[fixed] = (ahead - behind) / (2 * lengths), (ahead + behind) / lengths**2
    return Tilt.of(at, np.nan_to_num(slope), np.nan_to_num(bend))
