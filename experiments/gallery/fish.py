"""The Sinko–Streifer pulse, and Gambusia over one and ten years under four classical schemes."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save

DAYS = np.arange(0, 3651, 5.0)
SCHEMES = {
    "Lax–Wendroff": (spm.LaxWendroff(216), 0.25),
    "box": (spm.Box(216), 1),
    "AGN": (spm.Characteristics(216, nodes="aggregation", capacity=216 + 3650), 1),
    "SGN": (spm.Characteristics(216, nodes="selection"), 1),
}


def draw_pulse(ax):
    model, params = spm.models.sinko_streifer()
    solution = spm.solve(model, params, [0, 0.5, 1, 2], spm.FiniteVolume(800))
    x = solution.centres()
    for t, density in zip(solution.ts[1:], solution.density()[1:], strict=True):
        ax.plot(x, density, label=f"t = {t:g}")
        ax.plot(x, spm.models.formulas.sinko_streifer_density(x, t, params), "k:", linewidth=1)
    ax.set(title="sinko_streifer (dots: exact)", xlabel="size", ylabel="density", xlim=(0, 0.45))
    ax.legend(fontsize=8)


def main():
    figure, (pulse, year, decade) = panels(1, 3)
    draw_pulse(pulse)
    model, params = spm.models.gambusia()
    fine = spm.solve(model, params, DAYS, spm.FiniteVolume(864), 1 / 16, save="totals").total()
    first = DAYS <= 365
    print("Greatest error in the total, as a share of its peak, against FiniteVolume(864)")
    print(f"{'scheme':14} {'one year':>9} {'ten years':>10}")
    for (name, (scheme, dt)), style in zip(SCHEMES.items(), ["-", "--", "-.", ":"], strict=True):
        solution = spm.solve(model, params, DAYS, scheme, dt, save="totals")
        error = np.abs(solution.total() - fine) / fine.max()
        print(f"{name:14} {error[first].max():9.1e} {error.max():10.1e}  {solution.message}")
        year.plot(DAYS[first], solution.total()[first], style, label=name)
        decade.plot(DAYS / 365, solution.total(), style, linewidth=1)
    year.set(title="gambusia: one year", xlabel="day", ylabel="fish", ylim=(0, None))
    year.legend(fontsize=8)
    decade.set(title="gambusia: ten years", xlabel="year", ylim=(0, None))
    save(figure, "gallery_fish")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
