"""Two patches, an epidemic by age, and cells that lose their synchrony."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save


def main():
    figure, (patches, epidemic, phases) = panels(1, 3)
    sol = spm.solve(*spm.models.two_patches(), np.linspace(0, 10, 101))
    spm.plot.totals(sol, "N", ax=patches).set(title="two_patches", yscale="log", ylim=(0.05, 20))
    print(sol)
    sol = spm.solve(*spm.models.epidemic_by_age(), np.linspace(0, 80, 161))
    spm.plot.totals(sol, "N", ax=epidemic).set(title="epidemic_by_age")
    print(sol)
    sol = spm.solve(*spm.models.cell_cycle(), np.linspace(0, 100, 201))
    spm.plot.totals(sol, "N", ax=phases).set(title="cell_cycle", yscale="log", ylim=(0.05, 20))
    print(sol)
    save(figure, "gallery_classes")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
