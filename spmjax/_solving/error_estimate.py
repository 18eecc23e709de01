"""How far a solution is from converged, judged by refining it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.solution import Solution
from spmjax._results.text import table
from spmjax._schemes.base import Scheme
from spmjax._solving.schedule import checked_times, steps_between
from spmjax._solving.solve import solve

_BINS = 20
# An observed order below this is taken as this, so that rounding noise gives a finite estimate.
_LOWEST_ORDER = 0.5


@dataclass(frozen=True, repr=False)
class ErrorEstimate(Report):
    """What `error_estimate` returns.

    Attributes:
        errors: For each total, histogram, integral and environment variable, its estimated
            largest error over time, relative to its greatest size.
        orders: The order at which each was seen to converge; NaN where nothing changed.
        solution: The solution that the errors refer to.
        finest: The most accurate of the three solutions.
    """

    errors: dict[str, float]
    orders: dict[str, float]
    solution: Solution
    finest: Solution

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return max(self.errors.values())

    def __repr__(self) -> str:
        heading = f"Relative error of {self.solution.scheme!r}, dt = {self.solution.dt:.4g}"
        rows = ((name, error, self.orders[name]) for name, error in self.errors.items())
        return "\n".join([heading, *table(("", "error", "order"), rows, 2)])

    def _contents(self) -> Contents:
        rows, errors, orders = ("quantity",), list(self.errors.values()), list(self.orders.values())
        contents = Contents(rows).coordinates(rows, quantity=list(self.errors))
        return contents.variables(rows, error=errors, order=orders)


def error_estimate(
    model: Model,
    params: Params,
    ts: ArrayLike | Sequence[float],
    scheme: Scheme | None = None,
    dt: float | None = None,
) -> ErrorEstimate:
    """Estimates the error of `solve` with these arguments, by halving grid and step twice.

    The estimate uses the order that the three runs show, and at most the scheme's own. It speaks
    of values: a gradient can be further off.
    """
    runs = [solve(model, params, ts, scheme, dt).check()]
    step = min(
        float(runs[0].dt),
        steps_between(checked_times(ts), float(runs[0].dt))[1].max(initial=np.inf),
    )
    for halving in 2, 4:
        runs.append(solve(model, params, ts, runs[-1].scheme.refined(), step / halving))
    errors, orders = {}, {}
    for name, series in _quantities([run if run.ok else run.check() for run in runs]).items():
        coarse, middle, fine = (np.reshape(values, (len(runs[0].ts), -1)) for values in series)
        norm = lambda values: float(np.abs(values).sum(1).max())
        first, second, size = norm(coarse - middle), norm(middle - fine), norm(fine) or 1.0
        settled = min(first, second) <= 100 * np.finfo(fine.dtype).eps * size
        orders[name] = np.nan if settled else float(np.log2(first / second))
        order = np.clip(np.nan_to_num(orders[name], nan=1), _LOWEST_ORDER, runs[0].scheme.order)
        errors[name] = float(norm(coarse - fine) + second / (2**order - 1)) / size
    return ErrorEstimate(errors, orders, runs[0], runs[-1])


def _quantities(runs: list[Solution]) -> dict[str, list[ArrayLike]]:
    finest, found = runs[-1], dict[str, list[ArrayLike]]()
    for name, population in finest.model.populations.items():
        found[f"total {name}"] = [run.total(name) for run in runs]
        for axis in population.continuous:
            mean, spread = finest.mean(name, axis), finest.std(name, axis)
            low, high = np.fmin.reduce(mean - 3 * spread), np.fmax.reduce(mean + 3 * spread)
            if low < high:
                edges = np.r_[-np.inf, np.linspace(low, high, _BINS - 1), np.inf]
                found[f"histogram of {name} by {axis}"] = [
                    r.counts(name, edges, axis) for r in runs
                ]
    found |= {f"env {name}": [run.env[name] for run in runs] for name in finest.env}
    return found | {f"integral {n}": [run.integrals[n] for run in runs] for n in finest.integrals}
