"""The length-frequency recipe on fisheries that are simulated fish by fish.

They differ in life span, unit, seasons, recruitment, gear and the size of the samples.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

import jax
import numpy as np

import spmjax as spm


@dataclass(frozen=True)
class Fishery:
    """Rates are per year. The part `F` of `Z` acts only on fish longer than `L50`."""

    Linf: float
    K: float
    Z: float
    L50: float
    width: float  # Of the bins.
    F: float = 0.0
    cv_Linf: float = 0.07
    cv_K: float = 0.1
    season: float = 0.0
    pulses: tuple[float, ...] = (0.3,)
    pulse_sd: float = 0.06
    year_class_sd: float = 0.0
    times: tuple[float, ...] = tuple(np.arange(12) / 12)
    fish: int = 500

    def growing_time(self, t):
        return t + self.season * np.sin(2 * np.pi * (t - 0.6)) / (2 * np.pi)

    def catch(self, rng, time, strengths):
        """The lengths in one sample."""
        return self.individuals(rng, time, strengths)[0]

    def individuals(self, rng, time, strengths):
        """Length, age, Linf and K of each fish, from recruits weighted by their chance."""
        count, years = 100_000, int(min(10 / self.Z + 1 / self.K, 90)) + 2
        year = np.floor(time) + 1 - rng.integers(years + 1, size=count)
        born = year + rng.choice(self.pulses, count) + rng.normal(0, self.pulse_sd, count)
        year, born = year[born < time], born[born < time]
        varied = lambda mean, cv: (
            mean * rng.lognormal(-np.log1p(cv**2) / 2, np.log1p(cv**2) ** 0.5, len(born))
        )
        Linf, K = varied(self.Linf, self.cv_Linf), varied(self.K, self.cv_K)
        lengths = -Linf * np.expm1(-K * (self.growing_time(time) - self.growing_time(born)))
        unfished = np.minimum(-np.log1p(-np.minimum(self.L50 / Linf, 1 - 1e-9)) / K, time - born)
        chance = (
            np.exp(self.F * unfished - self.Z * (time - born)) * strengths[year.astype(int) % 100]
        )
        chance /= 1 + np.exp(np.minimum(-(lengths - self.L50) / (0.1 * self.L50), 50))
        taken = rng.choice(len(lengths), self.fish, p=chance / chance.sum())
        return np.array([lengths, time - born, Linf, K])[:, taken]

    def tags(self, rng, count):
        """Released through a year, at large for about 0.5 / K, and measured within 1% of Linf."""
        released = np.repeat((np.arange(10) + 0.5) / 10, count // 10)
        each = replace(self, fish=count // 10)
        fish = [each.individuals(rng, time, np.ones(100)) for time in np.unique(released)]
        first, _, Linf, K = np.hstack(fish)
        elapsed = rng.exponential(0.5 / self.K, len(first))
        grown = self.growing_time(released + elapsed) - self.growing_time(released)
        last = Linf - (Linf - first) * np.exp(-K * grown)
        first, last = rng.normal([first, last], 0.01 * self.Linf)
        return spm.Increments(first, elapsed, last, released=released)

    def ages(self, rng, count):
        """As many fish from each of ten length classes, whose rings are read with a CV of 8%."""
        fish = [self.individuals(rng, time, np.ones(100)) for time in (0.1, 0.35, 0.6, 0.85)]
        length, age = rng.permutation(np.hstack(fish), axis=1)[:2]
        classes = (10 * length / length.max()).astype(int)
        taken = np.concatenate([np.flatnonzero(classes == k)[: count // 10] for k in range(10)])
        return np.floor(age[taken] * rng.normal(1, 0.08, len(taken)) + 0.2), length[taken]

    def survey(self, rng):
        strengths = rng.lognormal(0, self.year_class_sd, 100)
        samples = [self.catch(rng, time, strengths) for time in self.times]
        edges = self.width * np.arange(
            np.min(samples) // self.width, np.max(samples) // self.width + 2
        )
        return spm.Histograms(edges, [np.histogram(each, edges)[0] for each in samples], self.times)


FISHERIES = {
    "sardine": Fishery(18, 1.3, 3.0, 7, 0.5),
    "cod, quarterly, in mm": Fishery(
        1100, 0.15, 0.5, 250, 20, times=tuple(2010 + np.arange(12) / 4)
    ),
    "shrimp, two pulses": Fishery(0.04, 1.6, 3.5, 0.012, 0.001, pulses=(0.2, 0.65)),
    "strong seasons": Fishery(45, 0.6, 1.0, 10, 1, season=0.95),
    "uneven year classes": Fishery(
        60, 0.35, 0.8, 15, 1, year_class_sd=0.7, times=tuple(np.arange(18) / 6)
    ),
    "lightly fished": Fishery(30, 0.9, 0.5, 8, 1),
    "four small samples": Fishery(50, 0.5, 1.2, 12, 2, times=(0.1, 0.35, 0.6, 0.85), fish=150),
    "fast growers fished first": Fishery(34, 0.47, 2.1, 10, 1, F=1.2, cv_K=0.2, fish=2500),
    "no pulse": Fishery(50, 0.5, 1.2, 12, 2, pulse_sd=0.6),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FISHERIES))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names:
        fishery = FISHERIES[name]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = spm.recipes.length_frequency(fishery.survey(np.random.default_rng(0)))
        print(name)
        for each in "Linf", "K", "Z":
            truth, (low, high) = getattr(fishery, each), result.interval(each)
            error = result.params[each] / truth - 1
            print(f"  {each:<5}{truth:<7g}{error:+7.1%}   {low:.4g} to {high:.4g}")
        for warning in caught:
            print(f"  warning: {warning.message}", flush=True)


if __name__ == "__main__":
    main()
