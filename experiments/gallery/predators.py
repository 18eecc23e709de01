"""The three models of de Wit's thesis from both of their starts, and functional responses."""

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.figures import panels, save
from spmjax import models
from spmjax.models import formulas

TIMES = np.linspace(0, 8, 161)

# The gallery has one start for each model. These are the others, as densities by population.
OTHER_STARTS = {
    models.fixed_handling_predator: {
        "searching": 30,
        "handling": lambda s, c: 20 + 2 * jnp.sin(10 * s),
    },
    models.satiation_predator: {"searching": lambda s, c: 7.5 * (s**2 - s**4)},
    models.satiation_handling_predator: {
        "searching": lambda s, c: 2 - 2 * s,
        "handling": lambda x, c: jnp.maximum((x[0] / 0.7) ** 2 - (x[0] / 0.7) ** 4, 0),
    },
}


def both_runs(entry):
    first, params = entry()
    second = first
    for name, initial in OTHER_STARTS[entry].items():
        second = second.replace_population(name, initial=initial)
    return [
        spm.solve(model, params, TIMES, spm.FiniteVolume(100), 0.005) for model in (first, second)
    ]


def draw_thesis():
    figure, axes = panels(3, 3)
    print(f"{'model':30} start  response at t = 8  drift in the number of predators")
    for row, entry in zip(axes, OTHER_STARTS, strict=True):
        for start, solution in enumerate(both_runs(entry)):
            number = sum(solution.total(name) for name in solution.model.populations)
            response, drift = solution.integrals["response"], np.ptp(np.array(number)) / number[0]
            print(f"{entry.__name__:30} {start + 1:5}  {response[-1]:17.6f}  {drift:.1e}")
            shown = "handling" if entry is models.fixed_handling_predator else "searching"
            axis = next(iter(solution.model.populations[shown].axes))
            density = solution.density(shown) / number[0]
            row[start].pcolormesh(TIMES, solution.centres(shown), density.T, cmap="Blues", vmin=0)
            row[start].set(title=f"start {start + 1}: {shown}", xlabel="time", ylabel=axis)
            row[2].plot(TIMES, response, label=f"start {start + 1}")
        row[2].set(title=entry.__name__, xlabel="time", ylabel="prey caught per predator")
        row[2].legend(fontsize=8)
    save(figure, "gallery_thesis")


def draw_responses():
    figure, (curves, limit, trials) = panels(1, 3)
    prey, scheme = np.linspace(0, 40, 41), spm.FiniteVolume(100)

    def steady(entry, name, prey):
        runs = spm.ensemble(*entry, [0, 20], {"prey": prey}, scheme, dt=0.002, save="totals")
        return runs.check().integrals[name][:, -1]

    for entry in models.fixed_handling_predator, models.satiation_predator, models.mantid:
        curves.plot(prey, steady(entry(), "response", prey), label=entry.__name__)
    curves.set(title="Functional responses", xlabel="prey density", ylabel="prey caught")

    params, food = models.rashevsky_predator()[1] | {"xi": prey / 10}, prey / 10
    for w in 0.4, 0.2, 0.05:
        intake = steady(models.satiation_predator(w=w), "intake", food / w)
        limit.plot(food, intake, label=f"prey size {w}")
    limit.plot(food, formulas.rashevsky_intake(params), "k:", label="Rashevsky")
    limit.set(title="Ever smaller prey", xlabel="prey biomass", ylabel="intake")

    for length in 1.0, 0.1:
        runs = spm.ensemble(*models.ivlev_trial(), [0, length], {"xi": food / length}, dt=0.002)
        trials.plot(food, runs.env["eaten"][:, -1], label=f"trial of length {length}")
    trials.plot(food, formulas.ivlev_curve(1, params), "k:", label="Ivlev")
    trials.set(title="Starved predators", xlabel="prey biomass × length", ylabel="eaten")
    for ax in figure.axes:
        ax.legend(fontsize=8)
    save(figure, "gallery_responses")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_thesis()
    draw_responses()
