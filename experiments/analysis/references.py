"""Holds the analyses, with their defaults, to values that were found by other routes.

    python -m experiments.analysis.references [medfly daphnia cells predators rotifers chain]

Prints each value with its error, and draws the food chain's diagram in output/. derivations.py
derives the references, but for the rotifers' limit cycle.
"""

import sys

import jax
from scipy.optimize import brentq

import spmjax as spm
from experiments.figures import save

jax.config.update("jax_enable_x64", True)


def medfly():
    model, params = spm.models.medfly()
    found = spm.sensitivities(spm.growth_rate, model, params)
    yield "r", found.value, 0.419056619994
    exact = [0.001615871107, -0.1645946379, -0.03198204618, -1.526365988, -0.01132524514]
    for name, slope in zip(["beta0", "beta1", "Aj", "mu0", "mu1"], exact, strict=True):
        yield f"dr/d{name}", found.derivatives[name], slope


def daphnia():
    model, params = spm.models.kooijman_metz_constant()
    r0 = lambda food: spm.r0(model, params | {"food": food})
    yield "R0 at food 2e5", r0(2e5), 9.44086177
    yield "r at food 2e5", spm.growth_rate(model, params | {"food": 2e5}), 0.1951534749
    yield "critical food", brentq(lambda food: r0(food) - 1, 5e4, 2e5), 92152.9512
    biomass = lambda model, params: spm.equilibrium(model, params).integrals["biomass"]
    found = spm.sensitivities(biomass, *spm.models.unit_daphnia())
    yield "unit biomass B", found.value, 1.29807734794
    yield "dB/da", found.derivatives["a"], 0.68907998
    yield "dB/dmu", found.derivatives["mu"], -5.26589505


def cells():
    steep = lambda x, c: jax.numpy.where(x > 0.6, 100 * (x - 0.6) ** 2 / (1 - x), 0)
    cases = {
        "V = x, steep b": (lambda x, c: x, steep, 1, 0.5, 1),
        "V = 1, steep b": (1, steep, 1, 0.5, 1.794063970),
        "V = 1, b = 1": (1, 1, 12, 0.5, 1),
        "V = x, uniform shares": (lambda x, c: x, lambda x, c: x**2, 6, lambda q, c: 1, 1),
    }
    for label, (growth, division, largest, fraction, exact) in cases.items():
        population = spm.Population({"size": (0, largest)}, growth)
        model = spm.Model({"cells": population}, [spm.Division("cells", division, fraction)])
        yield f"r for {label}", spm.growth_rate(model, {}), exact


def predators():
    capture = lambda s, c: 10 * jax.numpy.maximum(1 - 1.25 * s, 0)
    searching = spm.Population({"s": (0, 1)}, lambda s, c: -0.5 * s)
    handling = spm.Population({"s": (0, 1), "time": (0, 1)}, lambda x, c: (0.5 - 0.5 * x[0], 1))
    meals = spm.Jump("searching", capture, land=lambda s, c: s + 0.1)
    stable = spm.stable_distribution(spm.Model({"searching": searching}, [meals]), {})
    yield "satiation, mean", stable.mean(), 0.571479
    yield "satiation, sd", stable.std(), 0.090427
    flows = [spm.Jump("searching", capture, to="busy"), spm.Outflow("busy", "time", "searching")]
    stable = spm.stable_distribution(
        spm.Model({"searching": searching, "busy": handling}, flows), {}
    )
    yield "share handling", stable.total("busy"), 0.664936
    yield "searchers, mean", stable.mean("searching"), 0.641597
    yield "searchers, sd", stable.std("searching"), 0.091603


def rotifers():
    model, params = spm.models.rotifers()
    for changes, exact in ({}, 501.831883), ({"mu": 0.4, "delta": 0.7, "T": 0.3}, 1617.928392):
        (point,) = spm.continuation(model, params | changes, "E", (100, 2000)).points
        yield "Hopf point", point.value, exact
    cycle = spm.limit_cycle(model, params)
    yield "period of the cycle", cycle.period, 3.9857
    yield from zip(
        ["least H", "greatest H"], cycle.extremes("H"), [0.008120, 0.016363], strict=True
    )


def chain():
    diagram = spm.continuation(*spm.models.food_chain(), "Rmax", (0, 4e-4))
    points = [point for point in diagram.points if point.kind != "hopf"]
    for point, exact in zip(points, [8.856903e-6, 8.847567e-5, 2.536023e-4], strict=True):
        yield f"{point.kind} {point.invader or ''}", point.value, exact
    figure = spm.plot.bifurcation(diagram, "P").figure
    figure.set_size_inches(6, 3.6)
    figure.axes[0].ticklabel_format(scilimits=(-2, 3))
    save(figure, "food_chain_diagram")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (medfly, daphnia, cells, predators, rotifers, chain)}
    print(f"{'':38}{'found':>18}{'reference':>18}{'relative error':>16}")
    for name in sys.argv[1:] or cases:
        for label, found, exact in cases[name]():
            error = abs(float(found) / exact - 1)
            print(
                f"{name:10}{label:28}{float(found):18.12g}{exact:18.12g}{error:16.1e}", flush=True
            )
