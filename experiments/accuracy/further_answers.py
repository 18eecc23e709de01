"""More random models that mix features."""

import functools

import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import spmjax as spm
from experiments.accuracy.known_answers import Case, between
from experiments.accuracy.mixed_answers import quadrature

T = np.linspace(0, 1, 4)


def _year_class(size):
    return lambda x, c: c.p["N"] * norm.pdf(x, size, 0.12 * size)


@functools.cache
def _feeding(size):
    eaters = spm.Population(
        {"x": (0, np.inf)},
        growth=lambda x, c: c.p["g"],
        mortality=lambda x, c: c.p["M"] * x / size,
        initial=_year_class(size),
    )
    meals = spm.Jump("u", lambda x, c: c.p["rate"], land=lambda x, c: x + c.p["meal"])
    return spm.Model({"u": eaters}, [meals])


def meals(rng, size, time, number):
    """Jumps on an unbounded axis, with deaths in proportion to size."""
    g, m, rate, meal = rng.uniform([0.2, 0.2, 0.5, 0.1], [1.5, 1.5, 4, 0.5])
    smooth = -m * (T + g * T**2 / 2) + (0.12 * m * T) ** 2 / 2
    total = number * np.exp(smooth - rate * (T + np.expm1(-m * meal * T) / (m * meal)))
    params = {"g": g * size / time, "M": m / time, "rate": rate / time, "meal": meal * size}
    return Case("meals", _feeding(size), params | {"N": number}, T * time, {"u": total})


@functools.cache
def _wandering(size):
    walkers = spm.Population(
        {"x": (0, 4 * size)},
        growth=lambda x, c: c.p["g"],
        diffusion=lambda x, c: c.p["D"],
        initial=_year_class(size),
    )
    cull = spm.Removal(
        "u", lambda x, c: c.p["share"] * (x > c.p["limit"]), times=[lambda c: c.p["date"]]
    )
    return spm.Model({"u": walkers}, [cull])


def culled_walk(rng, size, time, number):
    """Diffusion, and one cull of those above a threshold."""
    g, d, share, date = rng.uniform([0.3, 0.002, 0.3, 0.1], [1.2, 0.03, 0.9, 0.9])
    limit = 1 + g * date + rng.uniform(-0.2, 0.2)
    above = stats.norm.sf(limit, 1 + g * date, np.sqrt(0.12**2 + 2 * d * date))
    params = {"g": g * size / time, "D": d * size**2 / time, "share": share, "N": number}
    params |= {"date": date * time, "limit": limit * size}
    total = number * (1 - share * above * (date < T))
    return Case("culled walk", _wandering(size), params, T * time, {"u": total})


@functools.cache
def _fed(size):
    fish = spm.Population(
        {"x": (0, np.inf)},
        growth=lambda x, c: c.p["g"] * c.env["food"],
        mortality=lambda x, c: c.p["M"] * c.env["food"],
        initial=_year_class(size),
    )
    feeding = spm.Reset("food", lambda c: 1.0, spm.Every(lambda c: c.p["period"], 0))
    food = {"food": spm.ODE(lambda c: -c.p["decay"] * c.env["food"], 1.0)}
    return spm.Model({"u": fish}, [feeding], {"mass": spm.Integral("u", lambda x, c: x)}, food)


def fed_in_pulses(rng, size, time, number):
    """An environment that decays quickly and is reset."""
    g, m, period = rng.uniform([0.5, 0.2, 0.07], [3, 3, 0.3])
    decay = between(rng, 2, 200)
    eaten = -(T // period * np.expm1(-decay * period) + np.expm1(-decay * (T % period))) / decay
    params = {"g": g * size / time, "M": m / time, "decay": decay / time, "period": period * time}
    total = number * np.exp(-m * eaten)
    mass = {"mass": total * size * (1 + g * eaten)}
    return Case("fed in pulses", _fed(size), params | {"N": number}, T * time, {"u": total}, mass)


@functools.cache
def _ranked(size):
    trees = spm.Population(
        {"x": (0, 3 * size)},
        growth=lambda x, c: c.p["g"] / (1 + c.p["k"] * c.integrals["above"](x)),
    )
    seeds = spm.Inflow("u", lambda c: c.p["R"] * (c.t < c.p["stop"]))
    integrals = {
        "above": spm.Integral("u", kernel="larger"),
        "mass": spm.Integral("u", lambda x, c: x),
    }
    return spm.Model({"u": trees}, [seeds], integrals)


def shaded_recruits(rng, size, time, number):
    """A kernel in growth, with an inflow that stops. Nobody dies or overtakes."""
    g, k, stop = rng.uniform(0.5, 2.5), between(rng, 0.3, 10), rng.uniform(0.1, 0.9)
    summed = lambda t: quadrature(lambda born: g * (t - born) / (1 + k * born), 0, min(t, stop))[0]
    params = {"g": g * size / time, "k": k / number, "R": number / time, "stop": stop * time}
    mass = {"mass": number * size * np.array([summed(t) for t in T])}
    totals = {"u": number * np.minimum(T, stop)}
    return Case("shaded recruits", _ranked(size), params, T * time, totals, mass)


FURTHER = meals, culled_walk, fed_in_pulses, shaded_recruits
