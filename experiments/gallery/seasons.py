"""Year classes under a yearly harvest, the yield of a fishery, and a seasonal consumer."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save


def draw_pulses():
    fish = spm.Population(
        {"length": (0.1, 1)}, lambda x, c: 0.5 * (1 - x), 0.5, initial=spm.Points(0.1, 100)
    )
    flows = [
        spm.Birth("fish", lambda x, c: 5 * x**3, times=spm.Every(1, first=1)),
        spm.Removal("fish", lambda x, c: 0.3 * (x > 0.5), times=spm.Every(1, 0.5), name="catch"),
    ]
    sol = spm.solve(spm.Model({"fish": fish}, flows), {}, np.linspace(0, 7.75, 311))
    figure, (numbers, lengths) = panels(1, 2)
    numbers.plot(sol.ts, sol.total(), label="alive")
    numbers.plot(sol.ts, sol.removed("catch"), label="caught so far")
    numbers.set(xlabel="year", ylabel="fish")
    numbers.legend(fontsize=8)
    edges = np.linspace(0.1, 1, 91)
    lengths.stairs(sol.counts("fish", edges)[-1], edges, fill=True)
    lengths.set(title="year classes at the end", xlabel="length", ylabel="fish")
    save(figure, "pulses")


def draw_gallery():
    figure, (stock, landed, consumer) = panels(1, 3)
    model, params = spm.models.harvested_fishery()
    sol = spm.solve(model, params, np.linspace(0, 20, 401), save="totals")
    stock.plot(sol.ts, sol.integrals["biomass"])
    stock.set(title="harvested_fishery", xlabel="year", ylabel="biomass (kg)")

    share, minimum = np.meshgrid(np.linspace(0, 1, 15), np.linspace(20, 80, 15))
    rules = {"share": share.ravel(), "minimum": minimum.ravel()}
    runs = spm.ensemble(model, params, [0, 59, 60], rules, spm.Cohort(64), 0.25, save="totals")
    yields = np.diff(runs.env["yield"])[:, -1].reshape(share.shape)
    figure.colorbar(landed.contourf(share, minimum, yields, 12))
    landed.set(title="long-run yield (kg a year)", xlabel="share", ylabel="minimum size (cm)")

    sol = spm.solve(*spm.models.seasonal_consumer(), np.linspace(0, 15, 601), save="totals")
    consumer.semilogy(sol.ts, sol.total(), label="consumers")
    consumer.semilogy(sol.ts, sol.env["resource"], label="resource")
    consumer.set(title="seasonal_consumer", xlabel="year")
    consumer.legend(fontsize=8)
    save(figure, "gallery_seasons")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_pulses()
    draw_gallery()
