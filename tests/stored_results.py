"""One small result of every kind, and the answers by which a loaded one is compared with it.

`python tests/stored_results.py FILE` writes them all to a file.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm

TS, EDGES = np.array([0.0, 0.5, 1.0]), np.array([0, 0.13, 0.4, 0.77, 1])

FISH = spm.Model(
    {
        "fish": spm.Population(
            {"size": (0, 1)},
            growth=lambda x, c: 1 - x,
            mortality=lambda x, c: c.p["mu"],
            initial=lambda x, c: 20 * (1 - x),
        )
    },
    [spm.Birth("fish", lambda x, c: 6 * x)],
)
FISHED = FISH.replace(flows=[*FISH.flows, spm.Removal("fish", 0.25, times=[1.0], name="catch")])
CELLS = spm.Model(
    {"cells": spm.Population({"size": (0, 6)}, growth=1, initial=1)},
    [spm.Division("cells", lambda x, c: x)],
)
DECAY = spm.Model(
    {"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=lambda x, c: c.p["n"])}
)
MARKS = {"mu": spm.Positive(1.0), "n": spm.Bounded(80, 0, 500)}
COUNTS = spm.Series("all", [61, 36, 22, 15], times=[1, 2, 3, 4], likelihood="poisson")
FOLD = spm.Model(
    {}, environment={"x": spm.ODE(lambda c: c.p["a"] + c.p["b"] - (c.env["x"] - 3) ** 2, 4)}
)


def simulations():
    solve = lambda scheme, model=FISH: spm.solve(model, {"mu": 0.5}, TS, scheme, dt=0.03125)
    grid = spm.FiniteVolume(8)
    results = {
        "finite volumes": solve(grid, FISHED),
        "ensemble": spm.ensemble(FISH, {}, TS, {"mu": [0.1, 0.2]}, grid, 0.03125),
    }
    results["snapshots"] = spm.solve(FISH, {"mu": 0.5}, TS, grid, 0.03125, lambda now: now).saved
    return results


def other_schemes():
    solve = lambda scheme, **more: spm.solve(FISH, {"mu": 0.5}, TS, scheme, 0.03125, **more)
    schemes = spm.Cohort(8), spm.Upwind(8), spm.Box(8), spm.LaxWendroff(8), spm.Characteristics(8)
    results = {type(scheme).__name__: solve(scheme) for scheme in schemes}
    results["Individuals"] = solve(spm.Individuals(64), key=jax.random.key(0))
    doubling = spm.Model(
        {
            "cells": spm.Population(
                {"size": (0, 8)},
                growth=lambda x, c: x,
                initial=lambda x, c: jnp.exp(-4 * (x - 1) ** 2),
            )
        },
        [spm.Division("cells", lambda x, c: x)],
    )
    results["GrowingGrid"] = spm.solve(doubling, {}, TS, spm.GrowingGrid(8), 0.03125)
    results["error estimate"] = spm.error_estimate(
        FISH, {"mu": 0.5}, TS, spm.FiniteVolume(8), 0.03125
    )
    problem = spm.diffusion.Problem({"x": (0, 1)}, 0.1, initial=lambda x, c: jnp.cos(x))
    results["diffusion"] = spm.diffusion.solve(problem, {}, TS, cells=8, dt=0.125)
    return results


def analyses():
    diagram = spm.continuation(FOLD, {"a": 1.0, "b": 0.0}, "a", (-1, 1))
    return {
        "equilibrium": spm.equilibrium(FOLD, {"a": 1.0, "b": 0.0}),
        "diagram": diagram,
        "locus": diagram.points[0].follow("b", (-0.5, 0.5)),
    }


def other_analyses():
    around = lambda c: 1 - (c.env["x"] - 2) ** 2 - (c.env["y"] - 2) ** 2
    circle = {
        "x": spm.ODE(lambda c: (c.env["x"] - 2) * around(c) - (c.env["y"] - 2), 2.5),
        "y": spm.ODE(lambda c: (c.env["y"] - 2) * around(c) + (c.env["x"] - 2), 2),
    }
    crowding = lambda x, c: 1 + (c.p["trait"] - 1) ** 2 + c.integrals["all"]
    rivals = spm.Model(
        {"n": spm.Population(mortality=crowding, initial=1)},
        [spm.Birth("n", 3)],
        {"all": spm.Integral("n")},
    )
    return {
        "stable distribution": spm.stable_distribution(FISH, {"mu": 0.5}),
        "cell cycle": spm.cell_cycle(CELLS, {}, spm.FiniteVolume(24)),
        "sensitivities": spm.sensitivities(spm.growth_rate, FISH, {"mu": 0.5}),
        "limit cycle": spm.limit_cycle(spm.Model({}, environment=circle), {}),
        "singular strategy": spm.singular_strategy(rivals, {"trait": 0.8}, "trait"),
    }


def fits():
    fit = spm.fit(DECAY, MARKS, COUNTS, dt=0.125)
    return {
        "fit": fit,
        "fits": spm.fit_many(DECAY, MARKS, [COUNTS, COUNTS], dt=0.125),
        "profile": fit.profile("mu"),
        "bootstrap": fit.bootstrap(4),
        "band": fit.band(lambda x, c: c.p["mu"] * x, [1, 2]),
        "comparison": spm.compare({"one": fit, "other": fit}),
    }


def data():
    return {
        "histograms": spm.Histograms(
            [0, 1, np.inf],
            [[1, 2], [3, 4]],
            [0, 0],
            unit="µm",
            clusters=["a", "b"],
            noise=spm.Positive(1),
        ),
        "series": COUNTS,
        "growth rate": spm.GrowthRate(0.5, 0.1),
        "increments": spm.Increments([1, 2], [1, 1], [2, 2.5], error=0.1),
        "cycles": spm.Cycles([1, 2], [2, 3], clusters=["a", "b"], states={"strain": ["x", "y"]}),
        "census": spm.Census([1, 2], [2, np.nan], offspring=[0, 1]),
        "forcing": spm.Forcing([0, 1], [2, 3]),
        "marks": [spm.Free(1), spm.Smooth(1, (0, 1)), spm.Random(0, 1)],
    }


def answers(result):
    """What can be read from a result through the API, as a tree of numbers."""
    found = {}
    if hasattr(result, "to_pandas"):
        table = result.to_pandas().reset_index().select_dtypes(["number", "bool"])
        found["table"] = {name: table[name].to_numpy(float) for name in table}
    if hasattr(result, "centres") and result.model.populations:
        found["counts"], found["density"] = result.counts(EDGES), result.density()
    if isinstance(result, spm.Fit | spm.Fits | spm.Bootstrap):
        found["interval"] = np.array([result.interval("mu"), result.interval("n", 0.77)])
    if isinstance(result, spm.Profile):
        found["interval"] = np.array(result.interval(0.9))
    if isinstance(result, spm.Equilibrium):
        found["eigenvalues"] = result.eigenvalues()
    if isinstance(result, spm.Series | spm.Forcing):
        found["values"] = np.array([result.times, result.values])
    return jax.tree.map(np.asarray, found)


def everything():
    groups = simulations, other_schemes, analyses, other_analyses, fits, data
    return {name: result for group in groups for name, result in group().items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    results = everything()
    spm.save(
        sys.argv[1], {"results": results, "answers": {k: answers(v) for k, v in results.items()}}
    )
