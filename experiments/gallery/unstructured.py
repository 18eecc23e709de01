"""Draws the unstructured models and the Leslie matrices of the practice."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save
from spmjax import matrices, models

PRACTICE = {
    "six ages": ([0, 0, 0.35, 0.35, 0.35, 0.1], [0.8] * 5, [10] * 6),
    "population 1": ([0, 4, 20, 60], [0.05, 0.3, 0.6], [500, 50, 6, 3]),
    "population 2": ([0, 1, 1.5, 1.2], [0.8, 0.5, 0.25], [45, 18, 11, 4]),
}


def draw_equations():
    figure, (single, delayed, pairs) = panels(1, 3)
    ts = np.linspace(0, 20, 401)
    for entry in models.malthus, models.logistic:
        single.plot(ts, spm.solve(*entry(), ts, dt=0.05).total(), label=entry.__name__)
    for r in 1.2, 1.8:
        solution = spm.solve(*models.delayed_logistic(r=r), ts, dt=0.004)
        delayed.plot(ts, solution.integrals["N"], label=f"rτ = {r}")
    for entry in models.lotka_volterra, models.holling_predator_prey:
        solution = spm.solve(*entry(), 1.5 * ts, dt=0.05)
        pairs.plot(solution.total("prey"), solution.total("predators"), label=entry.__name__)
    single.set(title="One species", xlabel="time", ylabel="number", ylim=(0, 150))
    delayed.set(title="delayed_logistic", xlabel="time", ylabel="number", ylim=(0, 270))
    pairs.set(title="Two species", xlabel="prey", ylabel="predators", ylim=(0, 75))
    for ax in figure.axes:
        ax.legend(fontsize=8)
    save(figure, "gallery_unstructured")


def draw_matrices():
    figure, axes = panels(1, 3)
    for ax, (name, (fertility, survival, start)) in zip(axes, PRACTICE.items(), strict=True):
        matrix = matrices.leslie(fertility, survival)
        growth, numbers = matrices.growth_rate(matrix), matrices.project(matrix, start, 15)
        print(f"{name:14} λ = {growth:.10f}  damping ratio {matrices.damping_ratio(matrix):.4f}")
        ax.plot(numbers / numbers.sum(1, keepdims=True), marker=".")
        ax.hlines(matrices.stable_distribution(matrix), 0, 15, "k", ":", linewidth=0.8)
        ax.set(title=f"{name}: λ = {growth:.4f}", xlabel="step", xticks=range(0, 16, 5))
    axes[0].set(ylabel="share of each age class")
    save(figure, "gallery_matrices")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_equations()
    draw_matrices()
