"""The models of the conformance suite. Each has a closed form for every value of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import spmjax as spm

# Parameters that some checks change. "rough" at 1 cuts a hole in the initial density.
USUAL = {"b": 1.0, "rough": 0.0, "slow": 1.0}


class Case(NamedTuple):
    """A model whose population "all" is followed from t = 0 to 1."""

    model: spm.Model
    params: dict  # Those that `exact` reads.
    exact: Callable  # The model's integrals, in order, from the parameters and the time.
    quiet: dict  # Changes to the parameters that stop births and deaths.
    inflow: float = 0.0  # The rate of entry that is left then.
    smooth: bool = True  # Whether nobody crosses a break or leaves through a bound.
    cells: int = 32


def holed(x, c):
    return 1 - c.p["rough"] * (x > 0.2) * (x < 0.45)


def moments(*weights):
    return {f"m{k}": spm.Integral("all", weight) for k, weight in enumerate(weights)}


def crowded_growth():
    """Every kind of feedback, and growth that stops at the upper bound. u = 4 N (1 - x)³."""
    pace = lambda c: c.p["k"] * c.env["season"] / 4
    population = spm.Population(
        {"size": (0, 1)},
        growth=lambda x, c: pace(c) * (1 - x),
        mortality=lambda x, c: c.p["mu"] * c.integrals["m0"],
        initial=lambda x, c: 4 * (1 - x) ** 3 * holed(x, c),
    )
    model = spm.Model(
        {"all": population},
        [spm.Birth("all", lambda x, c: 20 * c.p["b"] * pace(c) * x)],
        moments(1, lambda x, c: x**2),
        {"season": spm.ODE(lambda c: -(c.env["season"] ** 2), 1.0)},
    )

    def exact(p, t):
        total = (1 + t) ** p["k"] / (1 + p["mu"] * ((1 + t) ** (p["k"] + 1) - 1) / (p["k"] + 1))
        return total, total / 15

    return Case(model, {"k": 2.0, "mu": 0.5}, exact, {"b": 0.0, "mu": 0.0})


def maturation():
    """Deaths and births begin at a size that is a parameter. Past it growth is 1 / "slow"."""
    adult = lambda x, c: jnp.where(x > c.p["size"], 1.0, 0.0)
    slowness = lambda x, c: 1 + (c.p["slow"] - 1) * adult(x, c)

    def initial(x, c):
        time_as_adult = c.p["slow"] * jnp.maximum(x - c.p["size"], 0)
        age = jnp.minimum(x, c.p["size"]) + time_as_adult
        return jnp.exp(-c.p["b"] * age - c.p["mu"] * time_as_adult) * slowness(x, c) * holed(x, c)

    def adults(p):
        rate = p["mu"] + 1
        return jnp.exp(-p["size"]) * -jnp.expm1(-rate * p["slow"] * (1 - p["size"])) / rate

    population = spm.Population(
        {"size": (0, 1)},
        growth=lambda x, c: 1 / slowness(x, c),
        mortality=lambda x, c: c.p["mu"] * adult(x, c),
        initial=initial,
    )
    eggs = spm.Population(mortality=1, initial=lambda x, c: adults(c.p) / 2)
    model = spm.Model(
        {"all": population, "eggs": eggs},
        [spm.Inflow("all", lambda c: jnp.exp(c.p["b"] * c.t)), spm.Birth("all", adult, to="eggs")],
        {"adults": spm.Integral("all", adult), "eggs": spm.Integral("eggs")},
    )
    exact = lambda p, t: (adults(USUAL | p) * jnp.exp(t), adults(USUAL | p) * jnp.exp(t) / 2)
    return Case(model, {"size": 0.505, "mu": 0.6}, exact, {"b": 0.0, "mu": 0.0}, 1.0, smooth=False)


def two_axes():
    """Growth of both signs. The axes stay independent, so the mean of a product is known."""
    hump = lambda x: 30 * (x * (1 - x)) ** 2
    population = spm.Population(
        {"size": (0, 1), "reserve": (0, 1)},
        growth=lambda x, c: (c.p["k"] * (1 - x[0]), -x[1] / 2),
        mortality=lambda x, c: c.p["mu"] * c.integrals["m0"],
        initial=lambda x, c: hump(x[0]) * hump(x[1]) * holed(x[0], c),
    )

    def exact(p, t):
        total = 1 / (1 + p["mu"] * t)
        return total, total * (1 - jnp.exp(-p["k"] * t) / 2) * jnp.exp(-t / 2) / 2

    model = spm.Model({"all": population}, [], moments(1, lambda x, c: x[0] * x[1]))
    return Case(model, {"k": 0.7, "mu": 2.0}, exact, {"mu": 0.0})


def unbounded_age():
    population = spm.Population(
        {"age": (0, np.inf)},
        growth=1,
        mortality=lambda a, c: c.p["mu"],
        initial=lambda a, c: jnp.exp(-a) * holed(a, c),
    )

    def exact(p, t):
        mu, fading = p["mu"], jnp.exp(-p["mu"] * t)
        recruits, their_ages = (1 - fading) / mu, (1 - fading * (1 + mu * t)) / mu**2
        return fading + recruits, fading * (1 + t) + their_ages

    model = spm.Model({"all": population}, [spm.Inflow("all", 1)], moments(1, lambda a, c: a))
    return Case(model, {"mu": 8.0}, exact, {"mu": 0.0}, 1.0)


def division():
    """Cells grow exponentially, stay below the bound, and halve at a constant rate."""
    population = spm.Population(
        {"size": (0, 2)},
        growth=lambda x, c: x / 2,
        initial=lambda x, c: 140 * jnp.maximum(x * (1 - x), 0) ** 3 * holed(x, c),
    )
    flows = [spm.Division("all", lambda x, c: c.p["rate"])]
    exact = lambda p, t: (jnp.exp(p["rate"] * t), 5 / 18 * jnp.exp(t - p["rate"] * t / 2))
    model = spm.Model({"all": population}, flows, moments(1, lambda x, c: x**2))
    return Case(model, {"rate": 0.8}, exact, {"rate": 0.0}, cells=64)


def cycle():
    """An outflow closes the axis into a ring, on which jumps mirror the phase."""
    population = spm.Population(
        {"phase": (0, 1)},
        growth=lambda x, c: c.p["speed"],
        initial=lambda x, c: (2 + jnp.cos(2 * np.pi * x)) * holed(x, c),
    )
    flows = [spm.Outflow("all", "phase", "all"), spm.Jump("all", 0.3, lambda x, c: 1 - x)]
    model = spm.Model({"all": population}, flows, moments(lambda x, c: jnp.cos(2 * np.pi * x)))

    def exact(p, t):
        turn = jnp.sqrt((2 * np.pi * p["speed"]) ** 2 - 0.09)
        return (jnp.exp(-0.3 * t) * (jnp.cos(turn * t) + 0.3 * jnp.sin(turn * t) / turn) / 2,)

    return Case(model, {"speed": 0.3}, exact, {})


def diffusion():
    population = spm.Population(
        {"place": (0, 1)},
        diffusion=lambda x, c: c.p["D"],
        initial=lambda x, c: (2 + jnp.cos(np.pi * x)) * holed(x, c),
    )
    model = spm.Model({"all": population}, [], moments(lambda x, c: jnp.cos(np.pi * x)))
    return Case(model, {"D": 0.1}, lambda p, t: (jnp.exp(-p["D"] * np.pi**2 * t) / 2,), {})


def pulses():
    """At one instant some jump to spread sizes, all breed, and growth doubles. Some are culled."""
    population = spm.Population(
        {"size": (0, 1)},
        growth=lambda x, c: c.env["speed"] * (1 - x),
        initial=lambda x, c: 30 * (x * (1 - x)) ** 2 * holed(x, c),
    )
    times = lambda c: c.p["when"]
    sizes = spm.Spread(lambda y, x, c: y * (1 - y) * (1 + (2 * x - 1) * (y - 0.5)))
    flows = [
        spm.Removal("all", lambda x, c: c.p["cull"]),
        spm.Jump("all", lambda x, c: c.p["share"], sizes, times=times),
        spm.Birth("all", lambda x, c: c.p["b"], at=lambda x, c: x / 2, times=times),
        spm.Reset("speed", lambda c: 2 * c.env["speed"], times),
    ]
    integrals = moments(1, lambda x, c: x)
    model = spm.Model({"all": population}, flows, integrals, {"speed": spm.ODE(0, 0.7)})

    def exact(p, t):
        mean = 1 - jnp.exp(-0.7 * jnp.minimum(t, p["when"])) / 2
        jumped = p["share"] * (0.5 + (2 * mean - 1) / 20 - mean)
        later = 1 - (1 - (1.5 * mean + jumped) / 2) * jnp.exp(-1.4 * (t - p["when"]))
        total = jnp.exp(-p["cull"] * t) * jnp.where(t < p["when"], 1, 2)
        return total, total * jnp.where(t < p["when"], mean, later)

    return Case(model, {"when": 0.6, "share": 0.4, "cull": 0.3}, exact, {"b": 0.0, "cull": 0.0})


def encounters():
    """Every pair fuses, shades or culls at a rate that adds up to the same for all sizes."""
    population = spm.Population(
        {"size": (0, 8)},
        mortality=lambda x, c: c.p["shade"] * c.integrals["above"](x),
        initial=lambda x, c: 6 * jnp.maximum(x * (1 - x), 0) * holed(x, c),
    )
    flows = [
        spm.Aggregation("all", lambda x, y, c: c.p["stick"]),
        spm.Removal("all", lambda x, c: c.integrals["near"](x)),
    ]
    kernels = {
        "above": spm.Integral("all", kernel="larger"),
        "near": spm.Integral("all", kernel=lambda x, y, c: c.p["cull"] * (1 + jnp.sin(x - y))),
    }
    exact = lambda p, t: (1 / (1 + (p["cull"] + (p["shade"] + p["stick"]) / 2) * t),)
    params = {"cull": 0.5, "shade": 0.8, "stick": 0.4}
    model = spm.Model({"all": population}, flows, moments(1) | kernels)
    return Case(model, params, exact, dict.fromkeys(params, 0.0))


CASES = {
    case.__name__: case()
    for case in (
        crowded_growth,
        maturation,
        two_axes,
        unbounded_age,
        division,
        cycle,
        diffusion,
        pulses,
        encounters,
    )
}
