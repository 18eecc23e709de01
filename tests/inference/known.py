"""Data that the solver did not make: closed forms, and individuals simulated one by one."""

import jax.numpy as jnp
import numpy as np
from scipy.special import erf, ndtr

import spmjax as spm

GRID = spm.FiniteVolume(64)

# One cohort of fish with von Bertalanffy growth stays normally distributed.
FISH = spm.Model(
    {
        "fish": spm.Population(
            {"length": (0, 10)},
            growth=lambda x, c: c.p["K"] * (c.p["L"] - x),
            mortality=lambda x, c: c.p["mu"],
            initial=lambda x, c: 2000 * jnp.exp(-(((x - 2.5) / 0.7) ** 2) / 2) / (0.7 * 2.506628),
        )
    }
)
FISH_TRUTH = {"K": 0.25, "L": 8.0, "mu": 0.3}
FISH_MARKS = {"K": spm.Positive(0.4), "L": spm.Positive(6.0), "mu": 0.3}
EDGES, TIMES = np.linspace(0, 10, 26), np.array([0.5, 1.0, 1.7, 3.0])


def fish_moments(times, K=0.25, L=8.0):
    shrink = np.exp(-K * np.asarray(times))[:, None]
    return L + (2.5 - L) * shrink, 0.7 * shrink


def fish_counts(times=TIMES, K=0.25, L=8.0, mu=0.3):
    mean, sd = fish_moments(times, K, L)
    below = ndtr(np.maximum((EDGES - mean) / sd, -2.5 / 0.7))  # Nobody starts below length 0.
    return 2000 * np.exp(-mu * np.asarray(times))[:, None] * np.diff(below)


def fish_sample(seed=0, **options):
    return spm.Histograms(
        EDGES, np.random.default_rng(seed).poisson(fish_counts()), TIMES, **options
    )


# With growth g x, division b x² and uniform shares, the stable density is half a normal one.
def cells(division):
    population = spm.Population({"size": (0, 6)}, growth=lambda x, c: c.p["g"] * x)
    return spm.Model({"cells": population}, [spm.Division("cells", division, lambda q, c: 1)])


def cell_sample(size, seed=0):
    """For b = g."""
    edges = np.linspace(0, 4.5, 31)
    shares = np.diff(erf(edges / np.sqrt(2)))
    return spm.Histograms(
        edges, np.random.default_rng(seed).multinomial(size, shares / shares.sum())
    )


ALGAE = spm.Model(
    {
        "algae": spm.Population(
            {"size": (0, 1)},
            growth=lambda x, c: c.p["growth"] * (1 - x),
            mortality=lambda x, c: c.p["mortality"] * (1 - x),
            initial=lambda x, c: x**2 * (1 - x) ** 4,
        )
    },
    [
        spm.Division("algae", lambda x, c: c.p["division"] * x**4),
        spm.Birth("algae", lambda x, c: c.p["fecundity"] * x**2),
    ],
)
ALGAE_TRUTH = {"growth": 0.6, "division": 3.0, "mortality": 1.0, "fecundity": 1.2}


def individual_algae(rng, founders, times, growth, division, mortality, fecundity):
    """The sizes of all who live at each time, by exact simulation of every event (thinning)."""
    x, t = rng.beta(3, 5, founders), np.zeros(founders)
    ceiling, alive = division + mortality + fecundity, [[] for _ in times]
    grown = lambda x, duration: 1 - (1 - x) * np.exp(-growth * duration)
    while len(x):
        end = t + rng.exponential(1 / ceiling, len(x))
        for sizes, time in zip(alive, times, strict=True):
            present = (t <= time) & (time < end)
            sizes.append(grown(x[present], time - t[present]))
        x, t = grown(x, end - t)[end < times[-1]], end[end < times[-1]]
        rates = np.cumsum([mortality * (1 - x), division * x**4, fecundity * x**2], axis=0)
        event = np.sum(rng.uniform(0, ceiling, len(x)) > rates, axis=0)
        divides, spawns, stays = event == 1, event == 2, event >= 2
        x = np.concatenate([x[stays], x[divides] / 2, x[divides] / 2, 0 * x[spawns]])
        t = np.concatenate([t[stays], t[divides], t[divides], t[spawns]])
    return [np.concatenate(sizes) for sizes in alive]


# Exponential decay, whose estimates have closed forms.
DECAY = spm.Model(
    {}, environment={"n": spm.ODE(lambda c: -c.p["mu"] * c.env["n"], lambda c: c.p["n0"])}
)
DECAY_TIMES = np.arange(8.0)
DECAY_MARKS = {"mu": spm.Positive(0.1), "n0": spm.Positive(30.0)}


def decay_series(seed=0, mu=0.3, noise=0.1):
    values = 100 * np.exp(-mu * DECAY_TIMES + np.random.default_rng(seed).normal(0, 0.1, 8))
    return spm.Series("n", values, DECAY_TIMES, noise=noise)


def regression(series):
    """Least squares for log n0 and mu: the estimates, and their covariance for a noise of 0.1."""
    design = np.column_stack([np.ones(8), -DECAY_TIMES])
    inverse = np.linalg.inv(design.T @ design)
    return inverse @ design.T @ np.log(series.values), 0.01 * inverse


# A normal cohort that drifts at the speed g, so that g is its mean less 3 after one unit of time.
DRIFT = spm.Model(
    {
        "fish": spm.Population(
            {"length": (0, 8)},
            growth=lambda x, c: c.p["g"],
            initial=lambda x, c: jnp.exp(-(((x - 3) / 0.5) ** 2) / 2),
        )
    }
)
DRIFT_EDGES, DRIFT_GRID = np.linspace(2, 6, 21), {"scheme": GRID, "dt": 0.04}


def hauls(rng, shared=0.2):
    """Ten hauls of 60 fish for g = 1, whose fish share some of their variance, and the lengths."""
    z = shared**0.5 * rng.normal(size=(10, 1)) + (1 - shared) ** 0.5 * rng.normal(size=(10, 60))
    counts = [np.histogram(haul, DRIFT_EDGES)[0] for haul in 4 + 0.5 * z]
    return spm.Histograms(DRIFT_EDGES, counts, np.ones(10), clusters=np.arange(10)), 4 + 0.5 * z
