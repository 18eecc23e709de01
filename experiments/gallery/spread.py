"""The Soay sheep's sizes from year to year, and flocs that coarsen in a stirred tank."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save


def draw_sheep():
    figure, (sizes, growth) = panels(1, 2)
    model, params = spm.models.soay_sheep()
    lambs = model.replace_population("ewes", initial=spm.Points(np.log(12), 100))
    solution = spm.solve(lambs, params, np.arange(21), spm.FiniteVolume(400), 1)
    totals = solution.total()
    for year in 1, 2, 4, 20:
        shares = solution.density()[year] / totals[year]
        sizes.plot(solution.centres(), shares, label=f"year {year}")
    sizes.set(title="from lambs of 12 kg", xlabel="log mass", ylabel="density", xlim=(1.8, 3.7))
    sizes.legend(fontsize=8)
    growth.plot(solution.ts[1:], totals[1:] / totals[:-1], "o-", markersize=3)
    growth.set(title="yearly growth factor", xlabel="year", xticks=np.arange(0, 21, 5))
    save(figure, "spread_sheep")


def draw_flocs():
    figure, (solids, number) = panels(1, 2)
    ts = np.linspace(0, 20, 41)
    solution = spm.solve(*spm.models.flocculation(), ts)
    volume = solution.centres()
    for k in 0, 4, 10, 40:
        solids.semilogx(volume, volume**2 * solution.density()[k], label=f"t = {ts[k]:g}")
    solids.set(xlabel="floc volume", ylabel="solids per log volume", xlim=(0.05, 100))
    solids.legend(fontsize=8)
    number.plot(ts, solution.integrals["solids"], label="solids")
    number.plot(ts, solution.total(), label="flocs")
    number.set(xlabel="time", ylim=(0, 1.1))
    number.legend(fontsize=8)
    save(figure, "spread_flocs")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_sheep()
    draw_flocs()
