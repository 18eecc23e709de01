"""Random models that mix features, with answers in closed form or by quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, stats

import spmjax as spm
from experiments.accuracy.known_answers import Case, between

quadrature = functools.partial(integrate.quad, epsabs=0, epsrel=1e-11)


@functools.cache
def _shaded(size):
    trees = spm.Population(
        {"x": (0, 4 * size)},
        growth=lambda x, c: c.p["g"],
        mortality=lambda x, c: c.p["k"] * c.integrals["above"](x),
        initial=lambda x, c: c.p["N"] * norm.pdf(x, size, 0.15 * size),
    )
    yearly = spm.Every(lambda c: c.p["period"], lambda c: c.p["first"])
    thinning = spm.Removal("u", lambda x, c: c.p["share"], times=yearly)
    return spm.Model({"u": trees}, [thinning], {"above": spm.Integral("u", kernel="larger")})


def thinned_stand(rng, size, time, number):
    """Pulses with a kernel: trees die in the shade of larger ones, so that N' = -k N^2 / 2."""
    k, share, period = between(rng, 0.3, 5), rng.uniform(0.05, 0.5), rng.uniform(0.15, 0.45)
    first, t = rng.uniform(0.02, 0.3), np.linspace(0, 1, 4)

    def total(end):
        left, last = 1.0, 0.0
        for instant in np.arange(first, end, period):
            left, last = (1 - share) / (1 / left + k * (instant - last) / 2), instant
        return 1 / (1 / left + k * (end - last) / 2)

    params = {"g": rng.uniform(0.2, 1.5) * size / time, "k": k / number / time, "N": number}
    params |= {"share": share, "period": period * time, "first": first * time}
    totals = {"u": number * np.array([total(each) for each in t])}
    return Case("thinned stand", _shaded(size), params, t * time, totals)


@functools.cache
def _stocked(size):
    fish = spm.Population(
        {"x": (0, 2 * size)},
        growth=lambda x, c: c.p["g"],
        mortality=lambda x, c: c.p["M"] + c.p["F"] * (x > c.p["limit"]),
    )
    varied = spm.Spread(lambda y, c: norm.pdf(y, c.p["mean"], c.p["sd"]))
    return spm.Model({"u": fish}, [spm.Inflow("u", lambda c: c.p["R"], at=varied)])


def varied_recruits(rng, size, time, number):
    """A Spread with a threshold: recruits of varied sizes, fished from a size on."""
    mean, sd, limit = rng.uniform(0.4, 0.5), rng.uniform(0.03, 0.06), rng.uniform(0.4, 0.9)
    m, f, t = rng.uniform(0.2, 2), between(rng, 0.5, 8), np.linspace(0, 1, 4)

    def alive(y, end):
        safe = np.clip(limit - y, 0, end)
        later = -np.exp(-m * safe) * np.expm1(-(m + f) * (end - safe)) / (m + f)
        return stats.norm.pdf(y, mean, sd) * (later - np.expm1(-m * safe) / m)

    totals = [quadrature(alive, 0, 1, (e,), points=[limit, max(limit - e, 0)])[0] for e in t]
    params = {"g": size / time, "M": m / time, "F": f / time, "R": number / time}
    params |= {"mean": mean * size, "sd": sd * size, "limit": limit * size}
    return Case(
        "varied recruits", _stocked(size), params, t * time, {"u": number * np.array(totals)}
    )


@functools.cache
def _developing(size):
    larvae = spm.Population(
        {"x": (0, size)},
        growth=lambda x, c: c.p["g"] * c.p["heat"](c.t),
        mortality=lambda x, c: c.p["M"],
        initial=lambda x, c: c.p["N"] * norm.pdf(x, c.p["mean"], c.p["sd"]),
    )
    adults = spm.Population(mortality=lambda x, c: c.p["M"])
    return spm.Model({"u": larvae, "adults": adults}, [spm.Outflow("u", "x", "adults")])


def degree_days(rng, size, time, number):
    """An outflow under a Forcing: larvae that develop as fast as the weather allows."""
    days, heat = np.linspace(0, 1, 21), rng.uniform(0.2, 1.8, 21)
    mean, sd, m = rng.uniform(0.45, 0.55), rng.uniform(0.05, 0.07), rng.uniform(0.1, 1)
    speed, t = rng.uniform(0.5, 0.8), days[::5]
    summed = speed * integrate.cumulative_trapezoid(heat, days, initial=0)[::5]
    young, alive = stats.norm.cdf(1 - summed, mean, sd), number * np.exp(-m * t)
    params = {"g": speed * size / time, "M": m / time, "N": number, "mean": mean * size}
    params |= {"sd": sd * size, "heat": spm.Forcing(days * time, heat)}
    totals = {"u": alive * young, "adults": alive * (1 - young)}
    return Case("degree days", _developing(size), params, t * time, totals)


@functools.cache
def _noisy(size):
    cells = spm.Population(
        {"x": (0, 8 * size)},
        growth=lambda x, c: c.p["g"],
        diffusion=lambda x, c: c.p["d"] * x,
        initial=lambda x, c: c.p["N"] * norm.pdf(x, size, 0.15 * size),
    )
    mass = {"mass": spm.Integral("u", lambda x, c: x)}
    return spm.Model({"u": cells}, [spm.Division("u", lambda x, c: c.p["b"])], mass)


def noisy_growth(rng, size, time, number):
    """Division with diffusion D = d x, under which the mass rises at (g + d) N."""
    g, d, b = rng.uniform(0.3, 1.5), between(rng, 0.005, 0.1), rng.uniform(0.5, 2)
    t = np.linspace(0, 1, 4)
    params = {"g": g * size / time, "d": d * size / time, "b": b / time, "N": number}
    mass = number * size * (1 + (g + d) * np.expm1(b * t) / b)
    totals = {"u": number * np.exp(b * t)}
    return Case("noisy growth", _noisy(size), params, t * time, totals, {"mass": mass})


@functools.cache
def _aged(size):
    fish = spm.Population(
        {"x": (0, size), "age": (0, np.inf)},
        growth=lambda x, c: (c.p["K"] * (size - x[0]), 1),
        mortality=lambda x, c: c.p["F"] * x[0] / size + c.p["M"] * (x[1] > c.p["old"]),
    )
    mass = {"mass": spm.Integral("u", lambda x, c: x[0])}
    return spm.Model({"u": fish}, [spm.Inflow("u", lambda c: c.p["R"])], mass)


def size_and_age(rng, size, time, number):
    """Two axes: fishing by size, and senescence from an age on."""
    k, f, m, old = (
        rng.uniform(1, 4),
        rng.uniform(0.5, 3),
        between(rng, 0.5, 8),
        rng.uniform(0.1, 0.8),
    )
    length, t = lambda a: -np.expm1(-k * a), np.linspace(0, 1, 4)
    alive = lambda a: np.exp(-f * (a - length(a) / k) - m * max(a - old, 0))
    summed = lambda g: number * np.array([quadrature(g, 0, e, points=[min(old, e)])[0] for e in t])
    params = {"K": k / time, "F": f / time, "M": m / time, "old": old * time, "R": number / time}
    mass = {"mass": size * summed(lambda a: length(a) * alive(a))}
    return Case("size and age", _aged(size), params, t * time, {"u": summed(alive)}, mass)


@functools.cache
def _managed(size):
    effort = lambda c: jnp.where(c.env["catch"] < c.p["quota"], c.p["F"], 0)
    fish = spm.Population(
        {"x": (0, size)},
        growth=lambda x, c: c.p["M"] * (size - x),
        mortality=lambda x, c: c.p["M"] + effort(c),
        initial=lambda x, c: c.p["N"] * norm.pdf(x, 0.5 * size, 0.07 * size),
    )
    catch = {"catch": spm.ODE(lambda c: effort(c) * c.integrals["N"], 0.0)}
    return spm.Model({"u": fish}, [], {"N": spm.Integral("u")}, catch)


def quota(rng, size, time, number):
    """A jump that the environment sets off: a fishery that closes once its quota is caught."""
    m, f, closure = rng.uniform(0.1, 1), between(rng, 0.5, 5), rng.uniform(0.05, 0.95)
    t = np.linspace(0, 1, 4)
    caught = lambda t: -number * f / (f + m) * np.expm1(-(f + m) * np.minimum(t, closure))
    params = {"M": m / time, "F": f / time, "N": number, "quota": caught(1)}
    totals = {"u": number * np.exp(-m * t - f * np.minimum(t, closure))}
    return Case("quota", _managed(size), params, t * time, totals, env={"catch": caught(t)})


MIXED = thinned_stand, varied_recruits, degree_days, noisy_growth, size_and_age, quota
