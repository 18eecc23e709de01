"""Writes the tables of `spmjax.example_table`, by following individuals in plain NumPy.

Run it as `python -m experiments.example_tables`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "spmjax" / "_io" / "tables"


def fish_lengths(rng: np.random.Generator) -> pd.DataFrame:
    """One pulse of recruits a year, individual Linf and K, and a net that selects from 15 cm."""
    edges, columns = np.arange(6, 74, 2), {}
    for date in pd.date_range("2024-01-01", periods=12, freq="MS") + pd.Timedelta(days=14):
        born = rng.integers(-12, 1, 200_000) + rng.normal(0.3, 0.06, 200_000)
        age = (date.day_of_year - 1) / 365.25 - born
        age = age[(age > 0) & (age < rng.exponential(1 / 1.2, len(age)))]
        final, rate = rng.normal([[60], [0.6]], [[3], [0.04]], (2, len(age)))
        length = final * -np.expm1(-rate * age)
        caught = length[rng.random(len(age)) < 1 / (1 + np.exp(-(length - 15) / 1.5))]
        columns[date.date()] = np.histogram(rng.choice(caught, 400, replace=False), edges)[0]
    return pd.DataFrame({"Mid length (cm)": edges[:-1] + 1} | columns)


def cell_lengths(rng: np.random.Generator) -> pd.DataFrame:
    """Exponential growth, and division into about equal halves at a rate that rises with length."""
    length, step = rng.uniform(2, 4, 20_000), 0.002
    for _ in range(10_000):
        length = length * np.exp(step / 2)
        divides = rng.random(len(length)) < -np.expm1(-step * 4 * (length / 4) ** 6)
        first = length[divides] * rng.normal(0.5, 0.03, divides.sum())
        length = np.concatenate([length[~divides], first, length[divides] - first])
        length = length * np.exp(step / 2)
        if len(length) > 40_000:
            length = rng.choice(length, 20_000, replace=False)
    return pd.DataFrame({"Length (um)": rng.choice(length, 4000, replace=False).round(2)})


def snail_survey(rng: np.random.Generator) -> pd.DataFrame:
    """A cohort that is counted in new quadrats each time. Some quadrats are better than others."""
    rows = []
    for day in range(0, 100, 20):
        for quadrat in range(6):
            alive = rng.poisson(80 * rng.lognormal(-0.005, 0.1) * np.exp(-0.015 * day))
            first, rate = rng.normal(4, 1, alive), 0.02 * rng.lognormal(0, 0.04)
            length, step = np.abs(first), day / 200
            for _ in range(200):
                length += rate * (20 - length) * step + rng.normal(0, 0.2 * step**0.5, alive)
            rows += [(day, f"Q{day // 20 * 6 + quadrat + 1}", round(x, 1)) for x in length]
    return pd.DataFrame(rows, columns=["day", "quadrat", "length_mm"])


def cell_cycles(rng: np.random.Generator) -> pd.DataFrame:
    """Channels of a mother machine, each of which keeps one daughter of an adder."""
    rows = []
    for channel in range(1, 21):
        birth = rng.normal(2, 0.2)
        for _ in range(15):
            division = birth + rng.normal(2, 0.3)
            rows.append((channel, birth, division))
            birth = division * rng.normal(0.5, 0.03)
    return pd.DataFrame(rows, columns=["channel", "birth_um", "division_um"]).round(2)


def plant_census(rng: np.random.Generator) -> pd.DataFrame:
    """Marked plants a year apart, with their seeds, of which a tenth become seedlings."""
    size = rng.normal(3, 0.7, 250)
    alive = rng.random(250) < 1 / (1 + np.exp(2 - size))
    seeds = pd.array(rng.poisson(np.exp(0.5 * size - 1)))
    grown = np.where(alive, rng.normal(1.2 + 0.6 * size, 0.3), np.nan)
    marked = pd.DataFrame({"size": size, "next_size": grown, "seeds": seeds})
    seedlings = pd.DataFrame({"next_size": rng.normal(1.5, 0.3, rng.binomial(seeds.sum(), 0.1))})
    return pd.concat([marked, seedlings]).round(2)


if __name__ == "__main__":
    for table in fish_lengths, cell_lengths, snail_survey, cell_cycles, plant_census:
        table(np.random.default_rng(0)).to_csv(FOLDER / f"{table.__name__}.csv", index=False)
