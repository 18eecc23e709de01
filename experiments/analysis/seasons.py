"""Draws how the length of the season changes a growth rate, and the stable ages.

python -m experiments.analysis.seasons
"""

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.figures import panels, save

jax.config.update("jax_enable_x64", True)


def breeding(a, c):
    return 2 * (1 + 0.8 * jnp.cos(2 * jnp.pi * c.t / c.p["T"])) * (a > 1)


def main():
    ages = spm.Population({"age": (0, np.inf)}, growth=1, mortality=0.5)
    model = spm.Model({"voles": ages}, [spm.Birth("voles", breeding)])
    periods = np.linspace(0.5, 4, 22)
    rates = [spm.growth_rate(model, {"T": T}, period=T) for T in periods]
    figure, (left, right) = panels(1, 2)
    left.plot(periods, rates, label="seasonal")
    # A period equal to the age at maturity leaves the rate as it is without seasons.
    left.axhline(np.interp(1, periods, rates), color="0.5", linestyle="--", label="without seasons")
    left.set(xlabel="period of the seasons", ylabel="growth rate")
    left.legend()

    stable = spm.stable_distribution(model, {"T": 1.5}, period=1.5)
    edges = np.linspace(0, 5, 101)
    right.stairs(stable.counts("voles", edges) / np.diff(edges), edges, fill=True)
    right.set(xlabel="age", ylabel="density at peak season")
    save(figure, "floquet")


if __name__ == "__main__":
    main()
