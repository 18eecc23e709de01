"""How many mosquitofish must be stocked for them to establish themselves with 95% probability?

The deterministic model answers that any number will do. Real fish come one by one: a few released
into a pond in spring may leave too few young to last the winter, or a survivor without a mate. We
run the model as individuals, many times for each size of stock, and count the ponds that hold a
population in the third summer. The rates are illustrative.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import binomtest

import spmjax as spm

jax.config.update("jax_enable_x64", True)

STOCKS = np.array([2, 4, 5, 6, 7, 8, 10, 12])
PONDS = 250  # For each size of stock.
DAYS = np.arange(120, 961, 20)  # From the end of April to August two years later.

gambusia, params = spm.models.gambusia()
[births] = gambusia.flows


def mated_births(length, c):
    """A fish breeds only if at least one of the other adults is of the other sex."""
    others = jax.nn.relu(c.integrals["adults"] - 1)
    return births.rate(length, c) * (1 - 0.5**others)


adults = spm.Integral("fish", lambda length, c: length > c.p["maturity"])
pond = gambusia.replace_population("fish", initial=spm.Points(30, lambda c: c.p["N0"])).replace(
    flows=[spm.Birth("fish", mated_births)], integrals=gambusia.integrals | {"adults": adults}
)

stocked = np.repeat(STOCKS, PONDS)
scheme, key = spm.Individuals(capacity=512), jax.random.key(0)
runs = spm.ensemble(pond, params, DAYS, {"N0": stocked}, scheme, 5, "totals", key=key).check()

# One or two survivors are not yet a population.
established = np.asarray(runs.total()[:, -1] >= 10).reshape(len(STOCKS), PONDS).sum(1)
limits = np.array([binomtest(int(k), PONDS).proportion_ci() for k in established])
for stock, k, (low, high) in zip(STOCKS, established, limits, strict=True):
    print(f"{stock:3} fish establish in {k / PONDS:4.0%} of ponds ({low:.0%} to {high:.0%})")


def needed(chances):
    return np.interp(0.95, np.maximum.accumulate(chances), STOCKS, right=np.inf)


best, most, least = needed(established / PONDS), needed(limits[:, 0]), needed(limits[:, 1])
print(f"Stock {np.ceil(best):.0f} fish.")
print(f"With {PONDS} ponds for each size, that could be anything from {least:.0f} to {most:.0f}.")

figure, (chance, fish) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
chance.errorbar(STOCKS, established / PONDS, abs(limits.T - established / PONDS), fmt="o-")
chance.axhline(0.95, color="grey", linestyle=":")
chance.set(xlabel="fish stocked", ylabel="chance of establishing")
fish.plot(DAYS, runs.total()[stocked == 4][:40].T, color="C0", linewidth=0.6)
fish.set(xlabel="day", ylabel="fish", title="40 ponds stocked with 4 fish")
plt.show()
