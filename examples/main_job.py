"""Describe a model, run an ensemble, and recover its rates from noisy size histograms.

Run it as `python examples/main_job.py`. It prints a table and draws output/main_job.png.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm

jax.config.update("jax_enable_x64", True)

# Algae grow towards size 1, divide in two when they are large, and shed small spores.
model = spm.Model(
    populations={
        "algae": spm.Population(
            axes={"size": (0.0, 1.0)},
            growth=lambda x, c: c.p["growth"] * (1 - x),
            mortality=0.2,
            initial=lambda x, c: 5 * jnp.exp(-(((x - 0.3) / 0.1) ** 2)),
        )
    },
    flows=[
        spm.Division("algae", rate=lambda x, c: c.p["division"] * x**4),
        spm.Birth("algae", rate=lambda x, c: c.p["fecundity"] * x**2),
    ],
)
truth = {"growth": 0.5, "division": 3.0, "fecundity": 0.8}
days = np.linspace(0, 6, 7)

# An ensemble: how does the population depend on the division rate? The first member is the truth.
divisions = np.append(truth["division"], np.linspace(0, 6, 499))
sweep = spm.ensemble(model, truth, days, vary={"division": divisions}).check()
totals = sweep.total("algae")[:, -1]
print(f"{len(divisions)} members end with {totals.min():.1f} to {totals.max():.1f} algae.\n")

# An experiment: measure 1,000 algae a day, in 25 bins.
edges = np.linspace(0, 1, 26)
expected = np.asarray(sweep.counts("algae", edges)[0])
counts = np.random.default_rng(0).multinomial(1000, expected / expected.sum(1, keepdims=True))
data = spm.Histograms(edges, counts, times=days)

# A fit, from guesses that are off by a factor of three or so.
guesses = {"growth": 1.5, "division": 1.0, "fecundity": 0.2}
result = spm.fit(model, {name: spm.Positive(guess) for name, guess in guesses.items()}, data)

print(f"The fit {'converged' if result.converged else 'FAILED'} in {result.steps} steps.")
print(f"{'rate':<10}{'guess':>7}{'truth':>7}{'estimate':>10}   95% interval")
for name, value in truth.items():
    estimate, (low, high) = result.params[name], result.interval(name)
    print(f"{name:<10}{guesses[name]:>7}{value:>7}{estimate:>10.3f}   {low:.3f} to {high:.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
left.plot(divisions[1:], totals[1:])
left.set(title="Ensemble", xlabel="division parameter", ylabel="algae on day 6")
spm.plot.fit(result, ax=middle).set_title("Histograms and fit")
sizes = np.linspace(0, 0.9, 50)
rates = {
    "growth": model.populations["algae"].growth,
    "division": model.flows[0].rate,
    "fecundity": model.flows[1].rate,
}
for name, rate in rates.items():
    spm.plot.band(result.band(rate, sizes), label=name, ax=right)
    [dashes] = right.plot(sizes, rate(sizes, spm.Context(truth)), "k--", linewidth=0.8)
dashes.set_label("truth")
right.set(title="Recovered rates", xlabel="size")
right.legend()

path = Path("output/main_job.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=120)
print(f"\nThe figure is in {path}.")
