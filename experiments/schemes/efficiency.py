"""Error against run time for every scheme, once compiled. Run it on an idle machine.

python -m experiments.schemes.efficiency [--levels 5] [--only Box Upwind]
"""

import argparse
import functools
import timeit

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm
from experiments.figures import save

SCHEMES = {
    "Cohort": lambda cells: spm.Cohort(max(cells // 4, 32)),
    "FiniteVolume": spm.FiniteVolume,
    "GrowingGrid": lambda cells: spm.GrowingGrid(cells // 4),
    "Upwind": spm.Upwind,
    "Upwind, extrapolated": functools.partial(spm.Upwind, extrapolated=True),
    "LaxWendroff": spm.LaxWendroff,
    "Box": spm.Box,
    "Box, extrapolated": functools.partial(spm.Box, extrapolated=True),
    "Characteristics": spm.Characteristics,
    "Characteristics, RK and AGN": functools.partial(
        spm.Characteristics, method="runge-kutta", nodes="aggregation"
    ),
}
CELLS = spm.Population(
    {"size": (0, 2)},
    growth=lambda x, c: x / 2,
    initial=lambda x, c: 140 * jnp.maximum(x * (1 - x), 0) ** 3,
)
HALVING = spm.Model(
    {"cells": CELLS},
    [spm.Division("cells", lambda x, c: c.p["rate"])],
    {"squares": spm.Integral("cells", lambda x, c: x**2)},
)
# The model and its parameters, the time, the integral then with its value, and dt times cells.
PROBLEMS = {
    "Gurtin-MacCamy": (
        *spm.models.gurtin_maccamy(),
        10,
        ("z", (1 - np.exp(-5)) / (1 - np.exp(-5) + np.exp(-10))),
        5,
    ),
    # Extrapolated from particles in plain NumPy; Characteristics and LaxWendroff converge to it.
    "Unit Daphnia": (*spm.models.unit_daphnia(), 2, ("biomass", 0.2947926794), 1),
    "Division into halves": (HALVING, {"rate": 0.8}, 1, ("squares", 5 / 18 * np.exp(0.6)), 1),
}


def measured(problem, scheme, cells):
    """The relative error, and the best time of five."""
    model, params, end, (name, exact), reach = PROBLEMS[problem]
    dt = reach / cells * (4 if isinstance(scheme, spm.Cohort) else 1)
    run = jax.jit(lambda p: spm.solve(model, p, [0, end], scheme, dt).integrals[name][-1])
    error = abs(float(run(params)) / exact - 1)
    return error, min(timeit.repeat(lambda: run(params).block_until_ready(), number=1))


def main(levels, names):
    figure, panels = plt.subplots(1, 3, figsize=(11, 4.2), layout="constrained")
    lines = {}
    for problem, ax in zip(PROBLEMS, panels, strict=True):
        print(f"{problem:30} cells      error   seconds")
        for name in names:
            if not SCHEMES[name](80).handles(PROBLEMS[problem][0]):
                continue
            points, colour = [], f"C{list(SCHEMES).index(name)}"
            for cells in (80 * 2**level for level in range(levels)):
                error, seconds = measured(problem, SCHEMES[name](cells), cells)
                print(f"  {name:28} {cells:5}   {error:.2e}  {seconds:.2e}", flush=True)
                points.append((seconds, error))
            [lines[name]] = ax.loglog(*np.transpose(points), "o-", color=colour, markersize=4)
        ax.set(title=problem, xlabel="seconds", ylabel="relative error")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5)
    save(figure, "schemes_efficiency")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=5, help="how many resolutions to run")
    parser.add_argument("--only", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    arguments = parser.parse_args()
    main(arguments.levels, arguments.only)
