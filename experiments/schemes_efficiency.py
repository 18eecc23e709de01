"""Error against run time for every scheme, once compiled. Run it on an idle machine.

python experiments/schemes_efficiency.py [--levels 5] [--only Box Upwind]
"""

import argparse
import functools
import timeit
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm

SCHEMES = {
    "Cohort": lambda cells: spm.Cohort(max(cells // 4, 32)),
    "FiniteVolume": spm.FiniteVolume,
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
# The model and its parameters, the time, the integral then with its value, and dt times cells.
PROBLEMS = {
    "Gurtin-MacCamy": (
        *spm.models.gurtin_maccamy(),
        10,
        ("z", (1 - np.exp(-5)) / (1 - np.exp(-5) + np.exp(-10))),
        5,
    ),
    "Unit Daphnia": (*spm.models.unit_daphnia(), 2, ("biomass", 0.294793170), 1),
}


def measured(problem, scheme, cells):
    """The relative error, and the best time of five."""
    model, params, end, (name, exact), reach = PROBLEMS[problem]
    dt = reach / cells * (4 if isinstance(scheme, spm.Cohort) else 1)
    run = jax.jit(lambda p: spm.solve(model, p, [0, end], scheme, dt).integrals[name][-1])
    error = abs(float(run(params)) / exact - 1)
    return error, min(timeit.repeat(lambda: run(params).block_until_ready(), number=1))


def main(levels, names):
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for problem, ax in zip(PROBLEMS, panels, strict=True):
        print(f"{problem:30} cells      error   seconds")
        for name in names:
            points = []
            for cells in (80 * 2**level for level in range(levels)):
                error, seconds = measured(problem, SCHEMES[name](cells), cells)
                print(f"  {name:28} {cells:5}   {error:.2e}  {seconds:.2e}", flush=True)
                points.append((seconds, error))
            ax.loglog(*np.transpose(points), "o-", markersize=4, label=name)
        ax.set(title=problem, xlabel="seconds", ylabel="relative error")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/schemes_efficiency.png", dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=5, help="how many resolutions to run")
    parser.add_argument("--only", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    arguments = parser.parse_args()
    main(arguments.levels, arguments.only)
