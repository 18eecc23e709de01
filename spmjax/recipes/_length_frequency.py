"""Growth and mortality from a series of length histograms."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import spmjax as spm
from spmjax.recipes._fishery import (
    Values,
    check_lengths,
    recruitment,
    season,
    selectivity,
    share_below,
)
from spmjax.recipes._growth_search import YEAR_CLASS_SD, GrowthSearch, Optimum, Unknown


def length_frequency(
    data: spm.Histograms,
    *,
    seasons: bool | None = None,
    pulses: int | None = None,
    year: float = 1.0,
    scheme: spm.Scheme | None = None,
    dt: float | None = None,
    progress: bool | None = None,
) -> spm.Fit:
    """Von Bertalanffy growth and total mortality from lengths and dates alone, with no starts.

    Recruits enter at length 0 in yearly pulses, grow at the rate K (Linf - length) and die at the
    rate Z. Individuals differ lognormally in Linf and in K, and the gear then selects among them.
    Seasonal growth, a second pulse, year classes of different strength and a logistic selectivity
    are included where the data call for them. It warns if the data cannot determine growth.

    The result's `params` have "Linf", and "K" and "Z" per year, which are means over recruits.
    Its `model` follows the average individual, and its data's `key` spreads the others around that.

    Args:
        data: Length histograms with times. If they scatter more than chance allows and have no
            `clusters`, each sample is taken as one.
        seasons: Whether growth has seasons; by default the data decide.
        pulses: Pulses of recruitment in a year, 1 or 2; by default the data decide.
        year: The length of a year in the unit of the times, such as 365.25 for days.
        scheme: As for `fit`; by default finite volumes, more of them for larger samples.
        dt: As for `fit`, in years.
        progress: As for `fit`.
    """
    if pulses not in (None, 1, 2):
        raise ValueError(f"pulses must be 1, 2 or None, not {pulses!r}.")
    data, notes = _prepared(data, year)
    search = GrowthSearch(data)
    optima = search.optima(seasons, pulses)
    start = _in_one_year(optima[0].values)
    # A dispersion below 1.3 makes the standard errors too small by less than 15%.
    if data.clusters is None and len(data.counts) > 1 and optima[0].dispersion > 1.3:
        data = data.replace(clusters=np.arange(len(data.counts)))
    estimated = start.keys() & search.unknowns.keys()
    if start["pulse_width"] < 1.1 * search.unknowns["pulse_width"].lower:
        estimated.remove("pulse_width")  # As far as lengths can tell, all are born on one day.
    params = {
        name: _mark(name, value, search.unknowns[name]) if name in estimated else value
        for name, value in start.items()
    }
    # The axis leaves room for Linf to move. Rounding lets like data sets share compiled code.
    top = float(f"{1.2 * start['Linf']:.2g}")
    t0 = data.times[0] - _greatest_age(start)
    cells, step = _resolution(start, top, data.times[-1] - t0, data.counts.sum())
    result = spm.fit(
        _stock(top),
        params,
        data.replace(key=GrowthKey(), selectivity=Gear()),
        scheme=scheme or spm.FiniteVolume(cells),
        dt=step if dt is None else dt,
        t0=t0,
        starts=1,
        max_steps=40,
        progress=progress,
    )
    if reason := _why_undetermined(result, search, optima, data.times):
        warnings.warn(reason, spm.FitWarning, stacklevel=2)
        result.notes.append(reason)
    result.notes += notes
    return result


def _greatest_age(p: Values) -> float:
    """Next to nobody in the samples is older, so the run can begin that long before them."""
    first_caught = min(p.get("L50", p.get("smallest", 0)) / p["Linf"], 0.9)
    return float(-np.log1p(-first_caught) / p["K"] + 1 + 9 / p["Z"])


def _resolution(p: Values, top: float, span: float, measured: float) -> tuple[int, float]:
    """The cells and the step. Larger samples show smaller errors, so they get a finer grid."""
    crossing = top / (p["K"] * p["Linf"] * (1 + p.get("season_amplitude", 0)))
    # At a Courant number of 0.8, the cells times the steps stay below 1.5 million.
    affordable = np.sqrt(1.5e6 * 0.8 * crossing / span)
    cells = int(np.clip(40 * round(min(25 * measured**0.25, affordable) / 40), 80, 360))
    return cells, min(0.8 * crossing / cells, p["pulse_width"], 0.2 / p["Z"])


def _stock(top: float) -> spm.Model:
    fish = spm.Population(
        {"length": (0, top)},
        growth=lambda x, c: c.p["K"] * season(c.t, c.p, jnp) * (c.p["Linf"] - x),
        mortality=lambda x, c: c.p["Z"],
    )
    recruits = spm.Inflow("fish", lambda c: recruitment(c.t, c.p, jnp), name="recruitment")
    return spm.Model({"fish": fish}, [recruits])


@dataclass(frozen=True)
class GrowthKey:
    """The share of individuals below a length, given the length of the average one of their age."""

    def __call__(self, length: jax.Array, average_length: jax.Array, c: spm.Context) -> jax.Array:
        remaining = 1 - average_length / c.p["Linf"]
        # The grid puts some individuals just past Linf, so this is rounded off smoothly above 0.
        remaining = jnp.logaddexp(0, remaining / 0.002) * 0.002 + 1e-6
        return share_below(length, jnp.minimum(remaining, 1 - 1e-4), c.p, jnp, ndtr)


@dataclass(frozen=True)
class Gear:
    """The selectivity. Like the key and the priors, it is a class so that a fit can be saved."""

    def __call__(self, length: jax.Array, c: spm.Context) -> jax.Array:
        return selectivity(length, c.p, jnp)


def _prepared(data: spm.Histograms, year: float) -> tuple[spm.Histograms, list[str]]:
    """The data with times in years and counts of individuals, and notes on what was assumed."""
    check_lengths(data, "length_frequency")
    if data.times is None:
        raise ValueError("length_frequency needs histograms of length alone, each with its time.")
    if not 0 < year < np.inf:
        raise ValueError(f"year must be the length of a year in the unit of the times, not {year}.")
    times = data.times / year
    gaps = np.diff(np.unique(times))
    if len(gaps) and np.median(gaps) > 5:
        raise ValueError(
            f"The samples are about {np.median(gaps):g} years apart, so their times are probably "
            "in another unit. Pass the length of a year in it, as in year=365.25."
        )
    counts, notes = data.counts, []
    totals = counts.sum(1, keepdims=True)
    if np.any(counts != np.round(counts)) and totals.max() < 101:
        nominal = 200  # Some size must be assumed, to weigh the data against the priors.
        counts = nominal * counts / totals[totals > 0].mean()
        notes.append(
            f"The counts look like proportions, and were taken as {nominal} individuals a "
            "sample. Multiply them by the numbers measured for true intervals."
        )
    return data.replace(counts=counts, times=times, population=None, axis=None), notes


def _in_one_year(values: Values) -> Values:
    """`values` with each time of the year between 0 and 1."""
    dates = "pulse_time", "second_pulse_time", "season_peak"
    return {name: value % 1 if name in dates else value for name, value in values.items()}


@dataclass(frozen=True)
class WeakPrior:
    """Normal in the logarithm if it has a median, and else around zero."""

    sd: float
    median: float | None = None

    def __call__(self, value: jax.Array) -> jax.Array:
        deviation = value if self.median is None else jnp.log(value / self.median)
        return -((deviation / self.sd) ** 2) / 2


def _mark(
    name: str, start: float | np.ndarray, unknown: Unknown
) -> spm.Positive | spm.Bounded | spm.Free:
    if name == "year_classes":
        return spm.Bounded(np.clip(start, -5, 5), -6, 6, prior=WeakPrior(YEAR_CLASS_SD))
    if name in ("Linf", "K", "Z"):
        return spm.Positive(start)
    if not np.isfinite(unknown.lower):
        return spm.Bounded(start, start - 1, start + 1)  # A time of the year.
    prior = None if unknown.median is None else WeakPrior(unknown.log_sd, unknown.median)
    inside = np.clip(start, 1.2 * unknown.lower, 0.95 * unknown.upper)
    return spm.Bounded(float(inside), unknown.lower, unknown.upper, prior=prior)


def _why_undetermined(
    result: spm.Fit, search: GrowthSearch, optima: list[Optimum], times: np.ndarray
) -> str | None:
    """The first reason, if any, why the data cannot be said to determine growth."""
    remedy = (
        "That takes modes of young individuals that move from one sample to the next. Add samples, "
        "or fit the result's model with tags (Increments) or a prior."
    )
    because = lambda reason: f"These data cannot determine growth: {reason}. {remedy}"
    if not result.converged:
        return f"These data probably cannot determine growth. {remedy}"
    # A search through many growth curves gains up to this much where there are no modes.
    if search.gain_of_pulses(best := optima[0]) < 25:
        return because(
            "even recruitment fits about as well as pulses, and then lengths show only the ratio "
            "of Z to K"
        )
    gaps, growing = np.diff(np.unique(times)), np.log(20) / result.params["K"]
    if len(gaps) and growing < 2 * min(np.median(gaps), 1):
        return because(
            f"the best curve is 95% complete within {growing:.2g} years, so that at most two "
            "samples see a cohort grow"
        )
    vague = []
    for name, widest_ratio in ("Linf", 1.6), ("K", 2.5):
        low, high = result.interval(name)
        if not high < widest_ratio * low:
            vague.append(f"{name} may lie anywhere from {low:.3g} to {high:.3g}")
    if vague:
        return because(", and ".join(vague))
    low, high = result.interval("K")
    for other in optima[1:]:
        worse = search.score(other, best.dispersion) - search.score(best, best.dispersion)
        Linf, K = other.values["Linf"], other.values["K"]
        # 6 is the 95% quantile of a deviance with two degrees of freedom.
        if worse < 6 and not low / 1.1 < K < 1.1 * high:
            return because(f"a curve with Linf = {Linf:.3g} and K = {K:.3g} fits about as well")
    if not 0.6 < (ratio := result.params["Linf"] / search.longest) < 2:
        return (
            f"Linf is {ratio:.2g} times the greatest lengths seen, so these data cannot determine "
            "it without trusting the shape of the curve."
        )
    return None
