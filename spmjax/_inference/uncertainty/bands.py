"""Uncertainty of what is computed from the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import evenly, table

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
    if isinstance(rate, str) and not isinstance(problem.unknowns.block(rate)[0], SplineTransform):
        raise ValueError(f"{rate!r} is not a function. Ask for its interval, or pass f(x, c).")

    def along(u: jax.Array) -> jax.Array:
        params, points = as_arrays(problem.params(u)), jnp.asarray(x, float)
        if isinstance(rate, str):
            return problem.unknowns.values(u)[rate](points)
        c = Context(updated(params, params.get(experiment or "", {})))
        return call(rate, (points,), c, "rate of the band") + jnp.zeros_like(points)

    try:
        return np.asarray(jax.jit(jax.vmap(along))(us), float)
    except NotConstant:
        raise ModelError(
            "A band's rate may read c.p, but not the time, the environment or an integral. "
            "Write it with the values of those that you want."
        ) from None


def contrasts_of(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each column of `values`, the contrast that follows it best over the rows of `offsets`."""
    offsets, size = offsets - offsets.mean(0), offsets.std(0) + np.finfo(float).tiny
    values = np.nan_to_num(values - values.mean(0), posinf=0, neginf=0)
    return np.linalg.lstsq(offsets / size, values, rcond=1e-9)[0].T / size


def stretched(
    best: np.ndarray, limits: tuple[np.ndarray, np.ndarray], half: np.ndarray, now: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`limits` moved out from `best` in the ratio of `half` to `now`. Positive ones stay so."""
    factor = np.divide(half, now, out=np.ones_like(half), where=now > 0)
    positive = (limits[0] > 0) & (best > 0)
    with np.errstate(all="ignore"):
        low = np.where(
            positive, best * (limits[0] / best) ** factor, best + factor * (limits[0] - best)
        )
    return low, best + factor * (limits[1] - best)


def wald_band(
    wald: Wald, rate: Rate | str, x: ArrayLike, level: float, experiment: str | None
) -> Band:
    """Quantiles over the normal approximation, which unlike a linearisation respect thresholds."""
    u, flat, nudge = wald.best.u, wald.curvature.flat().T, 0.01
    offsets, draws = wald.draws(np.random.default_rng(0), _DRAWS)
    flat = nudge * flat / np.abs(flat).max(1, keepdims=True)
    rates = rates_at(wald.problem, rate, x, np.vstack([u, draws, u + flat, u - flat]), experiment)
    best, drawn, ahead, behind = np.split(rates, np.cumsum([1, len(draws), len(flat)]))
    low, high = central(drawn, level)
    free = np.any(np.abs(ahead - behind) > 0.1 * nudge * np.maximum(abs(best), high - low), axis=0)
    if wald.widened:
        # Regressing in whitened coordinates leaves out the directions that were not drawn.
        root, kept = wald.curvature.root, wald.curvature.determined
        whitened, slopes = np.linalg.solve(root, offsets.T).T, np.zeros((len(low), len(u)))
        slopes[:, kept] = contrasts_of(whitened[:, kept], drawn)
        contrasts = np.linalg.solve(root.T, slopes.T).T
        now = normal_quantile(level) * np.linalg.norm(contrasts @ wald.root, axis=1)
        low, high = stretched(best[0], (low, high), wald.half_widths(contrasts, level), now)
    low, high = np.where(free, -np.inf, low), np.where(free, np.inf, high)
    return Band(np.asarray(x, float), best[0], low, high, level)


def derived_interval(
    wald: Wald, function: Callable[[Params], Any], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method. Differences stand in for derivatives, so any function will do."""
    problem, u, root = wald.problem, wald.best.u, wald.curvature.root
    at = lambda u: np.asarray(function(problem.params(u)), float)
    value, slopes = at(u), []
    for axis in root.T:
        share = min(0.02 / np.abs(axis / problem.unknowns.step_scale(u)).max(), 1)
        slopes.append(np.ravel(at(u + share * axis) - at(u - share * axis)) / (2 * share))
    contrasts = np.linalg.solve(root.T, np.array(slopes)).T
    half = wald.half_widths(contrasts, level).reshape(value.shape)
    return value - half, value + half
