"""The spawning-potential recipe: how often its intervals cover, and its time beside LBSPR's.

`coverage` fits catches that are simulated fish by fish. `speed` takes LBSPR's example file, and
needs R with that package, version 0.1.9.
"""

import argparse
import subprocess
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import expit

import spmjax as spm

LBSPR = """
suppressMessages(library(LBSPR))
life <- new("LB_pars", verbose = FALSE)
life@Linf <- 100; life@MK <- 1.5; life@L50 <- 66; life@L95 <- 70
lengths <- new("LB_lengths", LB_pars = life, file = commandArgs(TRUE)[1], dataType = "freq",
               header = TRUE, verbose = FALSE)
for (k in 1:6) {
  spent <- system.time(found <- LBSPRfit(life, lengths, verbose = FALSE))
  cat(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]], found@SPR, "\\n")
}
"""


@dataclass(frozen=True)
class Stock:
    """Ages are in units of 1 / K. It shares no code with the recipe."""

    Linf: float = 100
    MK: float = 1.5
    L50: float = 66
    L95: float = 70
    cv_Linf: float = 0.1
    FM: float = 0.6
    SL50: float = 50
    SL95: float = 63
    width: float = 5  # Of the bins.
    fish: int = 500

    @property
    def life(self):
        return self.Linf, self.MK, self.L50, self.L95, self.cv_Linf

    def selected(self, length):
        return expit(np.log(19) * (length - self.SL50) / (self.SL95 - self.SL50))

    def sample(self, rng):
        """Each recruit meets the gear at random times, and is taken at the first that holds it."""
        caught = np.zeros(0)
        while len(caught) < self.fish:
            own = self.Linf * rng.normal(1, self.cv_Linf, 20 * self.fish)
            death, age = rng.exponential(1 / self.MK, len(own)), np.zeros(len(own))
            taken = np.full(len(own), np.nan)
            while np.any(free := np.isnan(taken) & (age < death)):
                age = age + rng.exponential(1 / (self.FM * self.MK), len(own))
                length = -own * np.expm1(-age)
                held = free & (age < death) & (rng.random(len(own)) < self.selected(length))
                taken[held] = length[held]
            caught = np.append(caught, taken[~np.isnan(taken)])
        return caught[: self.fish]

    def survey(self, rng, years=1):
        edges = np.arange(0, self.Linf * (1 + 5 * self.cv_Linf) + self.width, self.width)
        counts = [np.histogram(self.sample(rng), edges)[0] for _ in range(years)]
        return spm.Histograms(edges, counts, 2000 + np.arange(years))

    @property
    def SPR(self):
        """By quadrature over age and growth type."""
        z, ages = np.linspace(-5, 5, 201)[:, None], np.linspace(0, 25 / self.MK, 6001)
        relative = np.maximum(1 + self.cv_Linf * z, 1e-3)
        length = -self.Linf * relative * np.expm1(-ages)
        mature = expit(np.log(19) * (length / relative - self.L50) / (self.L95 - self.L50))
        unfished = np.exp(-(z**2) / 2 - self.MK * ages) * mature * length**3
        exposure = cumulative_trapezoid(self.selected(length), ages, initial=0)
        fished = unfished * np.exp(-self.FM * self.MK * exposure)
        return trapezoid(fished).sum() / trapezoid(unfished).sum()


STOCKS = {
    "as in LBSPR's example": Stock(),
    "depleted, 200 fish": Stock(FM=2, SL50=40, SL95=50, fish=200),
    "long-lived, in mm": Stock(620, 0.6, 400, 470, 0.08, 1.0, 350, 400, 20, 1000),
    "lightly fished": Stock(24, 2.2, 12, 15, 0.1, 0.25, 9, 11, 1, 2000),
}


def coverage(sets):
    years = 10  # Samples share no parameter, so one call fits several sets.
    for name, stock in STOCKS.items():
        rng, rows, doubtful = np.random.default_rng(0), [], 0
        truth = {each: getattr(stock, each) for each in ("SPR", "FM", "SL50", "SL95")}
        for _ in range(-(-sets // years)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = spm.recipes.spawning_potential(stock.survey(rng, years), *stock.life)
            doubtful += bool(caught)
            rows.append([[result.params[each], *result.interval(each)] for each in truth])
        print(f"{name}: {len(rows) * years} sets, and {doubtful} of {len(rows)} calls warned")
        for each, (estimate, low, high) in zip(truth, np.moveaxis(rows, 0, 2), strict=True):
            covered = np.mean((low <= truth[each]) & (truth[each] <= high))
            median = np.median(estimate)
            print(
                f"  {each:<5} true {truth[each]:<7.4g} median {median:<7.4g} covered {covered:.1%}"
            )


def speed(path):
    data, spent = spm.read_histograms(path), []
    for _ in range(6):
        began = np.array([time.perf_counter(), time.process_time()])
        result = spm.recipes.spawning_potential(data, 100, 1.5, 66, 70)
        result.interval("SPR")
        spent.append([time.perf_counter(), time.process_time()] - began)
    ours = np.column_stack([spent, [result.params["SPR"]] * len(spent)])
    output = subprocess.check_output(["Rscript", "-", str(path)], input=LBSPR, text=True)
    for name, rows in ("spmjax", ours), ("LBSPR", np.loadtxt(output.splitlines())):
        first, (wall, cpu) = rows[0], np.median(rows[1:, :2], axis=0)
        print(
            f"{name}: first {first[0]:.2f} s ({first[1]:.2f} s of CPU), then {wall:.2f} s", end=""
        )
        print(f" ({cpu:.2f} s of CPU); SPR {first[2:].round(3)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("coverage").add_argument("--sets", type=int, default=500)
    parts.add_parser("speed").add_argument("file", type=Path, help="LFreq_MultiYrHead.csv")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.part == "coverage":
        coverage(arguments.sets)
    else:
        speed(arguments.file)


if __name__ == "__main__":
    main()
