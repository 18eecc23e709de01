"""Every gallery model with large numbers of individuals, beside its deterministic solution.

    python -m experiments.individuals.gallery [NAME ...] [slopes]

At the last time, each total, mean state and environment variable is compared. The deviation is the
largest difference between the mean of the replicates and the deterministic value, in standard
errors. The deterministic solution's own tolerance is counted into that error. For a few models the
error of a single run is then measured against `scale`.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np

import spmjax as spm

RTOL = 1e-3
# Long enough for most of the individuals to be replaced or changed.
ENDS = {
    "cannibalism": 8,
    "constant_rate_division": 2,
    "energy_budget": 20,
    "food_chain": 60,
    "gambusia": 240,
    "kooijman_metz_constant": 15,
    "kooijman_metz_flow": 15,
    "kooijman_metz_logistic": 15,
    "light_limited_forest": 10,
    "logistic": 8,
    "medfly": 12,
    "sinko_streifer": 2,
    "unit_daphnia": 10,
}
USUAL_END = 3
# The first three sum over all pairs. The last starts from a hundredth of its peak, and with a
# handful of founders the mean of a nonlinear model is not its deterministic solution.
INDIVIDUALS = {"cannibalism": 150, "flocculation": 150, "size_spectrum": 150, "food_chain": 10_000}
USUAL_INDIVIDUALS = 1000


class Comparison(NamedTuple):
    scale: float
    dt: float
    deviation: float
    quantity: str
    scatter: float  # The root mean square of the relative error of single runs.


def quantities(solution):
    found = {f"env {name}": values for name, values in solution.env.items()}
    for name, population in solution.model.populations.items():
        found[f"total {name}"] = solution.total(name)
        found |= {f"mean {axis} of {name}": solution.mean(name, axis) for axis in population.axes}
    return {name: np.asarray(values)[..., -1] for name, values in found.items()}


def compared(name, individuals, members):
    """With a scale at which the largest population reaches so many `individuals`."""
    model, params = getattr(spm.models, name)()
    ts = np.linspace(0, ENDS.get(name, USUAL_END), 201)
    smooth = spm.solve(model, params, ts, rtol=RTOL)
    largest = max((float(smooth.total(pop).max()) for pop in model.populations), default=1)
    scheme = spm.Individuals(
        round(1.5 * individuals + 15 * individuals**0.5), individuals / largest
    )
    runs = spm.ensemble(
        model, params, ts[::20], {}, scheme, save="last", key=jax.random.key(0), members=members
    )
    if not runs.ok.all():
        raise RuntimeError(runs.message)
    exact, deviations, errors = quantities(smooth), {}, []
    for quantity, values in quantities(runs).items():
        if values.ndim == 1 and np.isfinite(values).all() and exact[quantity] != 0:
            errors.append(values / exact[quantity] - 1)
            allowed = np.hypot(errors[-1].std(ddof=1) / np.sqrt(members), RTOL)
            deviations[quantity] = abs(errors[-1].mean()) / allowed
    worst, scatter = max(deviations, key=deviations.get), np.sqrt(np.mean(np.square(errors)))
    return Comparison(scheme.scale, float(runs.dt), deviations[worst], worst, scatter)


def main(names):
    jax.config.update("jax_enable_x64", True)
    print("| Model | scale | dt | Deviation | In |\n|---|---|---|---|---|")
    for name in [each for each in names or spm.models.__all__ if each != "slopes"]:
        found = compared(name, INDIVIDUALS.get(name, USUAL_INDIVIDUALS), members=16)
        cells = f"{found.scale:.3g} | {found.dt:.3g} | {found.deviation:.1f} | {found.quantity}"
        print(f"| {name} | {cells} |", flush=True)
        jax.clear_caches()
    if names and "slopes" not in names:
        return
    sizes = 125, 1000, 8000
    print(f"\n| Model | Error of one run with {sizes} individuals | Slope |\n|---|---|---|")
    for name in "unit_daphnia", "unequal_division", "fixed_handling_predator":
        errors = [compared(name, size, members=32).scatter for size in sizes]
        slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
        print(f"| {name} | {', '.join(f'{e:.2g}' for e in errors)} | {slope:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
