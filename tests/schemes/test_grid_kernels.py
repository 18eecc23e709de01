"""Integrals with kernels on finite volumes."""

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import FiniteVolume, Integral

slow = pytest.mark.slow


def stocked(bounds, integrals, **rates):
    moments = {f"m{k}": Integral("all", lambda x, c, k=k: x**k) for k in range(3)}
    population = spm.Population({"x": bounds}, **rates)
    return spm.Model({"all": population}, [spm.Inflow("all", 1)], moments | integrals)


def final_moments(model, end, cells, dt):
    sol = spm.solve(model, {}, [0, end], FiniteVolume(cells), dt, save="totals")
    return [sol.integrals[f"m{k}"][-1] for k in range(3)]


def test_growth_slowed_by_those_who_are_larger():
    growth = lambda x, c: 1 / (1 + c.integrals["above"](x))
    model = stocked(
        (0, 12), {"above": Integral("all", kernel="larger")}, growth=growth, mortality=0.2
    )
    found = final_moments(model, 10, 200, 0.05)
    # tests/models/test_interactions.py says where these values, and those below, come from.
    np.testing.assert_allclose(found, [4.3233235838, 6.2898042041, 23.7062939791], rtol=1e-3)


@slow
def test_shading_by_leaf_area_written_with_those_who_are_smaller():
    area = lambda x, c: x**2
    leaves = {"below": Integral("all", area, "smaller")}
    above = lambda x, c: c.integrals["m2"] - c.integrals["below"](x)
    growth = lambda x, c: (1 - x / 10) * jnp.exp(-0.05 * above(x, c))
    found = final_moments(stocked((0, 10), leaves, growth=growth, mortality=0.2), 10, 200, 0.04)
    np.testing.assert_allclose(found, [4.3233235838, 6.774353703, 19.78556251], rtol=1e-3)


def test_cannibals():
    attack = lambda hunter, prey: 0.05 * hunter * jnp.exp(-(jnp.log(hunter / prey / 4) ** 2) / 0.18)
    kernels = {
        "risk": Integral("all", kernel=lambda x, y, c: attack(y, x)),
        "meals": Integral("all", lambda y, c: y, lambda x, y, c: attack(x, y)),
    }
    model = stocked(
        (1, 10),
        kernels,
        growth=lambda x, c: (10 - x) * (0.1 + 0.05 * c.integrals["meals"](x)),
        mortality=lambda x, c: 0.1 + c.integrals["risk"](x),
    )
    found = final_moments(model, 20, 100, 0.08)
    np.testing.assert_allclose(found, [3.657325, 19.09887, 133.0009], rtol=1e-3)


@slow
def test_a_size_spectrum_in_which_one_kernel_integral_reads_another():
    liking = lambda hunter, prey: jnp.exp(-((hunter - prey - np.log(100)) ** 2) / 2)

    def fed(x, c):
        met = jnp.exp(0.8 * x) * (20 * jnp.exp(-0.05 * x) + c.integrals["prey"](x))
        return met / (met + 20 * jnp.exp(0.75 * x))

    hunting = lambda y, c: (1 - fed(y, c)) * jnp.exp(0.8 * y)
    integrals = {
        "biomass": Integral("all", lambda x, c: jnp.exp(x)),
        "prey": Integral("all", lambda y, c: jnp.exp(y), lambda x, y, c: liking(x, y)),
        "risk": Integral("all", hunting, lambda x, y, c: liking(y, x)),
    }
    model = stocked(
        np.log([0.01, 1000]),
        integrals,
        growth=lambda x, c: (2.4 * fed(x, c) - 0.4) * jnp.exp(-x / 4) * (1 - jnp.exp(x) / 1000),
        mortality=lambda x, c: 0.2 + c.integrals["risk"](x),
    )
    sol = spm.solve(model, {}, [0, 10], FiniteVolume(400), 0.008, save="totals")
    found = sol.total()[-1], sol.integrals["biomass"][-1]
    np.testing.assert_allclose(found, [1.59376655, 10.6844387], rtol=1e-3)


@slow
def test_kernels_between_populations_and_on_two_axes():
    hosts = spm.Population({"size": (0, 1), "load": (0, 2)}, initial=lambda x, c: x[0] * x[1])
    death = lambda x, c: c.integrals["above"](x) + c.integrals["loads"](x)
    guests = spm.Population({"size": (0, 1)}, mortality=death, initial=1, breaks={"size": [0.37]})
    integrals = {
        "above": Integral("hosts", kernel="larger"),
        "loads": Integral("hosts", kernel=lambda x, y, c: x**2 * y[1] * 3 / 4),
    }
    model = spm.Model({"hosts": hosts, "guests": guests}, [], integrals)
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(40), 0.1)
    # The two integrals are 1 - x² and x².
    np.testing.assert_allclose(sol.density("guests")[-1], np.exp(-1), rtol=1e-3)
