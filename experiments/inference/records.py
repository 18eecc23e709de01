"""Cycles and censuses: how often their intervals cover, and what many records cost.

The data come from individuals that are followed in plain NumPy. All the sets of a study have the
same number of rows, so that they share compiled programs.
"""

import argparse
import resource
import time
import warnings

import jax
import numpy as np
from scipy.special import expit

import spmjax as spm

SIZER = spm.Model(
    {"cells": spm.Population({"size": (0, 12)}, lambda x, c: c.p["k"] * x)},
    [spm.Division("cells", lambda x, c: c.p["k"] * c.p["n"] * (x / c.p["size"]) ** c.p["n"])],
)
SIZER_MARKS = {"k": spm.Positive(0.8), "n": spm.Positive(4), "size": spm.Positive(2.3)}
SIZER_TRUTH = {"k": 1, "n": 5, "size": 2}
VITAL_RATES = {
    "survival_intercept": -2,
    "survival_slope": 1,
    "growth_intercept": 1.2,
    "growth_slope": 0.6,
    "growth_sd": 0.3,
}


def mother_machine(rng, lineages=30, generations=10):
    """An adder. Lineages differ in their pace, and a fifth of the cells are lost from view."""
    birth, rows = rng.normal(1, 0.1, lineages), []
    pace = rng.lognormal(0, 0.1, lineages)
    for _ in range(generations):
        division = birth + np.abs(rng.normal(1, 0.18, lineages))
        speed = 0.02 * pace * rng.lognormal(0, 0.1, lineages)
        duration, seen_for = np.log(division / birth) / speed, rng.exponential(150, lineages)
        seen_for = np.minimum(duration, seen_for)
        rows.append([birth, birth * np.exp(speed * seen_for), seen_for, seen_for < duration])
        birth = division * rng.normal(0.5, 0.03, lineages)
    birth, last, duration, lost = np.hstack(rows)
    cycles = spm.Cycles(birth, last, duration, np.tile(range(lineages), generations), lost=lost)
    return cycles, {"slope": 1, "intercept": 1, "sd": 0.18, "growth": 0.02}


def size_at_division(rng, birth):
    return (birth**5 + 2**5 * rng.exponential(size=len(birth))) ** (1 / 5)


def colony(rng, founders, ended, count):
    """Some of the cycles that a film of a growing colony holds in full."""
    born, birth, rows = rng.uniform(0, 0.7, founders), rng.lognormal(0, 0.2, founders), []
    while len(born):
        division = size_at_division(rng, birth)
        duration = np.log(division / birth) * rng.lognormal(0, 0.1, len(born))
        seen = born + duration < ended
        rows.append(np.column_stack([birth, division, duration, born])[seen])
        share = rng.beta(50, 50, seen.sum())
        born = np.tile((born + duration)[seen], 2)
        birth = np.tile(division[seen], 2) * np.append(share, 1 - share)
    return rng.choice(np.vstack(rows), count, replace=False).T


def short_film(rng):
    birth, division, duration, born = colony(rng, 150, 2, 300)
    return spm.Cycles(birth, division, duration, born=born, ended=2), SIZER_TRUTH


def tree(rng):
    return spm.Cycles(*colony(rng, 50, 6, 300)[:3], tree=True), SIZER_TRUTH


def blurred_cycles(rng):
    birth = rng.normal(1, 0.15, 100)
    sizes = rng.normal([birth, size_at_division(rng, birth)], 0.08)
    return spm.Cycles(*sizes, error=0.08), {"n": 5, "size": 2}


def fates(rng, first, luck):
    """The next sizes, with NaN for the dead."""
    return np.where(rng.random(len(first)) < expit(first - 2), 1.2 + 0.6 * first + luck, np.nan)


def seeding_plants(rng, count=300):
    """Numbers of seeds scatter far more than Poisson's, and there are 100 seedlings."""
    first, none = rng.normal(3, 0.7, count), np.full(100, np.nan)
    seeds = rng.poisson(rng.gamma(4, np.exp(0.5 * first - 1) / 4))
    last = np.append(fates(rng, first, rng.normal(0, 0.3, count)), rng.normal(1.5, 0.3, 100))
    census = spm.Census(np.append(first, none), last, offspring=np.append(seeds, none))
    births = {"fecundity_intercept": -1, "fecundity_slope": 0.5, "recruit_mean": 1.5}
    return census, VITAL_RATES | births


def plots(rng):
    """Plants of one plot grow alike."""
    first, plot = rng.normal(3, 0.7, 300), np.arange(300) % 20
    luck = rng.normal(0, 0.18, 20)[plot] + rng.normal(0, 0.24, 300)
    return spm.Census(first, fates(rng, first, luck), clusters=plot), VITAL_RATES


def fit_sizer(data):
    known = {"k": 1.0} if data.duration is None else {}
    return spm.fit(SIZER, SIZER_MARKS | known, data, starts=1)


STUDIES = {
    "mother_machine": (mother_machine, spm.recipes.size_control),
    "short_film": (short_film, fit_sizer),
    "tree": (tree, fit_sizer),
    "blurred_cycles": (blurred_cycles, fit_sizer),
    "seeding_plants": (seeding_plants, spm.recipes.integral_projection),
    "plots": (plots, spm.recipes.integral_projection),
}


def limits(result, name):
    return result.interval(name) if result.converged else (np.nan, np.nan)


def coverage(name, sets):
    (simulate, fit), rows, warned, began = STUDIES[name], [], 0, time.process_time()
    for seed in range(sets):
        data, truth = simulate(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(data)
        warned += bool(caught)
        rows.append([[result.params[each], *limits(result, each)] for each in truth])
    print(f"{name}: {sets} sets, {warned} warned, {time.process_time() - began:.0f} s of CPU")
    for each, (estimate, low, high) in zip(truth, np.moveaxis(rows, 0, 2), strict=True):
        covered, median = np.mean((low <= truth[each]) & (truth[each] <= high)), np.median(estimate)
        print(f"  {each:<20} true {truth[each]:<6g} median {median:<8.4g} covered {covered:.1%}")


def scale(kind):
    """The first two fits differ by the time of compiling, which the third takes again."""
    for count in 10_000, 10_000, 100_000:
        rng = np.random.default_rng(0)
        if kind == "cycles":
            data, fit = mother_machine(rng, count // 100, 100)[0], spm.recipes.size_control
        else:
            data, fit = seeding_plants(rng, count)[0], spm.recipes.integral_projection
        began = time.process_time()
        steps = fit(data, progress=False).steps
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # In KiB on Linux.
        spent = time.process_time() - began
        print(f"{count} rows: {spent:.1f} s of CPU, {steps} steps, at most {peak:.2f} GiB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    covering = parts.add_parser("coverage")
    covering.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    covering.add_argument("--sets", type=int, default=500)
    parts.add_parser("scale").add_argument("kind", choices=["cycles", "census"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.part == "scale":
        scale(arguments.kind)
    for name in getattr(arguments, "studies", []):
        coverage(name, arguments.sets)


if __name__ == "__main__":
    main()
