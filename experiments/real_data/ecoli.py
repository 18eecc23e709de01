"""The division rate of E. coli from one size histogram, beside that from tracking the cells.

Only the histogram is fitted. The mean elongation rate and the spread of the daughter's share are
taken as measured. Data: Yamauchi et al. 2022 (whole colonies) and Tanouchi et al. 2017 (lineages).
"""

from typing import NamedTuple

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm
from experiments.figures import save
from experiments.real_data.tables import data_folder, read_table

# By condition: the daughters kept, and the tracked mean size at division in the fitted window.
CONDITIONS = {"glu30": (2, 1.471), "glu37": (2, 1.664), "25C": (1, 4.506), "37C": (1, 4.548)}


class Tracked(NamedTuple):
    """By bin: what following the cells from frame to frame showed."""

    sizes: np.ndarray
    hazard: np.ndarray
    divisions: np.ndarray


def load(folder, condition):
    colonies = CONDITIONS[condition][0] == 2
    rows = read_table(folder / f"ecoli_{'trees' if colonies else 'lineage'}_sizes.csv")
    rows = rows[rows["condition"] == condition]
    if colonies:  # The cells shrink over the run, so only its end is near a stable distribution.
        rows = rows[rows["window"] == "last_2h"]
    lower, upper = (rows[n] for n in rows.dtype.names if "_lo_" in n or "_hi_" in n)
    # Frames of one cell are correlated, which the overdispersion allows for.
    data = spm.Histograms(
        np.append(lower, upper[-1]), rows["n_frames"], likelihood="dirichlet-multinomial"
    )
    return data, Tracked((lower + upper) / 2, rows["hazard_per_h"], rows["n_divisions"])


def quantiles(data, shares):
    return np.interp(shares, np.cumsum(data.counts[0]) / data.counts.sum(), data.edges[1:])


def fit_division(folder, condition, data):
    table = read_table(folder / "ecoli_measured.csv")
    [measured] = table[table["condition"] == condition]
    low, median, high = quantiles(data, [0.1, 0.5, 0.999])
    cells = spm.Population({"size": (0, 1.5 * high)}, growth=lambda x, c: c.p["elongation"] * x)
    share = lambda q, c: jnp.exp(-(((q - c.p["share"]) / c.p["share_sd"]) ** 2) / 2)
    division = spm.Division("cells", lambda x, c: c.p["hazard"](x), share, CONDITIONS[condition][0])
    elongation = measured["mean_elongation_per_h"]
    params = {
        "elongation": elongation,
        "share": measured["mean_daughter_fraction"],
        "share_sd": measured["sd_daughter_fraction"],
        "hazard": spm.Smooth(lambda x: elongation * (x / median) ** 2, (low, high), knots=12),
    }
    return spm.fit(spm.Model({"cells": cells}, [division]), params, data)


def mean_division_size(result, params):
    stable = spm.stable_distribution(result.model, params, result.scheme)
    x = stable.centres("cells")
    return float(np.average(x, weights=params["hazard"](x) * stable.density("cells")))


def hazard_ratio(result, tracked):
    """The median of fitted over tracked hazard, in the bins with the central 80% of divisions."""
    below = (np.cumsum(tracked.divisions) - tracked.divisions / 2) / tracked.divisions.sum()
    central = (below > 0.1) & (below < 0.9)
    return float(
        np.median(result.params["hazard"](tracked.sizes[central]) / tracked.hazard[central])
    )


def main():
    folder, rows = data_folder(__doc__), []
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), sharex="col", layout="constrained")
    for (condition, (_, truth)), (top, bottom) in zip(CONDITIONS.items(), axes.T, strict=True):
        data, tracked = load(folder, condition)
        result = fit_division(folder, condition, data)
        print(condition, result, sep="\n")
        size = mean_division_size(result, result.params)
        low, high = result.interval(lambda params, r=result: mean_division_size(r, params))
        rows.append(
            f"{condition:<10}{size:>7.3f} ({low:.3f} to {high:.3f}){truth:>9.3f}"
            f"{size / truth - 1:>+8.1%}{hazard_ratio(result, tracked):>14.2f}"
        )
        end = quantiles(data, 0.995)
        spm.plot.fit(result, ax=top).set(title=condition, xlabel=None)
        spm.plot.band(result.band("hazard", np.linspace(0, end, 100)), label="fit", ax=bottom)
        shown = tracked.sizes < end
        bottom.plot(tracked.sizes[shown], tracked.hazard[shown], "k.", label="tracked")
        bottom.set(xlim=(0, end), xlabel="size", ylabel="divisions per hour")
        bottom.legend()
    print("\ncondition  mean size at division    tracked   error  hazard ratio", *rows, sep="\n")
    save(figure, "fit_ecoli")


if __name__ == "__main__":
    main()
