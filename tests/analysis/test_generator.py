"""Growth and steady states of populations that jump or divide.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SATIATION, SATIATION_AND_HANDLING, cells, steep_division
from scipy.special import erf

import spmjax as spm

STEEP = cells(lambda x, c: c.p["constant"] + c.p["proportional"] * x, steep_division, 1)
CONSTANT = cells(lambda x, c: c.p["g"], lambda x, c: c.p["b"], 12)


@pytest.mark.parametrize(
    ("constant", "rate", "mean", "std"),
    [(0, 1, 0.523930, 0.112144), (1, 1.794063970, 0.557394, 0.117181)],
)
def test_division_that_is_infinite_at_the_bound(constant, rate, mean, std):
    stable = spm.stable_distribution(STEEP, {"constant": constant, "proportional": 1 - constant})
    assert stable.growth_rate == pytest.approx(rate, rel=1e-6)
    np.testing.assert_allclose([stable.mean(), stable.std()], [mean, std], atol=1e-5)


@pytest.mark.slow
def test_proportional_growth_has_an_eigenfunction_but_no_gap():
    params = {"constant": 0, "proportional": 1}
    stable = spm.stable_distribution(STEEP, params)
    density = np.interp([0.4, 0.5, 0.7, 0.8], stable.centres(), stable.density())
    np.testing.assert_allclose(density, [3.612612, 3.023487, 1.324624, 0.277897], rtol=1e-3)
    # Total size grows at the rate 1 whoever holds it, so a cell is worth its size.
    worth = (stable.reproductive_value() / stable.centres())[150:300]
    np.testing.assert_allclose(worth, worth[0], rtol=1e-4)
    assert abs(spm.spectral_gap(STEEP, params)) < 1e-3


@pytest.mark.slow
def test_constant_rates_and_their_gradients():
    def measures(params):
        stable = spm.stable_distribution(CONSTANT, params)
        values = jnp.array([stable.growth_rate, stable.mean(), stable.std() ** 2])
        return values, values

    slopes, values = jax.jit(jax.jacrev(measures, has_aux=True))({"g": 1.0, "b": 1.0})
    # These are b, g / b and (g / b)² / 3.
    np.testing.assert_allclose(values, [1, 1, 1 / 3], atol=3e-4)
    assert values[0] == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(slopes["g"], [0, 1, 2 / 3], atol=1e-4)
    np.testing.assert_allclose(slopes["b"], [1, -1, -2 / 3], atol=1e-4)


@pytest.mark.slow
def test_uniform_fractions():
    model = cells(lambda x, c: c.p["g"] * x, lambda x, c: x**2, 6, lambda q, c: 1)
    edges = np.array([0, 0.5, 1, 2, 6])

    def measures(g):
        stable = spm.stable_distribution(model, {"g": g})
        return stable.growth_rate, stable.counts("cells", edges)

    (rate, counts), (rate_slope, slopes) = jax.jit(lambda g: jax.jvp(measures, (g,), (1.0,)))(1.0)
    # The rate is g, and the density is proportional to exp(-x² / 2g).
    assert rate == pytest.approx(1, abs=1e-5) and rate_slope == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(counts, np.diff(erf(edges / np.sqrt(2))), atol=1e-4)
    exact = np.diff(-edges * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(slopes, exact, atol=1e-4)


def test_r0_counts_daughters_of_those_who_live_to_divide():
    model = CONSTANT.replace_population("cells", mortality=0.5)
    assert spm.r0(model, {"g": 0.5, "b": 1}, spm.FiniteVolume(50)) == pytest.approx(4 / 3, rel=1e-6)


def test_cell_cycle_with_constant_rates():
    cycle = spm.cell_cycle(CONSTANT, {"g": 1, "b": 1}, spm.FiniteVolume(200))
    assert cycle.division.mean() == pytest.approx(1, abs=1e-3)
    assert cycle.birth.mean() == pytest.approx(0.5, abs=1e-3)
    times = np.array([0, 0.5, 2, np.inf])
    np.testing.assert_allclose(
        cycle.generation_time.counts(None, times), -np.diff(np.exp(-times)), atol=1e-4
    )
    assert cycle.age_at_division.mean() == pytest.approx(0.5, abs=1e-3)
    assert "birth" in repr(cycle) and cycle.to_pandas()["division_mean_size_cells"][0] > 0.99


@pytest.mark.slow
def test_cell_cycle_of_daughters_that_land_at_age_zero():
    # A hazard equal to age gives Rayleigh's distribution of generation times.
    model = spm.Model(
        {"cells": spm.Population({"age": (0, 8)}, 1)},
        [spm.Division("cells", lambda a, c: a, land=0)],
    )
    assert spm.cell_cycle(model, {}).generation_time.mean() == pytest.approx(
        (np.pi / 2) ** 0.5, 1e-3
    )


def test_the_gap_of_two_compartments_has_a_derivative():
    flows = [spm.Jump("a", lambda x, c: c.p["k"] ** 2, to="b"), spm.Jump("b", 1, to="a")]
    model = spm.Model({"a": spm.Population(), "b": spm.Population()}, flows)
    gap = jax.value_and_grad(lambda k: spm.spectral_gap(model, {"k": k}))(3.0)
    np.testing.assert_allclose(gap, [10, 6])


@pytest.mark.slow
def test_satiation():
    rest = spm.equilibrium(SATIATION, {"prey": 10, "meal": 0.1})
    found = [rest.total(), rest.integrals["intake"], rest.mean(), rest.std()]
    np.testing.assert_allclose(found, [1, 2.857393, 0.571479, 0.090427], atol=1e-5)


@pytest.mark.slow
def test_satiation_and_handling_time():
    stable = spm.stable_distribution(
        SATIATION_AND_HANDLING, {"prey": 10}, spm.FiniteVolume({"satiation": 100, "time": 60})
    )
    found = [stable.total("handling"), stable.mean("searching"), stable.std("searching")]
    np.testing.assert_allclose(found, [0.664936, 0.641597, 0.091603], atol=1e-4)


def test_division_on_an_unbounded_axis_asks_for_bounds():
    with pytest.raises(spm.ModelError, match="finite bounds"):
        spm.growth_rate(cells(1, 1, np.inf), {})
