"""`land`, a mother's own `fraction`, `copies` and densities of inflow, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean

import spmjax as spm

KEY = jax.random.key(0)


def moment(model, params, scheme, dt, name="moment"):
    return spm.solve(model, params, [0, 1], scheme, dt).integrals[name][-1]


def replicates(model, params, scale):
    scheme = spm.Individuals(8 * scale, scale)
    return spm.ensemble(model, params, [0, 1], {}, scheme, 0.25, key=KEY, members=200).check()


@pytest.mark.parametrize("scheme", [None, spm.FiniteVolume(800)])
def test_daughters_that_land_at_age_zero(scheme):
    # The hazard of a gamma law of shape 2, for which Euler-Lotka reads 2 (k / (k + r))² = 1.
    hazard = lambda a, c: c.p["k"] ** 2 * a / (1 + c.p["k"] * a)
    cells = spm.Population({"age": (0, 12)}, growth=1)
    model = spm.Model({"cells": cells}, [spm.Division("cells", hazard, land=0)])
    rate, slope = jax.value_and_grad(lambda k: spm.growth_rate(model, {"k": k}, scheme=scheme))(2.0)
    assert (rate, slope) == pytest.approx((2 * (2**0.5 - 1), 2**0.5 - 1), rel=1e-3)


def test_cohorts_divide_in_a_pulse_and_land_where_they_are_told():
    cells = spm.Population({"size": (0, 2)}, initial=1)
    flow = spm.Division("cells", 0.5, copies=3, times=[0.5], land=lambda x, c: x**2 / 4)
    model = spm.Model({"cells": cells}, [flow], {"moment": spm.Integral("cells", lambda x, c: x)})
    # Half of the integral of x + 3 x² / 4 from 0 to 2.
    assert moment(model, {}, spm.Cohort(8), 0.5) == pytest.approx(2, rel=1e-9)


def test_daughters_are_spread_one_by_one():
    cells = spm.Population({"size": (0, 1)}, initial=1)
    flow = spm.Division("cells", 1, land=spm.Spread(lambda y, c: y))
    model = spm.Model({"cells": cells}, [flow], {"moment": spm.Integral("cells", lambda x, c: x)})
    # N = exp(t), and daughters have a mean size of 2/3, so M' = -M + 4 N / 3 from M = 1/2.
    exact = 2 / 3 * np.e - 1 / (6 * np.e)
    assert moment(model, {}, spm.FiniteVolume(32), 0.02) == pytest.approx(exact, rel=1e-3)
    runs = replicates(model, {}, 20)
    assert_mean(runs.integrals["moment"][:, -1], exact)
    sizes = runs.individuals().loc[0, 1.0]["size"]
    assert sizes.is_unique


@pytest.mark.slow
def test_a_fraction_that_depends_on_the_mother():
    # A share with density q^(a x) has mean (a x + 1) / (a x + 2). Nobody is left below size 1.
    cells = spm.Population({"size": (0, 2)}, initial=lambda x, c: 1.0 * (x > 1))
    density = lambda q, x, c: q ** (c.p["a"] * x) * (x > 1)
    flow = spm.Division("cells", 1, density, copies=1, times=[0.5])
    model = spm.Model({"cells": cells}, [flow], {"moment": spm.Integral("cells", lambda x, c: x)})
    exact = lambda a: 1.5 - 1 / a + 2 / a**2 * jnp.log((2 * a + 2) / (a + 2))
    found = lambda a: moment(model, {"a": a}, spm.FiniteVolume(40), 0.5)
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(found))(3.0), jax.value_and_grad(exact)(3.0), rtol=1e-3
    )
    assert_mean(replicates(model, {"a": 3.0}, 20).integrals["moment"][:, -1], exact(3.0))


def test_sisters_share_a_mother_whose_size_sets_how_evenly():
    # A beta law with both shapes x has E[q² + (1 - q)²] = (x + 1) / (2 x + 1).
    cells = spm.Population({"size": (0, 4), "place": (0, 1)}, initial=spm.Points((3.05, 0.5)))
    flow = spm.Division("cells", 1, lambda q, x, c: (q * (1 - q)) ** (x[0] - 1), times=[0.5])
    weights = {f"m{k}": spm.Integral("cells", lambda x, c, k=k: x[0] ** k) for k in range(3)}
    model = spm.Model({"cells": cells}, [flow], weights)
    found = spm.solve(model, {}, [0, 1], spm.FiniteVolume((40, 4)), 0.5).integrals
    assert (found["m0"][-1], found["m1"][-1]) == pytest.approx((2, 3.05), rel=1e-9)
    assert found["m2"][-1] == pytest.approx(3.05**2 * 4.05 / 7.1, rel=1e-3)


@pytest.mark.slow
def test_a_phase_of_fixed_length_that_ends_in_division():
    # Cells double every 1 / v, and the density 2^(-x) keeps its shape.
    cells = spm.Population({"x": (0, 1)}, lambda x, c: c.p["v"], 0.3, lambda x, c: 2.0**-x)
    flow = spm.Outflow("cells", "x", "cells", copies=2)
    model, params = spm.Model({"cells": cells}, [flow], {"N": spm.Integral("cells")}), {"v": 1.5}
    rate = 1.5 * np.log(2) - 0.3
    exact = np.exp(rate) / (2 * np.log(2))
    assert moment(model, params, spm.FiniteVolume(64), 1 / 128, "N") == pytest.approx(exact, 1e-3)
    assert_mean(replicates(model, params, 20).total()[:, -1], exact)
    for scheme in None, spm.FiniteVolume(100):
        assert spm.growth_rate(model, params, scheme=scheme) == pytest.approx(rate, rel=1e-3)
        assert spm.r0(model, params, scheme=scheme) == pytest.approx(2 * np.exp(-0.2), rel=1e-3)
    with pytest.raises(spm.ModelError, match="needs a rate of division"):
        spm.cell_cycle(model, params)


def test_an_inflow_with_a_density():
    # At each size n' = f - 2 n, so N(1) is the integral of f times (1 - exp(-2)) / 2.
    arrivals = spm.Inflow("food", lambda x, c: jnp.exp(-x) * (x < c.p["top"]))
    food = spm.Population({"size": (0, 3)}, mortality=2)
    model = spm.Model({"food": food}, [arrivals], {"moment": spm.Integral("food")})
    exact = lambda top: (1 - jnp.exp(-top)) * (1 - np.exp(-2)) / 2
    found = lambda top: moment(model, {"top": top}, spm.FiniteVolume(100), 0.02)
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(found))(1.234), jax.value_and_grad(exact)(1.234), rtol=1e-3
    )
    assert_mean(replicates(model, {"top": 1.234}, 100).total()[:, -1], exact(1.234))
    steady = spm.equilibrium(model, {"top": 1.234})
    assert steady.total() == pytest.approx((1 - np.exp(-1.234)) / 2, rel=1e-3)


def test_what_cannot_be_done_is_refused_by_name():
    age = {"all": spm.Population({"age": (0, np.inf)}, growth=1)}
    with pytest.warns(spm.AccuracyWarning, match="land=0"):
        spm.Model(age, [spm.Division("all", 1)])
    spm.Model(age, [spm.Division("all", 1, axis="age")])
    with pytest.raises(spm.ModelError, match="leave out fraction"):
        spm.Division("all", 1, fraction=0.3, land=0)
    with pytest.raises(spm.ModelError, match="Leave `at` out"):
        spm.Model(age, [spm.Inflow("all", lambda x, c: x, at=1)])
    model = spm.Model(age, [spm.Inflow("all", lambda x, c: jnp.exp(-x))])
    for scheme in spm.Cohort(), spm.FiniteVolume(np.arange(9.0)):
        with pytest.raises(spm.ModelError, match="an Inflow with a density"):
            spm.solve(model, {}, [0, 1], scheme)
