import jax
import numpy as np
import pytest
from models.refinement import assert_converges, run
from numpy.testing import assert_allclose

import spmjax as spm
from spmjax import models

FOODS = [1e5, 2e5, 1e6]
# At constant food, length is a known function of age. So growth rates are roots of the Euler-Lotka
# equation and R0 is an integral over age, and neither needs a grid. This food makes R0 = 1.
CRITICAL_FOOD = 92152.9512


def test_growth_at_constant_food():
    def measure(cells):
        entries = [models.kooijman_metz_constant(food=food) for food in FOODS]
        totals = np.array([run(entry, [0, 159, 160], cells, 6).total() for entry in entries])
        return totals[:, 2] / totals[:, 1]

    growth = np.exp([0.0274566278, 0.1951534749, 0.4591821698])
    assert_converges(measure, growth, cells=100, tolerance=2e-4)


@pytest.mark.slow
def test_lifetime_offspring_at_constant_food():
    # With one newborn a day and no others, the births each day are those of one lifetime.
    model, params = models.kooijman_metz_constant()
    model = model.replace(flows=[spm.Inflow("daphnia", 1)])

    def measure(cells):
        entries = [(model, params | {"food": food}) for food in [*FOODS, CRITICAL_FOOD]]
        return [run(entry, [0, 130], cells, 6).integrals["births"][-1] for entry in entries]

    assert_converges(measure, [1.82880955, 9.44086177, 34.20867302, 1], cells=100, tolerance=1e-2)

    # At this mortality and food, growth stops 0.0005 mm past maturity, so the cells close in on it.
    juveniles = 2.5005 - np.geomspace(1.7005, 0.0005, 150)
    scheme = spm.FiniteVolume(np.append(juveniles, [2.5002, 2.5004, 2.5006, 2.51, 6.6]))
    lean = spm.solve(model, params | {"food": 87136.564, "mu": 0.05}, [0, 300], scheme, dt=0.1)
    assert_allclose(lean.integrals["births"][-1], 1, rtol=2e-3)


def test_large_animals_keep_their_length_breed_less_and_starve():
    model, params = models.kooijman_metz_constant(food=0.2 / 0.8 / 7e-6)
    c, lengths = spm.Context(params), np.array([2.0, 3.0, 4.0])
    daphnia = model.populations["daphnia"]
    assert_allclose(daphnia.growth(lengths, c), 0)
    assert_allclose(daphnia.mortality(lengths, c), [0.1, 0.1, np.inf])
    reduced = 10 * (0.2 * 3**2 - 3**3 / 3 / 6.6) / (2 / 3 * 6.6**2)
    assert_allclose(model.flows[0].rate(lengths, c), [0, reduced, 0])


@pytest.mark.slow
def test_the_equilibrium_of_a_flow_culture():
    def measure(cells):
        solution = run(models.kooijman_metz_flow(), [0, 600], cells, 4)
        return solution.env["food"][-1], solution.total()[-1], solution.mean()[-1]

    # Number and mean length follow from the food balance and survival by age at the critical food.
    assert_converges(measure, [CRITICAL_FOOD, 0.338155816, 1.92578677], cells=100, tolerance=2e-3)


def test_logistic_food_is_grazed_down_to_the_critical_density():
    solution = run(models.kooijman_metz_logistic(), [0, 400], 100, 6)
    food, area = solution.env["food"][-1], solution.integrals["area"][-1]
    assert_allclose(food, CRITICAL_FOOD, rtol=2e-3)
    assert_allclose(1.8e6 * 7e-6 / (1 + 7e-6 * food) * area, 0.5 - 4e-6 * food, rtol=1e-4)


def test_unit_daphnia():
    # Cohorts, because individuals pile up at one size, where a grid loses its order.
    # Food and biomass at t = 2, then food, number and biomass at the equilibrium, where R0 = 1. All
    # were computed apart from this package and without a grid.
    expected = [2.867408376, 0.2947926794, 1.15522276935, 2.66391082653, 1.29807734794]
    for dt, tolerance in (0.2, 2e-5), (0.1, 5e-6):
        solution = jax.device_get(
            spm.solve(*models.unit_daphnia(), [0, 2, 150, 400], spm.Cohort(), dt)
        )
        food, biomass = solution.env["food"], solution.integrals["biomass"]
        found = food[1], biomass[1], food[3], solution.total()[3], biomass[3]
        assert_allclose(found, expected, rtol=tolerance)
        assert_allclose(biomass[2], expected[-1], rtol=4e-6 + tolerance)


@pytest.mark.slow
def test_the_gradient_of_unit_daphnias_biomass():
    model, params = models.unit_daphnia()
    biomass = lambda p: spm.solve(model, p, [0, 300], spm.Cohort(), 0.2).integrals["biomass"][-1]
    slopes = jax.jit(jax.jacfwd(biomass))(params)
    # The derivatives of the equilibrium's biomass, from the condition R0 = 1 and the food balance.
    assert_allclose([slopes["a"], slopes["mu"]], [0.68907998, -5.26589505], rtol=1e-4)


@pytest.mark.slow
def test_the_food_chain_circles_its_upper_equilibrium():
    scheme, ts = spm.FiniteVolume(200, spacing="geometric"), np.linspace(0, 10000, 1001)
    env = jax.device_get(spm.solve(*models.food_chain(), ts, scheme, dt=0.0625).env)
    # The cycles fade over decades, so the window tapers to average them away.
    means = [np.average(env[name], weights=np.hanning(1001)) for name in "RP"]
    # The equilibrium's resource and predators, from the model's life-history integrals.
    assert_allclose(means, [1.56127322e-4, 1.27032992e-4], rtol=3e-3)
