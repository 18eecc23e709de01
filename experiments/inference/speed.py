"""Times `fit` on a series of histograms, beside SciPy with finite differences on the same solver.

All methods minimise one likelihood on one grid with one step, from the same start, as one search.
Run it alone, with no compile cache.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

import spmjax as spm

jax.config.update("jax_enable_x64", True)
TIMES, EDGES = np.linspace(0, 6, 13), np.linspace(0, 1, 51)
MOST_EVALUATIONS = 3000  # With 50 parameters SciPy would otherwise go on for many minutes.


def problem(parameters):
    """Growth, division and fecundity, and the rest of the parameters as mortality by size."""
    knots = np.linspace(0, 1, parameters - 3)
    algae = spm.Population(
        {"size": (0, 1)},
        growth=lambda x, c: c.p["growth"] * (1.2 - x),
        mortality=lambda x, c: jnp.interp(x, knots, c.p["mortality"]) * x,
        initial=lambda x, c: jnp.exp(-(((x - 0.3) / 0.1) ** 2)),
    )
    flows = [
        spm.Division("algae", lambda x, c: c.p["division"] * x**4),
        spm.Birth("algae", lambda x, c: c.p["fecundity"] * x**2),
    ]
    model = spm.Model({"algae": algae}, flows)
    truth = {"growth": 0.4, "division": 3.0, "fecundity": 0.8, "mortality": 1.5 - knots}
    mean = np.asarray(spm.solve(model, truth, TIMES, spm.FiniteVolume(400)).counts(None, EDGES))
    counts = np.random.default_rng(0).multinomial(20_000, mean / mean.sum(1, keepdims=True))
    starts = {"growth": 0.25, "division": 1.5, "fecundity": 1.5, "mortality": 0.5 + 0 * knots}
    marks = {name: spm.Positive(start) for name, start in starts.items()}
    return model, marks, spm.Histograms(EDGES, counts, TIMES)


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def race(parameters, cells):
    model, marks, data = problem(parameters)
    settings = {"scheme": spm.FiniteVolume(cells), "dt": 1.25 / cells}
    objective = spm.objective(model, marks, data, **settings)
    lbfgs = optax.lbfgs()

    def ours(optimizer):
        result = spm.fit(model, marks, data, optimizer=optimizer, starts=1, **settings)
        return result.objective.start, result.steps

    def scipy():
        options = {"maxfun": MOST_EVALUATIONS}
        found = minimize(objective, objective.start, method="L-BFGS-B", options=options)
        return found.x, found.nit

    # SciPy goes first, so that it too pays for compiling what it calls.
    rows = [
        ("SciPy", scipy),
        ("fit", lambda: ours(None)),
        ("fit, optax.lbfgs", lambda: ours(lbfgs)),
    ]
    for name, method in rows if parameters < 10 else rows[:2]:
        first, ((u, steps), again) = timed(method)[1], timed(method)
        print(
            f"{parameters:>10}  {name:<18}{first:>8.2f}{again:>8.3f}{steps:>7}{objective(u):>11.3f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--parameters", type=int, nargs="+", default=[5, 50])
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()}")
    model, marks, data = problem(5)
    result, seconds = timed(lambda: spm.fit(model, marks, data))
    print(f"Five parameters with all defaults, compilation included: {seconds:.1f} s\n{result}\n")
    print("parameters  method             first s  next s  steps  objective")
    for parameters in arguments.parameters:
        race(parameters, arguments.cells)


if __name__ == "__main__":
    main()
