"""Uncertainty of what is computed from the parameters."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spmjax._errors import ModelError, unknown_name
from spmjax._inference.parameters.transforms import SplineTransform
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.wald import Wald, normal_quantile
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import call
from spmjax._language.parameters import Params, as_arrays, updated
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Array
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import evenly, table

# The lower and upper confidence limit, each in the shape of the estimate.
Limits = tuple[float | Array, float | Array]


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


def central(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The limits of the central share `level` of `draws`, along their first axis."""
    normal_quantile(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


def rates_at(
    problem: Problem, rate: Rate | str, x: ArrayLike, us: np.ndarray, experiment: str | None
) -> np.ndarray:
    """`rate` along `x` for each row of coordinates."""
    if np.ndim(x) != 1:
        raise ValueError("x must be a list of numbers. Fix any other axis inside the rate.")
    if experiment is not None and experiment not in problem.experiments:
        raise ValueError(unknown_name("experiment", experiment, problem.experiments))
    if isinstance(rate, str) and any(each.every for each in problem.random.values()):
        rate = _along_path(problem, rate, experiment)
    if isinstance(rate, str):
        transform, where = problem.unknowns.block(rate)
        if not isinstance(transform, SplineTransform):
            raise ValueError(f"{rate!r} is not a function. Ask for its interval, or pass f(x, c).")
        spline = transform

    def along(u: jax.Array) -> jax.Array:
        params, points = as_arrays(problem.params(u)), jnp.asarray(x, float)
        if isinstance(rate, str):
            return spline.value(u[where])(points)
        c = Context(updated(params, params.get(experiment or "", {})))
        return call(rate, (points,), c, "rate of the band") + jnp.zeros_like(points)

    try:
        return np.asarray(jax.jit(jax.vmap(along))(us), float)
    except NotConstant:
        raise ModelError(
            "A band's rate may read c.p, but not the time, the environment or an integral. "
            "Write it with the values of those that you want."
        ) from None


def _along_path(problem: Problem, name: str, experiment: str | None) -> Rate | str:
    """The rate that reads a `Fluctuating`; any other name stays as it is."""
    if any(f"{prefix}{name}.values" in problem.paths for prefix in ("", f"{experiment}.")):
        return lambda t, c: functools.reduce(operator.getitem, name.split("."), c.p)(t)
    if name in problem.random and problem.random[name].every:
        raise ValueError(f"Each experiment has its own values of {name!r}. Pass experiment=.")
    return name


def widened_limits(
    wald: Wald,
    z: np.ndarray,
    rates: np.ndarray,
    errors: Callable[[np.ndarray], np.ndarray],
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Percentile limits of rates, moved outwards as far as `wald` widens its own intervals.

    Args:
        wald: The fit's sampling distribution.
        z: Draws of its whitened coordinates.
        rates: A row at the estimate, and then one for each draw.
        errors: The standard errors that such draws give to contrasts.
        level: The confidence level.
    """
    best, (low, high) = rates[0], central(rates[1:], level)
    if not wald.widened or not np.isfinite(z).all():
        return low, high
    # Each rate is regressed on z, and widened as that linear combination would be.
    centred = np.nan_to_num(rates[1:] - rates[1:].mean(0), posinf=0, neginf=0)
    contrasts = np.linalg.lstsq(z - z.mean(0), centred, rcond=1e-9)[0].T
    half, now = wald.half_widths(contrasts, level), normal_quantile(level) * errors(contrasts)
    factor = np.divide(half, now, out=np.ones_like(half), where=now > 0)
    with np.errstate(all="ignore"):
        geometric = best * (low / best) ** factor  # This keeps a positive limit positive.
    low = np.where((low > 0) & (best > 0), geometric, best + factor * (low - best))
    return low, best + factor * (high - best)


def wald_band(
    wald: Wald, rate: Rate | str, x: ArrayLike, level: float, experiment: str | None
) -> Band:
    """Quantiles over the normal approximation, which unlike a linearisation respect thresholds."""
    u, flat, nudge = wald.best.u, wald.root.T[~wald.determined], 0.01
    z, draws = wald.draws(np.random.default_rng(0), 4000)
    flat = nudge * flat / np.abs(flat).max(1, keepdims=True)
    rates = rates_at(wald.problem, rate, x, np.vstack([u, draws, u + flat, u - flat]), experiment)
    rates, ahead, behind = np.split(rates, np.cumsum([1 + len(draws), len(flat)]))
    # The rate is free where it moves along a direction that the data say nothing about.
    size = np.maximum(abs(rates[0]), np.ptp(central(rates[1:], level), axis=0))
    free = np.any(np.abs(ahead - behind) > 0.1 * nudge * size, axis=0)
    errors = lambda contrasts: np.linalg.norm(contrasts @ wald.widening, axis=1)
    low, high = np.where(free, [[-np.inf], [np.inf]], widened_limits(wald, z, rates, errors, level))
    return Band(np.asarray(x, float), rates[0], low, high, level)


def derived_interval(
    wald: Wald, function: Callable[[Params], ArrayLike], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method. Differences stand in for derivatives, so any function will do."""
    at = lambda u: np.asarray(function(wald.problem.params(u)), float)
    value, slopes = at(wald.best.u), slopes_along(wald.directions, at, wald.best.u, wald.best.scale)
    half = wald.half_widths(slopes.reshape(len(slopes), -1).T, level).reshape(value.shape)
    return value - half, value + half


def slopes_along(
    directions: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """The derivative along each row, by central differences over at most that row's length."""
    # Within 2% of each element's scale, a smooth function is close to a parabola.
    shares = 0.02 / np.abs(directions / scale).max(axis=1, initial=0.02)
    change = lambda step: function(centre + step) - function(centre - step)
    return np.array([change(s * row) / (2 * s) for s, row in zip(shares, directions, strict=True)])
