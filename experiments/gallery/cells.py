"""The cell distribution that never settles, beside the one that does."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save

GENERATIONS = np.linspace(0, 40, 641)


def main():
    yeast, unequal = spm.models.fission_yeast(), spm.models.unequal_division()
    runs = {
        "equal halves": (yeast, spm.GrowingGrid(128)),
        "shares of 0.5 ± 0.05": (unequal, spm.FiniteVolume(200)),
        "equal halves, on a coarse fixed grid": (yeast, spm.FiniteVolume(25)),
    }
    figure, (*pictures, swings) = panels(1, 3)
    edges = np.linspace(0.2, 1, 81)
    print(f"{'Swing of the mean size':38} {'generation 2':>13} {'generation 40':>14}")
    for index, (name, (entry, scheme)) in enumerate(runs.items()):
        solution = spm.solve(*entry, np.log(2) * GENERATIONS, scheme).check()
        swing = np.ptp(np.reshape(np.array(solution.mean())[1:], (40, 16)), axis=1)
        print(f"{name:38} {swing[1]:13.5f} {swing[-1]:14.5f}")
        swings.plot(np.arange(1, 41), swing, label=name)
        if index < len(pictures):
            shares = solution.counts("cells", edges) / solution.total()[:, None]
            sizes, shown = edges[1:] - 0.005, GENERATIONS <= 12
            pictures[index].pcolormesh(GENERATIONS[shown], sizes, shares[shown].T, cmap="Blues")
            pictures[index].set(title=name, xlabel="generation", ylabel="size")
    swings.set(title="Swing of the mean size", xlabel="generation", ylim=(0, 0.3))
    swings.legend(fontsize=8)
    save(figure, "gallery_cells")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
