"""Growth and mortality from a series of length histograms."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

import spmjax as spm
from spmjax.recipes._fishery import (
    Values,
    WeakPrior,
    check_lengths,
    growing_time,
    recruitment,
    season,
    selectivity,
    share_below,
)
from spmjax.recipes._growth_search import YEAR_CLASS_SD, GrowthSearch, Optimum, Unknown
from spmjax.recipes._knowledge import DATES, OF_AGES, Knowledge, Mark
from spmjax.recipes._tags_and_ages import age_marks, age_table, checked_ages, checked_tags

# Where there are no modes, a search through many growth curves lowers the deviance by up to this.
_GAIN_BY_CHANCE = 25


def length_frequency(
    data: spm.Histograms,
    *,
    params: Mapping[str, float | Mark] | None = None,
    tags: spm.Increments | None = None,
    ages: tuple[ArrayLike, ArrayLike] | None = None,
    seasons: bool | None = None,
    pulses: int | None = None,
    year: float = 1.0,
    scheme: spm.Scheme | None = None,
    dt: float | None = None,
    progress: bool | None = None,
) -> spm.Fit:
    """Von Bertalanffy growth and total mortality from lengths and dates, with no starts.

    Recruits enter at length 0 in yearly pulses, grow at the rate K (Linf - length) and die at the
    rate Z. Individuals differ lognormally in Linf and in K, and the gear then selects among them.
    Seasonal growth, a second pulse, year classes of different strength and a logistic selectivity
    with changes of gear are included where the data call for them. It warns if the data cannot
    determine growth.

    The result's `params` have "Linf", and "K" and "Z" per year, which are means over recruits.
    Its `model` follows the average individual. The fit itself uses a closed form.

    Args:
        data: Length histograms with times. If they scatter more than chance allows and have no
            `clusters`, each sample is taken as one.
        params: What is known of any of the result's parameters, by name: a number fixes it, and a
            mark gives it a prior or bounds. Rates are per year.
        tags: Recaptures of tagged fish, with times in the unit of the data.
        ages: The ages of some fish in years, and their lengths. They may have been chosen by
            length. The result then has "t0", the age at length 0, and "cv_age", the ageing error.
        seasons: Whether growth has seasons; by default the data decide.
        pulses: Pulses of recruitment in a year, 1 or 2; by default the data decide.
        year: The length of a year in the unit of the times, such as 365.25 for days.
        scheme: A scheme that solves the model, in place of the closed form.
        dt: Its step, in years.
        progress: As for `fit`.
    """
    data, notes = _prepared(data, year)
    tags = None if tags is None else checked_tags(tags, data, year)
    aged = None if ages is None else checked_ages(ages, data)
    known = Knowledge(params, tags, aged)
    seasons, pulses = known.parts(seasons, pulses)
    search = GrowthSearch(data, known)
    optima = search.optima(seasons, pulses)
    # Where the user has described the pulses, their existence is not in question.
    shows_modes = known.describes_pulses or search.gain_of_pulses(optima[0]) > _GAIN_BY_CHANCE
    held = set(known.fixed)
    if known.sets_the_pace and not shows_modes and not seasons and pulses != 2:
        # Pulses that were fitted to noise would make the intervals too narrow.
        optima, held = [search.without_pulses(optima[0])], held | {"pulse_time", "pulse_width"}
        notes.append("No modes move through the samples, so recruitment was taken as even.")
    start = _in_one_year(optima[0].values, known)
    if data.clusters is None and len(data.counts) > 1 and optima[0].is_overdispersed:
        data = data.replace(clusters=np.arange(len(data.counts)))
    is_sharp = start["pulse_width"] < 1.1 * search.unknowns["pulse_width"].lower
    if is_sharp and "pulse_width" not in known.params:
        held.add("pulse_width")  # As far as lengths can tell, all are born on one day.
    if start.get("season_amplitude", 0) > 0.98 and "season_amplitude" not in known.params:
        held.add("season_amplitude")  # Growth stops once a year, and cannot go backwards.
    marks = start | {
        name: _mark(name, value, search.unknowns[name], known.params.get(name))
        for name, value in start.items()
        if name in search.unknowns.keys() - held
    }
    # The axis leaves room for Linf to move. Rounding lets like data sets share compiled code.
    top = float(f"{1.2 * start['Linf']:.2g}")
    t0 = data.times[0] - _greatest_age(start)
    formula = CatchAtLength.near(start, data.times[-1])
    # The closed form holds every age at every time, which very many times make too large.
    is_large = formula.years * formula.per_year * len(search.times) > 1e6
    if scheme is None and dt is None and data.error is None and not is_large:
        data = data.replace(formula=formula)
    else:
        cells, step = _resolution(start, top, data.times[-1] - t0, data.counts.sum())
        scheme, dt = scheme or spm.FiniteVolume(cells), step if dt is None else dt
        data = data.replace(key=GrowthKey(), selectivity=Gear())
    study = [data, *([tags] if tags else [])]
    if aged is not None:
        study.append(age_table(*aged))
        marks |= age_marks(aged, start) | {n: v for n, v in known.params.items() if n in OF_AGES}
    result = spm.fit(
        _stock(top),
        marks,
        study if study[1:] else study[0],
        scheme=scheme,
        dt=dt,
        t0=t0,
        starts=1,
        max_steps=100 if scheme is None else 40,
        progress=progress,
    )
    if reason := _why_undetermined(result, search, optima, shows_modes):
        if np.isfinite(data.edges[-1]) and np.any(data.counts[:, -1] > 0):
            reason += (
                f" The classes end at {data.edges[-1]:g}, and longer fish are taken as not "
                "recorded. If none was caught, add empty classes above, which limits Linf."
            )
        warnings.warn(reason, spm.FitWarning, stacklevel=2)
        result.notes.append(reason)
    for each in [] if reason else _rivals(result, search, optima)[:1]:
        notes.append(
            f"A curve with Linf = {each['Linf']:.3g} and K = {each['K']:.3g} fits about as well, "
            "which the intervals do not allow for."
        )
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
class CatchAtLength:
    """The catch in each bin at the time `c.t`, as a sum over the dates of birth.

    Attributes:
        years: How many years of age are summed. The last stands for all older ones too.
        per_year: The dates of birth in each.
    """

    years: int
    per_year: int

    @classmethod
    def near(cls, p: Values, last_time: float) -> CatchAtLength:
        """Long and fine enough for parameters near `p`."""
        alike = max(10 / p["K"], last_time - p.get("year_class_times", [last_time])[0]) + 1
        per_year = 100 * np.ceil(max(p["K"] / 1.2, p["Z"] / 10, 0.01 / p["pulse_width"]))
        return cls(int(np.ceil(min(alike, _greatest_age(p)))), int(per_year))

    def __call__(self, edges: jax.Array, c: spm.Context) -> jax.Array:
        p, age = c.p, (np.arange(self.years * self.per_year) + 0.5) / self.per_year
        alive = recruitment(c.t - age, p, jnp) * jnp.exp(-p["Z"] * age) / self.per_year
        alive /= jnp.where(age > self.years - 1, -jnp.expm1(-p["Z"]), 1)
        grown_for = growing_time(c.t, p, jnp) - growing_time(c.t - age, p, jnp)
        # Each age is shared between two rows of a key, by the share of Linf that is still to grow.
        remaining = np.linspace(0, 1, 201)
        row = jnp.clip(jnp.exp(-p["K"] * grown_for), 0, 1 - 1e-6) * (len(remaining) - 1)
        below, part = row.astype(int), row % 1
        numbers = jnp.zeros(len(remaining), alive.dtype).at[below].add(alive * (1 - part))
        numbers = numbers.at[below + 1].add(alive * part)
        # The gear selects within a bin too, so each is cut into slices.
        bins, edges = len(edges) - 1, jnp.clip(edges, 0, 10 * p["Linf"])
        slices = min(max(200 // bins, 2), 8)
        ends = edges[:-1, None] + jnp.diff(edges)[:, None] * np.arange(slices)[None] / slices
        ends = jnp.append(ends, edges[-1])
        key = share_below(ends[None], jnp.clip(remaining, 1e-6, 1 - 1e-4)[:, None], p, jnp, ndtr)
        selected = selectivity((ends[1:] + ends[:-1]) / 2, c.t, p, jnp)
        return (selected * (numbers @ jnp.maximum(jnp.diff(key), 0))).reshape(bins, slices).sum(1)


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
        return selectivity(length, c.t, c.p, jnp)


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


def _in_one_year(values: Values, known: Knowledge) -> Values:
    """`values` with each time of the year between 0 and 1, unless the user gave it otherwise."""
    dates = set(DATES) - known.params.keys()
    return {name: value % 1 if name in dates else value for name, value in values.items()}


def _mark(name: str, start: float | np.ndarray, unknown: Unknown, given: object) -> Mark:
    """With the user's prior or bounds if `given` has any, and else the recipe's."""
    prior = getattr(given, "prior", None)
    if name == "year_classes":
        return spm.Bounded(np.clip(start, -5, 5), -6, 6, prior=WeakPrior(YEAR_CLASS_SD))
    if name in ("Linf", "K", "Z") and not isinstance(given, spm.Bounded):
        return spm.Positive(start, prior=prior)
    if not np.isfinite(unknown.lower):
        return spm.Bounded(start, start - 1, start + 1)  # A time of the year.
    if unknown.median is not None:
        prior = WeakPrior(unknown.log_sd, unknown.median)
    lower, upper = unknown.lower, unknown.upper
    margin = (upper - lower) / 20
    inside = np.clip(start, lower + min(abs(lower) / 5 or margin, margin), upper - margin)
    return spm.Bounded(inside if inside.ndim else float(inside), lower, upper, prior=prior)


def _why_undetermined(
    result: spm.Fit, search: GrowthSearch, optima: list[Optimum], shows_modes: bool
) -> str | None:
    """The first reason, if any, why the data cannot be said to determine growth."""
    remedy = (
        "That takes modes of young individuals that move from one sample to the next. Add samples, "
        "or what else you know: tags=, ages=, or a value or prior for Linf or K in params=."
    )
    because = lambda reason: f"These data cannot determine growth: {reason}. {remedy}"
    if not result.converged:
        return f"These data probably cannot determine growth. {remedy}"
    known = search.known
    if not known.sets_the_pace:
        if not shows_modes:
            return because(
                "even recruitment fits about as well as pulses, and then lengths show only the "
                "ratio of Z to K"
            )
        gaps, growing = np.diff(search.times), np.log(20) / result.params["K"]
        if len(gaps) and growing < 2 * min(np.median(gaps), 1):
            return because(
                f"the best curve is 95% complete within {growing:.2g} years, so that at most two "
                "samples see a cohort grow"
            )
    vague, rivals = [], _rivals(result, search, optima)
    for name, widest_ratio in ("Linf", 1.6), ("K", 2.5):
        # The width of the user's own prior is no news.
        if name not in known.fixed and not (known.has_prior(name) and not rivals):
            values = np.array([*result.interval(name), *(each[name] for each in rivals)])
            if not values.max() < widest_ratio * values.min():
                vague.append(f"{name} may lie anywhere from {min(values):.3g} to {max(values):.3g}")
    if vague:
        return because(", and ".join(vague))
    ratio = result.params["Linf"] / search.longest
    if not known.informs("Linf") and not 0.6 < ratio < 2:
        return (
            f"Linf is {ratio:.2g} times the greatest lengths seen, so these data cannot determine "
            "it without trusting the shape of the curve."
        )
    return None


def _rivals(result: spm.Fit, search: GrowthSearch, optima: list[Optimum]) -> list[Values]:
    """The other optima that fit about as well, although their K lies outside the interval."""
    if not result.converged or "K" in search.known.fixed:
        return []
    (low, high), best = result.interval("K"), optima[0]
    # The search weighs tags and ages less than the fit does, so its own best K is no rival.
    low, high = min(low, best.values["K"]) / 1.1, max(high, best.values["K"]) * 1.1
    # 6 is the 95% quantile of a deviance with two degrees of freedom.
    limit = search.score(best, best.dispersion) + 6
    close = [each.values for each in optima[1:] if search.score(each, best.dispersion) < limit]
    return [each for each in close if not low < each["K"] < high]
