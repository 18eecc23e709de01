"""The length-frequency recipe on three simulated fisheries, and on a clam.

Data: Mildenberger, Taylor and Wolff (TropFishR); Brey, Soriano and Pauly 1988.
"""

import time

import matplotlib.pyplot as plt

import spmjax as spm
from experiments.figures import save
from experiments.real_data.tables import data_folder

# The file, and what to compare with.
SERIES = {
    "steady": ("synthetic_lengths_steady.csv", "true Linf 80, K 0.5, Z 1"),
    "seasonal": ("synthetic_lengths_seasonal.csv", "true Linf 80, K 0.5, Z 1"),
    "variable": ("synthetic_lengths_variable.csv", "true Linf 33.7, K 0.47, Z 2.1"),
    "Abra alba": ("abra_alba_lengths.csv", "ELEFAN Linf 10.0 (9.1 to 11.5), K 2.5 (1.5 to 4.2)"),
}


def main():
    folder, rows = data_folder(__doc__), []
    figure, axes = plt.subplots(1, len(SERIES), figsize=(14, 5), layout="constrained")
    for ax, (name, (file, reference)) in zip(axes, SERIES.items(), strict=True):
        began = time.process_time()
        result = spm.recipes.length_frequency(spm.read_histograms(folder / file))
        print(f"{name}, in {time.process_time() - began:.0f} s of CPU time\n{result}", flush=True)
        cells = [
            "{} {:.4g} ({:.4g} to {:.4g})".format(p, result.params[p], *result.interval(p))
            for p in ("Linf", "K", "Z")
        ]
        rows.append(f"{name}: {', '.join(cells)}; {reference}")
        spm.plot.fit(result, ax=ax).set(title=name, ylabel="years")
    print("", *rows, sep="\n")
    save(figure, "fit_lengths")


if __name__ == "__main__":
    main()
