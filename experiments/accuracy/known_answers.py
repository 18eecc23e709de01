"""Random models whose answers are known, in random units.

Each family is written in a unit of size, with the units of time and number among its parameters.
The answers are closed forms, or SciPy's solutions of the few equations that the model reduces to.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, stats

import spmjax as spm

# The bounds of an axis cannot be parameters, so each unit of size is a model of its own.
SIZE_UNITS = 1e-15, 1e-9, 1e-3, 1.0, 1e5, 1e12


class Case(NamedTuple):
    """A problem with the right series, by what is asked of the solution, and one histogram."""

    family: str
    model: spm.Model
    params: dict
    ts: np.ndarray
    totals: dict
    integrals: dict = {}  # noqa: RUF012
    env: dict = {}  # noqa: RUF012
    cumulative: tuple = ()  # Of "u" at the last time: sizes, and the shares below them.


def between(rng, low, high):
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


SEASONS = {
    "remainder": lambda phase, share: abs(phase % 1 - 0.5) < share / 2,
    "cosine": lambda phase, share: -jnp.cos(2 * np.pi * phase) > jnp.cos(np.pi * share),
    "steps": lambda phase, share: (
        jnp.floor(phase - (1 - share) / 2) - jnp.floor(phase - (1 + share) / 2)
    ),
}


@functools.cache
def _fished(size, form):
    fish = spm.Population(
        {"x": (0, np.inf)},
        growth=lambda x, c: c.p["K"] * (size - x),
        mortality=lambda x, c: c.p["M"] + c.p["F"] * SEASONS[form](c.t / c.p["year"], c.p["share"]),
        initial=lambda x, c: c.p["N"] * norm.pdf(x, c.p["mean"], c.p["sd"]),
    )
    return spm.Model({"u": fish}, integrals={"area": spm.Integral("u", lambda x, c: x**2)})


def season(rng, size, time, number):
    """A year class that grows, and is fished in a season of between an hour and four months."""
    years, share = rng.integers(2, 25), between(rng, 1e-4, 0.3)
    k, m, taken = rng.uniform([0.5, 0, 0.5], [2, 2, 3]) / years
    mean = rng.uniform(0.1, 0.4) * size
    sd, t = mean * between(rng, 1e-4, 0.12), np.linspace(0, years, 7)
    fished = np.floor(t) + np.clip((t % 1 - 0.5) / share + 0.5, 0, 1)
    total, shrunk = number * np.exp(-m * t - taken * fished), np.exp(-k * t)
    means, sds = size - (size - mean) * shrunk, sd * shrunk
    params = {"K": k / time, "M": m / time, "F": taken / share / time, "year": time}
    params |= {"share": share, "N": number, "mean": mean, "sd": sd}
    levels = np.array([0.05, 0.3, 0.5, 0.9])
    return Case(
        "season",
        _fished(size, rng.choice(list(SEASONS))),
        params,
        t * time,
        {"u": total},
        {"area": total * (means**2 + sds**2)},
        cumulative=(stats.norm.ppf(levels, means[-1], sds[-1]), levels),
    )


THRESHOLDS = {
    "weight": lambda x, limit: x**3 > limit**3,
    "heaviside": lambda x, limit: jnp.heaviside(x - limit, 0.5),
    "table": lambda x, limit: jnp.array([0.0, 1])[jnp.digitize(x, limit[None])],
}


@functools.cache
def _recruited(size, form):
    is_large = lambda x, c: 1.0 * THRESHOLDS[form](x / size, jnp.asarray(c.p["limit"]))
    fish = spm.Population(
        {"x": (0, size)},
        growth=lambda x, c: c.p["g"],
        mortality=lambda x, c: c.p["M"] + c.p["F"] * is_large(x, c),
    )
    flows = [spm.Inflow("u", lambda c: c.p["R"])]
    return spm.Model({"u": fish}, flows, {"large": spm.Integral("u", is_large)})


def threshold(rng, size, time, number):
    """Steady recruits whose mortality jumps at a size."""
    limit, m, f = rng.uniform(0.05, 0.6), rng.uniform(0.2, 3), between(rng, 0.5, 30)
    t = np.linspace(0, rng.uniform(0.75, 0.95), 6)
    small = lambda x: -np.expm1(-m * np.minimum(x, limit)) / m
    large = lambda x: -np.exp(-m * limit) * np.expm1(-(m + f) * np.maximum(x - limit, 0)) / (m + f)
    x = np.linspace(0, t[-1], 9)[1:-1]
    return Case(
        "threshold",
        _recruited(size, rng.choice(list(THRESHOLDS))),
        {"g": size / time, "M": m / time, "F": f / time, "limit": limit, "R": number / time},
        t * time,
        {"u": number * (small(t) + large(t))},
        {"large": number * large(t)},
        cumulative=(x * size, (small(x) + large(x)) / (small(t[-1]) + large(t[-1]))),
    )


@functools.cache
def _spawning(size):
    adults = spm.Population(
        {"x": (0, 2 * size)},
        growth=lambda x, c: c.p["g"],
        mortality=lambda x, c: c.p["M"],
        initial=lambda x, c: c.p["N"] * norm.pdf(x, 0.1 * size, c.p["spread"]),
    )
    eggs = lambda x, c: c.p["g"] * (0.5 / size + 10 * norm.pdf(x, c.p["peak"], c.p["sd"]))
    return spm.Model({"u": adults, "eggs": spm.Population()}, [spm.Birth("u", eggs, to="eggs")])


def narrow_peak(rng, size, time, number):
    """A year class that lays most of its eggs within a narrow range of sizes."""
    m, peak = rng.uniform(0.2, 2), rng.uniform(0.3, 0.9)
    spread, sd, t = between(rng, 1e-3, 0.015), between(rng, 1e-3, 0.05), np.linspace(0, 1.2, 5)
    width, wait = np.hypot(spread, sd), peak - 0.1
    passed = stats.norm.cdf(t, wait - m * width**2, width)
    burst = 10 * np.exp(-m * wait + (m * width) ** 2 / 2) * (passed - passed[0])
    params = {"g": size / time, "M": m / time, "N": number}
    return Case(
        "narrow peak",
        _spawning(size),
        params | {"spread": spread * size, "peak": peak * size, "sd": sd * size},
        t * time,
        {"u": number * np.exp(-m * t), "eggs": number * (burst - 0.5 * np.expm1(-m * t) / m)},
    )


@functools.cache
def _batch(size):
    pace = lambda c: c.p["mu"] * c.env["S"] / (c.p["K"] + c.env["S"])
    cells = spm.Population(
        {"x": (0, np.inf)},
        growth=lambda x, c: pace(c) * x,
        initial=lambda x, c: c.p["N"] * norm.pdf(x, size, 0.1 * size),
    )
    sugar = spm.ODE(lambda c: -pace(c) * c.integrals["mass"], initial=lambda c: c.p["S0"])
    mass = spm.Integral("u", lambda x, c: x)
    return spm.Model({"u": cells}, integrals={"mass": mass}, environment={"S": sugar})


def depletion(rng, size, time, number):
    """Cells that grow by Monod's law until the sugar is gone."""
    sugar = between(rng, 3, 300)
    k = sugar * between(rng, 1e-6, 0.3)
    t = np.linspace(0, np.log(1 + sugar) * rng.uniform(1.3, 4), 8)
    # In the logarithm of the sugar the equation is not stiff.
    falling = lambda t, y: -(1 + sugar - np.exp(y)) / (k + np.exp(y))
    path = integrate.solve_ivp(
        falling, t[[0, -1]], [np.log(sugar)], "LSODA", t, rtol=1e-11, atol=1e-11
    )
    left, unit = np.exp(path.y[0]), number * size
    return Case(
        "depletion",
        _batch(size),
        {"mu": 1 / time, "K": k * unit, "S0": sugar * unit, "N": number},
        t * time,
        {"u": np.full(len(t), number)},
        {"mass": (1 + sugar - left) * unit},
        {"S": left * unit},
    )


@functools.cache
def _spectrum(size):
    fish = spm.Population(
        {"x": (size, 1e10 * size)},
        growth=lambda x, c: c.p["g"] * size * (x / size) ** 0.75,
        mortality=lambda x, c: c.p["M"] * (x / size) ** -0.25,
        initial=lambda x, c: c.p["N"] / size * (x / size) ** -c.p["slope"],
    )
    return spm.Model({"u": fish})


def spectrum(rng, size, time, number):
    """A power law over ten decades, with allometric growth and mortality."""
    slope, m, t = rng.uniform(1.6, 2.5), rng.uniform(0.2, 0.8), np.linspace(0, rng.uniform(1, 8), 5)
    grown = lambda x, t: (x**0.25 + t / 4) ** 4

    def survivors(t, largest=1e10):
        density = lambda y: np.exp((1 - slope) * y) * (grown(np.exp(y), t) / np.exp(y)) ** -m
        return integrate.quad(density, 0, np.log(grown(largest, -t)), epsabs=0, epsrel=1e-10)[0]

    x = grown(np.array([1.5, 4, 30, 1e3]), t[-1])
    return Case(
        "spectrum",
        _spectrum(size),
        {"g": 1 / time, "M": m / time, "N": number, "slope": slope},
        t * time,
        {"u": number * np.array([survivors(each) for each in t])},
        cumulative=(x * size, np.array([survivors(t[-1], each) for each in x]) / survivors(t[-1])),
    )


@functools.cache
def _dividing(size):
    cells = spm.Population(
        {"x": (0, 8 * size)},
        growth=lambda x, c: c.p["g"],
        initial=lambda x, c: c.p["N"] * norm.pdf(x, size, c.p["sd"]),
    )
    at_night = lambda x, c: c.p["b"] * (c.t % c.p["day"] > (1 - c.p["share"]) * c.p["day"])
    mass = {"mass": spm.Integral("u", lambda x, c: x)}
    return spm.Model({"u": cells}, [spm.Division("u", at_night)], mass)


def nightly_division(rng, size, time, number):
    """Cells that grow all day and divide only in a window at its end, which needs a grid."""
    days, share, doublings = rng.integers(2, 6), between(rng, 0.01, 0.5), rng.uniform(0.3, 0.8)
    t, gain = np.arange(days + 1.0), rng.uniform(0.3, 0.8)
    total = np.exp(doublings * t)
    lived = total[:-1] * (1 - share + share * np.expm1(doublings) / doublings)
    params = {"g": gain * size / time, "b": doublings / share / time, "day": time, "share": share}
    return Case(
        "nightly division",
        _dividing(size),
        params | {"N": number, "sd": rng.uniform(0.1, 0.18) * size},
        t * time,
        {"u": number * total},
        {"mass": number * size * (1 + gain * np.append(0, np.cumsum(lived)))},
    )


PLAIN = season, threshold, narrow_peak, depletion, spectrum, nightly_division


def true_error(case, solution):
    """The greatest relative error. A value below 1% of its series' greatest counts as that 1%."""
    pairs = [(solution.total(name), right) for name, right in case.totals.items()]
    pairs += [(solution.integrals[name], right) for name, right in case.integrals.items()]
    pairs += [(solution.env[name], right) for name, right in case.env.items()]
    errors = [abs(np.asarray(a) - b) / np.maximum(b, b.max() / 100) for a, b in pairs]
    if case.cumulative:
        sizes, shares = case.cumulative
        counts = np.asarray(solution.counts("u", np.array([-np.inf, *sizes, np.inf])))[-1]
        errors.append(abs(np.cumsum(counts)[:-1] / counts.sum() - shares))
    return float(np.max(np.concatenate(errors)))
