"""The daily division rate of Prochlorococcus from cell sizes and light alone.

Five nested models are fitted, and the one with the lowest AIC is taken. The candidates and that
rule were fixed before any was compared with the rate from counting cells. No abundance is read.
Data: Zinser et al. 2009, as prepared by Mattern et al.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm
from experiments.figures import save
from experiments.real_data.tables import data_folder, read_table

COUNTED = 0.632
# The proportions come from over 10,000 cells each; overdispersion sets what they are worth.
NOMINAL_SAMPLE = 10_000
SCHEME = spm.FiniteVolume(120, spacing="geometric")


def growth(carbon, c):
    fixing = c.p["fixation"] * -jnp.expm1(-c.p["light"](c.t) / c.p["saturation"])
    return carbon * (fixing * (carbon / 50) ** c.p["allometry"] - c.p["respiration"])


def division(carbon, c):
    angles = 2 * jnp.pi * c.t / 24 * jnp.array([1, 2])
    gate = jnp.exp(c.p["clock"] @ jnp.concatenate([jnp.cos(angles), jnp.sin(angles)]))
    return c.p["by_size"](carbon) * gate


CELLS = spm.Population({"carbon": (8, 256)}, growth, diffusion=lambda x, c: c.p["jitter"] * x**2)
MODEL = spm.Model({"cells": CELLS}, [spm.Division("cells", division)])
SIMPLEST = {
    "fixation": spm.Positive(0.08),
    "saturation": spm.Bounded(100, 1, 2000),
    "by_size": spm.Smooth(lambda x: 0.02 * (x / 60) ** 2, (30, 160), knots=6),
    "respiration": 0.0,
    "clock": np.zeros(4),
    "allometry": 0.0,
    "jitter": 0.0,
}
# Each candidate adds one process to the one before.
ADDITIONS = {
    "light and size": {},
    "+ respiration": {"respiration": spm.Positive(0.01)},
    "+ daily clock": {"clock": spm.Free(np.zeros(4))},
    "+ allometry": {"allometry": spm.Free(0.0)},
    "+ random growth": {"jitter": spm.Positive(1e-3)},
}


def candidates(folder):
    sizes = spm.read_histograms(folder / "prochlorococcus_sizes.csv")
    data = sizes.replace(counts=NOMINAL_SAMPLE * sizes.counts, likelihood="dirichlet-multinomial")
    light = read_table(folder / "prochlorococcus_light.csv")
    params = SIMPLEST | {"light": spm.Forcing(light["time_h"], light["par_umol_m2_s"])}
    for name, added in ADDITIONS.items():
        params = params | added
        yield name, spm.fit(MODEL, params, data, scheme=SCHEME, initial="first sample")


def daily_division(result, params):
    """With no deaths, divisions per cell and day are the growth rate of the total."""
    totals = spm.solve(result.model, params, [0, 48], result.scheme, result.dt / 2).total()
    return float(jnp.log(totals[1] / totals[0]) / 2)


def main():
    fits, rates = {}, {}
    for name, result in candidates(data_folder(__doc__)):
        print(name, result, sep="\n")
        rate = lambda params, result=result: daily_division(result, params)
        fits[name], rates[name] = result, (rate(result.params), *result.interval(rate))
    ranking = spm.compare(fits)
    print(ranking, f"\nDivisions a day (counting cells gave {COUNTED}):", sep="\n")
    for name, (rate, low, high) in rates.items():
        print(
            f"  {name:<16}{rate:.3f} ({low:.3f} to {high:.3f})", "chosen" * (name == ranking.best)
        )

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4.5), layout="constrained")
    spm.plot.fit(fits[ranking.best], ax=left).set(title=ranking.best, ylabel="hours")
    spm.plot.residuals(fits[ranking.best], ax=middle).set(title="residuals", ylabel="hours")
    rate, low, high = np.array(list(rates.values())).T
    right.errorbar(rate, list(rates), xerr=[rate - low, high - rate], fmt="o")
    right.axvline(COUNTED, color="k", linestyle="--", label="counted")
    right.set_xlabel("divisions a day")
    right.legend()
    save(figure, "fit_prochlorococcus")


if __name__ == "__main__":
    main()
