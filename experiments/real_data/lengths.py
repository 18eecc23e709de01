"""Von Bertalanffy growth from monthly length histograms: two simulated fisheries, and a clam.

Recruits enter at length 0 in a yearly pulse, grow at K (L - length), die at a constant rate and
are caught with logistic selectivity. Individuals differ in L, which scatters each length in
proportion to itself, and so is written as an error of measurement. AIC decides whether growth is
seasonal. Data: Mildenberger, Taylor and Wolff (TropFishR); Brey, Soriano and Pauly 1988.
"""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm
from experiments.figures import save
from experiments.real_data.tables import data_folder

# The file, years of recruitment before the first sample, and what to compare with.
SERIES = {
    "steady": ("synthetic_lengths_steady.csv", 10, "true L 80, K 0.5"),
    "seasonal": ("synthetic_lengths_seasonal.csv", 10, "true L 80, K 0.5"),
    "Abra alba": ("abra_alba_lengths.csv", 5, "ELEFAN L 10.0 (9.1 to 11.5), K 2.5 (1.5 to 4.2)"),
}


def growth(length, c):
    angle = 2 * jnp.pi * c.t
    season = 1 + c.p["season"][0] * jnp.cos(angle) + c.p["season"][1] * jnp.sin(angle)
    return c.p["K"] * jnp.maximum(season, 0) * jnp.maximum(c.p["L"] - length, 0)


def recruitment(c):
    angle = 2 * jnp.pi * (c.t - c.p["pulse_time"])
    return jnp.exp((jnp.cos(angle) - 1) / (2 * jnp.pi * c.p["pulse_width"]) ** 2)


def selectivity(length, c):
    return jax.nn.sigmoid((length - c.p["half_caught"]) / c.p["catch_width"])


def fit_growth(data, years):
    """Fits without seasons, from starts that scale with the greatest length, and then with."""
    top = data.edges[-1]
    stock = spm.Population({"length": (0, 1.2 * top)}, growth, lambda x, c: c.p["Z"])
    model = spm.Model({"stock": stock}, [spm.Inflow("stock", recruitment)])
    data = data.replace(
        likelihood="dirichlet-multinomial",
        selectivity=selectivity,
        error=lambda length, c: c.p["length_cv"] * length,
    )
    params = {
        "L": spm.Bounded(0.8 * top, 0, 1.2 * top),
        "K": spm.Positive(1.0),
        "Z": spm.Positive(1.0),
        "pulse_time": spm.Free(0.5),
        "pulse_width": spm.Bounded(0.1, 0.02, 0.5),
        "length_cv": spm.Positive(0.1),
        "half_caught": spm.Bounded(0.25 * top, 0, 0.6 * top),
        "catch_width": spm.Bounded(0.03 * top, 0.005 * top, 0.2 * top),
    }
    even = spm.fit(model, params | {"season": np.zeros(2)}, data, t0=-years)
    for name in "L", "K", "Z", "pulse_time", "length_cv":
        params[name] = dataclasses.replace(params[name], start=even.params[name])
    seasonal = spm.fit(model, params | {"season": spm.Bounded([0, 0], -1.5, 1.5)}, data, t0=-years)
    return {"even growth": even, "seasonal growth": seasonal}


def main():
    folder, rows = data_folder(__doc__), []
    figure, axes = plt.subplots(1, 3, figsize=(12, 5), layout="constrained")
    for ax, (name, (file, years, reference)) in zip(axes, SERIES.items(), strict=True):
        fits = fit_growth(spm.read_histograms(folder / file), years)
        ranking = spm.compare(fits)
        best = fits[ranking.best]
        print(name, ranking, best, sep="\n")
        cells = [
            "{} {:.3g} ({:.3g} to {:.3g})".format(p, best.params[p], *best.interval(p))
            for p in ("L", "K", "Z")
        ]
        rows.append(f"{name}, {ranking.best}: {', '.join(cells)}; {reference}")
        spm.plot.fit(best, ax=ax).set(title=name, ylabel="years")
    print("", *rows, sep="\n")
    save(figure, "fit_lengths")


if __name__ == "__main__":
    main()
