"""The division rate of E. coli from one size histogram, beside that from tracking the cells.

Only the histogram is fitted. Growth and the daughter's share are taken as measured.
Data: Yamauchi et al. 2022 (whole colonies) and Tanouchi et al. 2017 (lineages).
"""

from typing import NamedTuple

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
    # Frames of one cell are not independent, but the files do not say which cell each is of.
    data = spm.Histograms(np.append(lower, upper[-1]), rows["n_frames"])
    return data, Tracked((lower + upper) / 2, rows["hazard_per_h"], rows["n_divisions"])


def quantiles(data, shares):
    return np.interp(shares, np.cumsum(data.counts[0]) / data.counts.sum(), data.edges[1:])


def fit_division(folder, condition, data):
    table = read_table(folder / "ecoli_measured.csv")
    [measured] = table[table["condition"] == condition]
    copies, growth = CONDITIONS[condition][0], measured["mean_elongation_per_h"]
    if copies == 1:  # In the lineages, the relative rate doubles from short cells to long ones.
        rows = read_table(folder / "ecoli_lineage_growth.csv")
        rows = rows[rows["celsius"] == int(condition[:2])]
        growth = lambda x: x * np.interp(x, rows["length_um"], rows["elongation_per_h"])
    share, sd = 0.5 if copies == 2 else 0.46, measured["sd_daughter_fraction"]
    return spm.recipes.cell_division(data, growth, share, copies, fraction_sd=sd)


def mean_division_size(result, params):
    stable = spm.stable_distribution(result.model, params, result.scheme)
    x = stable.centres("cells")
    return float(np.average(x, weights=params["division"](x) * stable.density("cells")))


def hazard_ratio(result, tracked):
    """The median of fitted over tracked hazard, in the bins with the central 80% of divisions."""
    below = (np.cumsum(tracked.divisions) - tracked.divisions / 2) / tracked.divisions.sum()
    central = (below > 0.1) & (below < 0.9)
    return float(
        np.median(result.params["division"](tracked.sizes[central]) / tracked.hazard[central])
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
        spm.plot.band(result.band("division", np.linspace(0, end, 100)), label="fit", ax=bottom)
        shown = tracked.sizes < end
        bottom.plot(tracked.sizes[shown], tracked.hazard[shown], "k.", label="tracked")
        bottom.set(xlim=(0, end), xlabel="size", ylabel="divisions per hour")
        bottom.legend()
    print("\ncondition  mean size at division    tracked   error  hazard ratio", *rows, sep="\n")
    save(figure, "fit_ecoli")


if __name__ == "__main__":
    main()
