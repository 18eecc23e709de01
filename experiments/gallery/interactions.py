"""A forest with and without shade, a lake with and without cannibals, and a size spectrum."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save


def compare(ax, entry, switch, labels, end):
    """The density at the end, with the default parameters and with `switch` set to 0."""
    model, params = entry()
    for label, changes in zip(labels, [{}, {switch: 0}], strict=True):
        sol = spm.solve(model, params | changes, [0, end])
        ax.semilogy(np.atleast_2d(sol.centres())[-1], sol.density()[-1], label=label)
    (axis,) = next(iter(model.populations.values())).axes
    ax.set(title=f"{entry.__name__}, t = {end}", xlabel=axis, ylabel="density", ylim=(1e-2, 10))
    ax.legend(fontsize=8)


def main():
    figure, (forest, lake, sea) = panels(1, 3)
    compare(forest, spm.models.light_limited_forest, "shading", ["shaded", "full light"], 20)
    compare(lake, spm.models.cannibalism, "attack", ["cannibals", "none"], 20)
    model, params = spm.models.size_spectrum()
    sol = spm.solve(model, params, [0, 40], spm.FiniteVolume(100))
    for name in model.populations:
        weight = np.exp(sol.centres(name))
        sea.loglog(weight, weight * sol.density(name)[-1], label=name)
    sea.set(title="size_spectrum, t = 40", xlabel="weight", ylabel="biomass per log weight")
    sea.set_ylim(bottom=1e-3)
    sea.legend(fontsize=8)
    save(figure, "gallery_interactions")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
