"""How often 95% intervals cover the truth, in simulated studies that are sampled as real ones are.

The data come from closed forms or from individuals simulated one by one, never from the solver.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm


class Design(NamedTuple):
    model: spm.Model
    params: dict[str, Any]
    truth: dict[str, float]
    simulate: Any
    options: dict[str, Any]


def bell(x, mean, sd):
    return jnp.exp(-(((x - mean) / sd) ** 2) / 2)


def hauls():
    """Ten hauls of 60 fish. The fish of a haul share a fifth of their variance."""
    edges = np.linspace(2, 6, 21)
    fish = spm.Population(
        {"length": (0, 8)}, lambda x, c: c.p["g"], initial=lambda x, c: bell(x, 3, 0.5)
    )

    def simulate(rng):
        z = 0.2**0.5 * rng.normal(size=(10, 1)) + 0.8**0.5 * rng.normal(size=(10, 60))
        counts = [np.histogram(haul, edges)[0] for haul in 4 + 0.5 * z]
        return spm.Histograms(edges, counts, np.ones(10), clusters=np.arange(10))

    options = {"scheme": spm.FiniteVolume(64), "dt": 0.05}
    return Design(spm.Model({"fish": fish}), {"g": spm.Positive(0.8)}, {"g": 1}, simulate, options)


def lineages():
    """Twenty lineages of cells that grow as x and divide at the rate b x⁴, in 300 frames."""
    edges, frames = np.linspace(0, 3, 31), 5 + 0.02 * np.arange(300)
    cells = spm.Population({"size": (0, 3.5)}, lambda x, c: x)
    division = spm.Division("cells", lambda x, c: c.p["b"] * x**4, copies=1)

    def lineage(rng):
        births, times = [0.8], [0.0]
        while times[-1] < frames[-1]:
            last = (births[-1] ** 4 + 4 * rng.exponential()) ** 0.25
            times.append(times[-1] + np.log(last / births[-1]))
            births.append(last / 2)
        cycle = np.searchsorted(times, frames) - 1
        return np.array(births)[cycle] * np.exp(frames - np.array(times)[cycle])

    def simulate(rng):
        counts = [np.histogram(lineage(rng), edges)[0] for _ in range(20)]
        return spm.Histograms(edges, counts, clusters=np.arange(20))

    model, options = spm.Model({"cells": cells}, [division]), {"scheme": spm.FiniteVolume(100)}
    return Design(model, {"b": spm.Positive(0.8)}, {"b": 1}, simulate, options)


FISH = spm.Population(
    {"length": (0, 12)},
    lambda x, c: c.p["K"] * (c.p["Linf"] - x),
    initial=lambda x, c: bell(x, 2.5, 0.6),
)
VARIED = spm.with_variation(spm.Model({"fish": FISH}), "K", cv="cv")
GROWTH = {"K": 0.4, "Linf": 9.0, "cv": 0.2}
GROWTH_MARKS = {"K": spm.Positive(0.45), "Linf": spm.Positive(8.5), "cv": spm.Positive(0.15)}


def grown(rng, first, elapsed):
    variance = np.log1p(GROWTH["cv"] ** 2)
    K = GROWTH["K"] * rng.lognormal(-variance / 2, variance**0.5, len(first))
    return GROWTH["Linf"] - (GROWTH["Linf"] - first) * np.exp(-K * elapsed)


def varying_growth():
    """One cohort whose fish differ in K, caught three times by a net that prefers long ones."""
    edges, times = np.linspace(1, 10, 19), np.array([0.7, 1.5, 3.0])

    def catch(rng, time):
        lengths = grown(rng, rng.normal(2.5, 0.6, 5000), time)
        caught = rng.uniform(size=5000) < 1 / (1 + np.exp(5 - lengths))
        return np.histogram(lengths[caught][:200], edges)[0]

    def simulate(rng):
        counts = [catch(rng, time) for time in times]
        return spm.Histograms(edges, counts, times, selectivity=net)

    options = {"scheme": spm.FiniteVolume({"length": 64, "deviate": 12}), "dt": 0.015}
    return Design(VARIED, GROWTH_MARKS, GROWTH, simulate, options)


def net(length, c):
    return jax.nn.sigmoid(length - 5)


def tags():
    """150 fish that differ in K, measured with error at release and at recapture."""

    def simulate(rng):
        first, elapsed = rng.uniform(2, 7, 150), rng.uniform(0.3, 4, 150)
        measured = np.array([first, grown(rng, first, elapsed)]) + rng.normal(0, 0.15, (2, 150))
        return spm.Increments(measured[0], elapsed, measured[1], error=0.15)

    return Design(VARIED, GROWTH_MARKS, GROWTH, simulate, {})


def random_effects():
    """Eight tanks whose mortalities differ, each counted five times."""
    times = np.arange(1.0, 6)
    fish = spm.Population(mortality=lambda x, c: c.p["mu"], initial=500)

    def simulate(rng):
        counts = rng.poisson(500 * np.exp(-rng.normal(0.4, 0.08, (8, 1)) * times))
        series = [spm.Series("fish", row, times, likelihood="poisson") for row in counts]
        return {f"tank{k}": each for k, each in enumerate(series)}

    params = {"mu": spm.Random(spm.Positive(0.3), spm.Positive(0.05))}
    truth = {"mu": 0.4, "mu_sd": 0.08}
    return Design(spm.Model({"fish": fish}), params, truth, simulate, {"dt": 0.15})


def persistent_errors():
    """Forty counts of a declining population, whose errors have a lag-one correlation of 0.6."""
    times = np.linspace(0, 7, 40)
    fish = spm.Population(mortality=lambda x, c: c.p["mu"], initial=lambda x, c: c.p["first"])
    root = np.linalg.cholesky(0.01 * 0.6 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2)))
    simulate = lambda rng: spm.Series(
        "fish", 100 * np.exp(root @ rng.normal(size=40) - 0.3 * times), times
    )
    params = {"mu": spm.Positive(0.2), "first": spm.Positive(80)}
    return Design(spm.Model({"fish": fish}), params, {"mu": 0.3}, simulate, {"dt": 0.1})


DESIGNS = {
    each.__name__: each
    for each in (hauls, lineages, varying_growth, tags, random_effects, persistent_errors)
}


def coverage(design, studies):
    """How many fits converged, and the share of all studies whose interval covers each truth."""
    rng = np.random.default_rng(0)
    datasets = [design.simulate(rng) for _ in range(studies)]
    fits = spm.fit_many(design.model, design.params, datasets, starts=1, **design.options)
    shares = {}
    for name, value in design.truth.items():
        low, high = fits.interval(name)
        shares[name] = np.mean((low < value) & (value < high))
    return fits.converged.sum(), shares


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--studies", type=int, default=200)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", spm.FitWarning)
    for name in arguments.designs:
        converged, shares = coverage(DESIGNS[name](), arguments.studies)
        listed = ", ".join(f"{each} {share:.1%}" for each, share in shares.items())
        print(f"{name}: {converged} of {arguments.studies} converged; covered {listed}", flush=True)


if __name__ == "__main__":
    main()
