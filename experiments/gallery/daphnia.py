"""Daphnia in a flow culture at five feeding rates: Metz and Diekmann's figure I.3.5.1."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save

FEEDING = np.array([1e6, 5e4, 4.5e4, 4.37e4, 4.36e4])
CRITICAL_FOOD = 87136.564
DAYS = np.arange(401.0)


def culture(alpha):
    # It starts with animals in proportion to the food that it has to spare.
    entry = spm.models.kooijman_metz_flow(
        alpha=alpha, mu=0.05, N0=1e-7 * (alpha - CRITICAL_FOOD / 2)
    )
    # In lean cultures growth stops a hair past maturity, which no uniform grid resolves.
    return spm.solve(*entry, DAYS, spm.Cohort(), dt=min(0.25, 2.5e4 / alpha)).check()


def main():
    figure, axes = panels(2, 3)
    print(f"Means over the last 100 days; the critical food density is {CRITICAL_FOOD}")
    print(f"{'alpha':>9} {'animals':>11} {'food':>9}")
    runs = [culture(alpha) for alpha in FEEDING]
    for alpha, run, ax in zip(FEEDING, runs, axes.flat, strict=False):
        animals, food = run.total()[-100:].mean(), run.env["food"][-100:].mean()
        print(f"{alpha:9.0f} {animals:11.4g} {food:9.1f}")
        ax.plot(DAYS, run.total(), label="animals per ml")
        ax.plot(DAYS, 5 * run.integrals["births"], label="births in 5 days")
        ax.set(title=f"alpha = {alpha:,.0f}", xlabel="day", ylim=(0, None))
        ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    axes[0, 0].legend(fontsize=8)
    edges = np.linspace(0.8, 6.6, 59)
    counts = runs[0].counts("daphnia", edges)
    axes[1, 2].pcolormesh(DAYS, edges[1:] - 0.05, np.sqrt(counts.T), cmap="Blues", vmax=0.4)
    axes[1, 2].set(title="Lengths at the richest feeding", xlabel="day", ylabel="mm")
    save(figure, "gallery_daphnia")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
