"""Uncertainty of what is computed from the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, unknown_name
from spmjax._inference.parameters.transforms import SplineCoding
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.wald import normal_quantile
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import call
from spmjax._language.flows import Rate
from spmjax._language.parameters import Params, as_arrays, flatten, updated
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import evenly, table

if TYPE_CHECKING:
    from spmjax._inference.result.fit import Fit

_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Band(Report):
    """An estimated rate with pointwise confidence limits.

    Attributes:
        x: Where it is given.
        estimate: The rate there.
        lower: The lower limit; infinite where the data leave the rate free.
        upper: The upper limit, likewise.
        level: The confidence level.
    """

    x: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float

    def __repr__(self) -> str:
        shown = evenly(len(self.x), 9)
        rows = ((f"{self.x[k]:.4g}", self.estimate[k], self.lower[k], self.upper[k]) for k in shown)
        titles = "x", "estimate", f"{self.level:.0%} from", "to"
        return "\n".join([f"Band at {len(self.x)} points", *table(titles, rows, 4)])

    def _contents(self) -> Contents:
        contents = Contents(("x",), level=self.level).coordinates(("x",), x=self.x)
        return contents.variables(
            ("x",), estimate=self.estimate, lower=self.lower, upper=self.upper
        )


def central(draws: np.ndarray, level: float) -> tuple[Any, Any]:
    """The limits of the central share `level` of `draws`, along their first axis."""
    normal_quantile(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


def rates_at(problem: Problem, rate: Rate, x: Any, us: np.ndarray, experiment: str | None) -> Any:
    """`rate` along `x` for each row of coordinates."""
    if np.ndim(x) != 1:
        raise ValueError("x must be a list of numbers. Fix any other axis inside the rate.")
    if experiment is not None and experiment not in problem.experiments:
        raise ValueError(unknown_name("experiment", experiment, problem.experiments))
    if isinstance(rate, str) and not isinstance(problem.unknowns.block(rate)[0], SplineCoding):
        raise ValueError(f"{rate!r} is not a function. Ask for its interval, or pass f(x, c).")

    def along(u: Any) -> Any:
        params, points = as_arrays(problem.params(u)), jnp.asarray(x, float)
        if isinstance(rate, str):
            return flatten(params)[rate](points)
        c = Context(updated(params, params.get(experiment or "", {})))
        return call(rate, (points,), c, "rate of the band") + jnp.zeros_like(points)

    try:
        return np.asarray(jax.jit(jax.vmap(along))(us), float)
    except NotConstant:
        raise ModelError(
            "A band's rate may read c.p, but not the time, the environment or an integral. "
            "Write it with the values of those that you want."
        ) from None


def curvature_band(fit: Fit, rate: Rate, x: Any, level: float, experiment: str | None) -> Band:
    """Quantiles over the normal approximation, which unlike a linearisation respect thresholds."""
    u, curvature, nudge = fit._point.u, fit._curvature, 0.01
    draws, flat = curvature.draws(np.random.default_rng(0), _DRAWS), curvature.flat().T
    flat = nudge * flat / np.abs(flat).max(1, keepdims=True)
    rates = rates_at(fit._problem, rate, x, np.vstack([u, draws, u + flat, u - flat]), experiment)
    best, drawn, ahead, behind = np.split(rates, np.cumsum([1, len(draws), len(flat)]))
    low, high = central(drawn, level)
    free = np.any(np.abs(ahead - behind) > 0.1 * nudge * np.maximum(abs(best), high - low), axis=0)
    low, high = np.where(free, -np.inf, low), np.where(free, np.inf, high)
    return Band(np.asarray(x, float), best[0], low, high, level)


def derived_interval(fit: Fit, function: Callable[[Params], Any], level: float) -> tuple[Any, Any]:
    """By the delta method. Differences stand in for derivatives, so any function will do."""
    problem, u, z = fit._problem, fit._point.u, normal_quantile(level)
    at = lambda u: np.asarray(function(problem.params(u)), float)
    value, variance = at(u), np.zeros(())
    if not fit.converged:
        return value * np.nan, value * np.nan
    stride = problem.unknowns.each("stride", u)
    for axis in fit._curvature.root.T:
        share = min(0.02 / np.abs(axis / stride).max(), 1)
        variance = variance + ((at(u + share * axis) - at(u - share * axis)) / (2 * share)) ** 2
    return value - z * np.sqrt(variance), value + z * np.sqrt(variance)
