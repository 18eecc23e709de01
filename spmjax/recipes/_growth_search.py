"""Finds starts for the length-frequency recipe, and chooses the parts of its model.

Length frequencies have many false optima, in which a growth curve joins the wrong modes. The
recipe's model has a closed form, which is cheap enough to scan a grid of growth curves and to run
least squares on deviance residuals from the best of them. Further parts are kept only if they lower
the deviance by much more than the scatter of the data would by chance.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import chdtri, ndtr, xlogy

import spmjax as spm
from spmjax.recipes._fishery import Values, growing_time, recruitment, selectivity, share_below
from spmjax.recipes._knowledge import Knowledge

# The edges of the age classes, as the share of Linf that is still to be grown.
_REMAINING = np.linspace(1, 0, 141)
# The prior sd of the logarithm of a year class, which keeps those that are hardly seen in bounds.
YEAR_CLASS_SD = 0.5
# A pulse of this width, in years, is as good as even recruitment.
EVEN = 2.0


class Unknown(NamedTuple):
    """Bounds, and a weak lognormal prior if it has a median. Without bounds it has any sign."""

    lower: float = -np.inf
    upper: float = np.inf
    median: float | None = None
    log_sd: float = 1.0


class Optimum(NamedTuple):
    """Parameters, their deviance with the priors, and Pearson's dispersion with its degrees."""

    values: Values
    deviance: float
    dispersion: float
    degrees: int

    @property
    def is_overdispersed(self) -> bool:
        """Beyond chance at 1%. Below 1.3, standard errors are too small by less than 15%."""
        return self.dispersion > max(1.3, chdtri(self.degrees, 0.01) / self.degrees)


class GrowthSearch:
    """The search for one set of histograms, whose times are in years.

    Attributes:
        known: What the user brought beside the histograms.
        times: Those at which any fish were measured.
        longest: A length that few individuals pass.
        unknowns: Everything that may be estimated, by name.
    """

    def __init__(self, data: spm.Histograms, known: Knowledge | None = None) -> None:
        self.known = known or Knowledge()
        filled = data.counts.sum(1) > 0
        self.times = np.unique(data.times[filled])
        counts = (data.times == self.times[:, None]) @ data.counts
        occupied = np.flatnonzero(counts.sum(0))
        self._smallest = max(float(data.edges[occupied[0]]), 0.0)
        below = np.append(0, np.cumsum(counts.sum(0))) / counts.sum()
        finite = np.isfinite(data.edges)
        quantile = lambda share: float(np.interp(share, below[finite], data.edges[finite]))
        self.longest, self._lower_quartile = quantile(0.995), quantile(0.25)
        self._short, self._median = quantile(0.05), quantile(0.5)
        merged = -(-(np.ptp(occupied) + 1) // 60)  # Sixty bins are cheap, and show the modes.
        firsts = np.arange(occupied[0] % merged, len(data.edges) - 1, merged)
        self._counts = np.add.reduceat(counts, firsts, axis=1)
        self._edges = np.clip(np.append(data.edges[firsts], data.edges[-1]), 0, 10 * self.longest)
        narrowest = np.median(np.diff(data.edges[finite]))
        self.unknowns = {
            "Linf": Unknown(0.5 * self.longest, 3 * self.longest),
            "K": Unknown(0.01, 20),
            "Z": Unknown(0.02, 40),
            "cv_Linf": Unknown(0.01, 0.4, 0.07, 0.7),
            "cv_K": Unknown(0.01, 0.5, 0.1, 0.7),
            "pulse_time": Unknown(),
            "pulse_width": Unknown(0.015, EVEN, 0.08),
            "L50": Unknown(0.01 * self.longest, self.longest, self._lower_quartile),
            "L95_less_L50": Unknown(0.4 * narrowest, self.longest, 0.1 * self.longest),
            "gear_changes": Unknown(0.2, 5, 1.0, 0.5),
            "season_amplitude": Unknown(1e-3, 1),
            "season_peak": Unknown(),
            "second_pulse_time": Unknown(),
            "second_pulse_size": Unknown(0.01, 100),
            "year_classes": Unknown(),
        }
        self.known.check_unit(self.longest)
        self._priors = {}
        for name, mark in self.known.marks(self.unknowns).items():
            own = self.unknowns[name]
            lower, upper = self.known.bounds(name, own.lower, own.upper)
            self.unknowns[name] = own._replace(lower=lower, upper=upper)
            if mark.prior is not None:
                self.unknowns[name] = Unknown(lower, upper)
                self._priors[name] = self.known.prior_residual(name, lower, upper)
        self._key = functools.lru_cache(maxsize=8)(self._key)  # type: ignore[method-assign]

    def optima(self, seasons: bool | None, pulses: int | None) -> list[Optimum]:
        """The optima that were found, best first. None lets the data decide on that part."""
        found = []
        for count in [1, 2] if pulses is None else [pulses]:
            rough = [self._refined(start, 10) for start in self._scanned(count)]
            rough.sort(key=lambda each: each.deviance)
            found += [self._refined(each.values, 40) for each in _distinct(rough)[:4]]
        # Small fish that a new mesh lets through would pass for a cohort, or for their absence.
        if len(self.times) > 1 and not self.known.informs("L50"):
            found += [self._with_gear_changes(each) for each in self._ranked(found)[:2]]
        dispersion = min(each.dispersion for each in found)
        leaders = self._ranked(found)[:3]
        # Seasons can turn the second best growth curve into the best.
        if seasons is not False:
            seasonal = [self._with_seasons(each) for each in leaders]
            found = seasonal if seasons else found + seasonal
        best = self._ranked(found)[0]
        if pulses is None and "second_pulse_time" in best.values:
            single = _without(best.values, "second_pulse")
            for time in best.values["pulse_time"], best.values["second_pulse_time"]:
                found.append(self._refined(single | {"pulse_time": time}, 40))
        elif pulses is None and dispersion > 1:
            found.append(self._with_second_pulse(best))
        if "year_classes" not in self.known.params:
            found.append(self._with_year_classes(self._ranked(found)[0]))
        if not self.known.params.keys() & {"L50", "L95_less_L50"}:
            found.append(self._without_selectivity(self._ranked(found)[0]))
        # A part may only have won because the search went on for longer with it.
        for part in ["gear_change", "year_class", "season"][: 2 if seasons else 3]:
            values = self._ranked(found)[0].values
            if len(simpler := _without(values, part)) < len(values):
                found.append(self._refined(simpler, 40))
        return self._ranked(found)

    def without_pulses(self, best: Optimum) -> Optimum:
        """The optimum with even recruitment, under which no modes show growth."""
        even = _without(best.values, "second_pulse", "season", "year_class")
        return self._refined(even, 30, held={"pulse_width": EVEN, "pulse_time": 0.0})

    def gain_of_pulses(self, best: Optimum) -> float:
        """How much better `best` fits than even recruitment."""
        return (self.without_pulses(best).deviance - best.deviance) / best.dispersion

    def score(self, optimum: Optimum, dispersion: float) -> float:
        """The deviance in units of the scatter, plus the price of the parameters."""
        count: float = sum(np.size(optimum.values[name]) for name in self._free(optimum.values))
        # The prior of the year classes has paid part of their price.
        count -= np.size(optimum.values.get("year_classes", ())) / 2
        count += np.size(optimum.values.get("gear_change_times", ()))  # They were chosen too.
        # AIC's price of 2 would admit false parts, since the best of many searches is taken.
        return optimum.deviance / dispersion + 5.0 * count

    def expected(self, p: Values) -> np.ndarray:
        """The counts by time and bin, for samples of the observed sizes."""
        step = 0.01  # Between birth dates, in years: less than the narrowest pulse.
        # Mortality leaves exp(-12) of those born this long ago. The limit bounds the cost.
        ages = np.ceil(min(12 / p["Z"] + 2 / p["K"], 150))
        births = np.arange(np.floor(self.times[0]) - ages, self.times[-1] + 2 * step, step)
        # The number alive at each date is the recruitment so far, less those who died.
        survival = np.exp(-p["Z"] * step)
        alive = lfilter([0.5, 0.5 * survival], [1, -survival], recruitment(births, p, np))
        reached = growing_time(self.times, p, np)[:, None] + np.log(_REMAINING[:-1]) / p["K"]
        born = np.interp(reached, growing_time(births, p, np), births)
        older = np.interp(born, births, alive) * np.exp(-p["Z"] * (self.times[:, None] - born))
        numbers = np.maximum(-np.diff(older, append=0), 0)
        lengths, key = self._key(p["Linf"], p["cv_Linf"], p["cv_K"])
        caught = (numbers @ key) * selectivity(lengths, self.times[:, None], p, np)
        shares = caught.reshape(*self._counts.shape, -1).sum(2) + 1e-300
        # A small uniform share bounds the cost of an outlier, which would else rule the fit.
        shares = shares / shares.sum(1, keepdims=True) + 1e-4 / shares.shape[1]
        return shares * self._counts.sum(1, keepdims=True) / (1 + 1e-4)

    def _key(self, Linf: float, cv_Linf: float, cv_K: float) -> tuple[np.ndarray, np.ndarray]:
        """The middles of the halves of the bins, and each age class's share in them."""
        halves = np.sort(np.append(self._edges, _middles(self._edges)))
        p = {"Linf": Linf, "cv_Linf": cv_Linf, "cv_K": cv_K}
        below = share_below(halves[None], _middles(_REMAINING)[:, None], p, np, ndtr)
        return _middles(halves), np.maximum(np.diff(below), 0)

    def _scanned(self, pulses: int) -> list[Values]:
        """Starts from a grid of growth curves: the best for each of the best values of K."""
        fixed = {"cv_Linf": 0.07, "cv_K": 0.1, "pulse_width": 0.06}
        fixed["L50"] = (self._short + self._lower_quartile) / 2
        fixed["L95_less_L50"] = 0.1 * self.longest
        axes = {
            "Linf": self.longest * np.array([0.85, 1, 1.2, 1.5]),
            "K": np.geomspace(0.05, 8, 28),
            "pulse_time": np.arange(8 // pulses) / 8,
        }
        given = self.known.starts
        for name in axes.keys() & given.keys():
            inside = np.clip(axes[name], *self.unknowns[name][:2])
            axes[name] = np.union1d([] if name in self.known.fixed else inside, given[name])
        grid = itertools.product(*axes.values())
        starts, scores = [], []
        for Linf, K, time in grid:
            # Beyond the lower quartile, two thirds of the catch are longer than the median.
            room = np.maximum(Linf - np.array([self._median, self._lower_quartile]), 0.02 * Linf)
            ratio = np.log(2 / 3) / min(np.log(room[0] / room[1]), -0.02)
            Z = K * np.clip(ratio, 0.5, 8)
            start = fixed | {"Linf": Linf, "K": K, "Z": Z, "pulse_time": time}
            if pulses == 2:
                start |= {"second_pulse_time": time + 0.5, "second_pulse_size": 1.0}
            start |= {name: given[name] for name in (start.keys() & given.keys()) - axes.keys()}
            expected, others = self.expected(start), np.sum(self._other_residuals(start) ** 2)
            # With the pooled lengths matched too, only the progression of the modes counts.
            matched = expected * (self._counts.sum(0) + 1e-9) / expected.sum(0)
            matched *= self._counts.sum(1, keepdims=True) / matched.sum(1, keepdims=True)
            starts.append(start)
            scores.append([np.sum(self._residuals(e) ** 2) + others for e in (expected, matched)])
        best: dict[int, Values] = {}
        for column in np.transpose(scores):
            by_rate: dict[float, int] = {}
            for k in np.argsort(column):
                by_rate.setdefault(starts[k]["K"], k)
            best |= {k: starts[k] for k in list(by_rate.values())[:5]}
        return list(best.values())

    def _with_gear_changes(self, best: Optimum) -> Optimum:
        """Adds the likeliest change while that pays, up to three."""
        dates = _middles(self.times)[:: -(-len(self.times) // 40)]
        for _ in range(3):
            p = best.values
            starts = [
                p
                | {
                    "L50": p["L50"] * factor**-earlier,
                    "gear_changes": np.append(p.get("gear_changes", ()), factor),
                    "gear_change_times": np.append(p.get("gear_change_times", ()), date),
                }
                for date, factor, earlier in itertools.product(dates, [0.75, 1.33], [0, 0.5, 1])
            ]
            start = min(starts, key=lambda each: np.sum(self._residuals(self.expected(each)) ** 2))
            changed = self._refined(start, 30)
            if self.score(changed, changed.dispersion) > self.score(best, changed.dispersion):
                break
            best = changed
        return best

    def _with_seasons(self, plain: Optimum) -> Optimum:
        starts = [{"season_amplitude": 0.4, "season_peak": peak} for peak in (0, 1 / 3, 2 / 3)]
        return self._best_extension(plain, starts)

    def _with_second_pulse(self, single: Optimum) -> Optimum:
        times = single.values["pulse_time"] + np.array([0.25, 0.5, 0.75])
        starts = [{"second_pulse_time": time, "second_pulse_size": 0.3} for time in times]
        return self._best_extension(single, starts)

    def _with_year_classes(self, even: Optimum) -> Optimum:
        p = even.values
        age = -np.log1p(-min(self._short / p["Linf"], 0.9)) / p["K"]
        last = np.floor(self.times[-1] - age - p["pulse_time"])
        count = np.ceil(np.ptp(self.times) + 3 / p["Z"]) + 1
        most = 30  # Each is an unknown, so more would take too long.
        if np.ptp(self.times) > most:
            return even
        count = int(min(count, most))
        times = p["pulse_time"] + last + np.arange(-count, 2)
        return self._refined(p | {"year_classes": np.zeros(count), "year_class_times": times}, 30)

    def _without_selectivity(self, logistic: Optimum) -> Optimum:
        values = _without(logistic.values, "L50", "L95", "gear_change") | {
            "smallest": self._smallest
        }
        return self._refined(values, 30)

    def _best_extension(self, simpler: Optimum, starts: list[Values]) -> Optimum:
        rough = [self._refined(simpler.values | start, 5) for start in starts]
        return self._refined(min(rough, key=lambda each: each.deviance).values, 40)

    def _ranked(self, optima: list[Optimum]) -> list[Optimum]:
        dispersion = min(optima, key=lambda each: each.deviance).dispersion
        return _distinct(sorted(optima, key=lambda each: self.score(each, dispersion)))

    def _free(self, values: Values) -> list[str]:
        return [name for name in self.unknowns if name in values and name not in self.known.fixed]

    def _residuals(self, expected: np.ndarray) -> np.ndarray:
        y = self._counts
        halves = np.maximum(xlogy(y, y / expected) - y + expected, 0)
        return (np.sign(y - expected) * np.sqrt(2 * halves)).ravel()

    def _other_residuals(self, p: Values) -> np.ndarray:
        """Those of the user's priors, tags and ages."""
        priors = [residual(p[name]) for name, residual in self._priors.items() if name in p]
        return np.append(priors, self.known.residuals(p))

    def _refined(self, start: Values, steps: int, held: Values | None = None) -> Optimum:
        """By least squares, in the logarithms of whatever is positive."""
        held = held or {}
        start = start | {name: v for name, v in self.known.fixed.items() if name in start} | held
        names = [name for name in self._free(start) if name not in held]
        sizes = np.array([np.size(start[name]) for name in names], int)
        lower, upper, medians, log_sds = np.repeat(
            np.array([self.unknowns[name] for name in names], float).reshape(-1, 4), sizes, axis=0
        ).T
        logged, has_prior = lower > 0, np.isfinite(medians)
        coded = lambda values: np.where(logged, np.log(np.where(logged, values, 1)), values)

        def decoded(u: np.ndarray) -> Values:
            parts = np.split(np.where(logged, np.exp(np.where(logged, u, 0)), u), np.cumsum(sizes))
            shaped = zip(names, parts, strict=False)
            return start | {name: v if np.ndim(start[name]) else float(v[0]) for name, v in shaped}

        def residuals(u: np.ndarray) -> np.ndarray:
            p, priors = decoded(u), ((u - np.log(medians)) / log_sds)[has_prior]
            year_classes = np.divide(p.get("year_classes", ()), YEAR_CLASS_SD)
            of_lengths = self._residuals(self.expected(p))
            return np.concatenate([of_lengths, priors, year_classes, self._other_residuals(p)])

        first = np.concatenate([[], *(np.ravel(start[name]) for name in names)])
        bounds = coded(lower), coded(upper)
        margin = np.minimum(1e-3, (bounds[1] - bounds[0]) / 4)
        first = np.clip(coded(np.clip(first, lower, upper)), bounds[0] + margin, bounds[1] - margin)
        # The steps are taken from zero, which makes the first one of a sensible size.
        last = first
        if names:
            last = (
                first
                + least_squares(
                    lambda step: residuals(first + step),
                    np.zeros(len(first)),
                    bounds=(bounds[0] - first, bounds[1] - first),
                    x_scale=0.3,
                    ftol=1e-4,
                    max_nfev=steps,
                ).x
            )
        values = decoded(last)
        expected = self.expected(values)
        used = expected >= 1
        degrees = max(used.sum() - len(expected) - len(first), 1)
        pearson = np.sum((self._counts - expected)[used] ** 2 / expected[used]) / degrees
        return Optimum(
            values, float(np.sum(residuals(last) ** 2)), max(float(pearson), 1.0), int(degrees)
        )


def _distinct(optima: list[Optimum]) -> list[Optimum]:
    """Without those that repeat an earlier one's parts and growth rate."""
    same = lambda a, b: a.keys() == b.keys() and abs(np.log(a["K"] / b["K"])) < 0.05
    kept: list[Optimum] = []
    for each in optima:
        if not any(same(other.values, each.values) for other in kept):
            kept.append(each)
    return kept


def _without(values: Values, *prefixes: str) -> Values:
    """The values of a model that lacks some parts."""
    return {name: value for name, value in values.items() if not name.startswith(prefixes)}


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2
