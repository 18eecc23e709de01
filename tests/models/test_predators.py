import numpy as np
from models.refinement import assert_converges, run
from numpy.testing import assert_allclose

import spmjax as spm
from spmjax import models
from spmjax.models import formulas


def conserved(solution):
    """`solution`, once it is known to have kept every predator to rounding error."""
    predators = sum(np.array(solution.total(name)) for name in solution.model.populations)
    assert_allclose(predators / predators[..., :1], 1, rtol=1e-12)
    return solution.check()


def settled(entry):
    solution = conserved(spm.solve(*entry, [0, 200], dt=0.01))
    return {name: float(values[-1]) for name, values in solution.integrals.items()}


def test_a_functional_response_curve_is_one_call():
    prey = np.linspace(0, 50, 11)
    curve = spm.ensemble(*models.two_state_predator(beta=2), [0, 20], {"prey": prey}, dt=0.002)
    expected = 0.09 * prey / (1 + 0.09 * prey / 2)
    assert_allclose(conserved(curve).integrals["response"][:, -1], expected, rtol=2e-5)


def test_three_types_of_prey():
    prey, a, b = np.array([[10, 4, 1], [0.09, 0.2, 0.5], [1, 2.5, 0.5]])
    found = settled(models.several_prey_predator(prey=prey, a=a, b=b))
    expected = a * prey / (1 + np.sum(a * b * prey))
    assert_allclose([found[f"response_{i}"] for i in range(3)], expected, rtol=1e-4)
    assert_allclose(found["response"], expected.sum(), rtol=1e-4)


def test_a_switching_predator_favours_the_commoner_prey():
    found = settled(models.switching_predator())
    encounters = 0.09 * np.array([7 * (7 + 0.2 * 3), 3 * (3 + 0.2 * 7)]) / 10
    assert_allclose(list(found.values()), encounters / (1 + encounters.sum()), rtol=1e-4)
    assert found["response_0"] / found["response_1"] > 7 / 3


def test_fixed_handling_time():
    def measure(cells):
        solution = conserved(run(models.fixed_handling_predator(), [0, 0.5, 1, 2, 3, 30], cells, 1))
        return [*solution.total("searching")[1:], solution.integrals["response"][-1]]

    # Searchers obey the delay equation P'(t) = 0.9 (P(t - 1) - P(t)), with the initial handlers as
    # its history. It can be solved one unit of time after another.
    expected = [40.475030, 35.408229, 38.235469, 38.231528, 72.5 / 1.9, 0.9 / 1.9]
    assert_converges(measure, expected, cells=50, tolerance=3e-5)


def test_only_the_mean_handling_time_matters():
    for shape in 1, 2, 4:
        entry = models.distributed_handling_predator(b=2, shape=shape)
        response = conserved(run(entry, [0, 60], 400, 10)).integrals["response"]
        assert_allclose(response[-1], 0.9 / 2.8, rtol=3e-4)


def test_satiation():
    def measure(cells):
        solution = conserved(run(models.satiation_predator(), [0, 20], cells, 1))
        return solution.integrals["response"][-1], solution.mean()[-1], solution.std()[-1]

    # The stationary intake and satiation of de Wit's model, computed apart from this package.
    assert_converges(measure, [2.857393, 0.571479, 0.090427], cells=50, tolerance=1e-2)


def test_a_full_gut_overflows_and_intake_balances_digestion():
    solution = conserved(run(models.satiation_predator(w=0.5), [0, 20], 100, 1))
    response, intake = solution.integrals["response"][-1], solution.integrals["intake"][-1]
    assert intake < 0.9 * 0.5 * response
    assert_allclose(intake, 0.5 * solution.mean()[-1], rtol=1e-4)


def test_the_mantid_against_simulated_individuals():
    rng, satiation, step = np.random.default_rng(0), np.full(4000, 0.5), 0.005
    rates = []
    for _ in range(2000):
        pursuit = np.exp(-np.maximum(1 - satiation / 0.6, 0))
        rate = 10 * 2 * np.maximum(1 - satiation / 0.8, 0) * pursuit * 0.65
        satiation += 0.1 * (rng.random(4000) < rate * step) - 0.5 * satiation * step
        rates.append(rate.mean())
    response = conserved(run(models.mantid(), [0, 20], 100, 1)).integrals["response"][-1]
    assert_allclose(response, np.mean(rates[600:]), rtol=5e-3)


def test_small_prey_approach_the_rashevsky_limit():
    model, params = models.rashevsky_predator(xi=3.0)
    limit = formulas.rashevsky_intake(params)
    assert_allclose(3 * (1 - limit / 0.5 / 0.8), limit)
    smooth = conserved(run((model, params), [0, 0.5], 400, 0.2))
    # The hungry, s < 0.8, obey a linear equation, and the rest digest until they join them.
    start = (np.arange(10000) + 0.5) / 10000
    wait = np.maximum(np.log(start / 0.8) / 0.5, 0)
    end = limit / 0.5 + (np.minimum(start, 0.8) - limit / 0.5) * np.exp(-4.25 * (0.5 - wait))
    assert_allclose(smooth.mean()[-1], np.mean((2 - 2 * start) * end), rtol=1e-4)

    def gap(w):
        solution = run(models.satiation_predator(prey=3 / w, w=w), [0, 20], 100, 0.1)
        return abs(solution.integrals["intake"][-1] / limit - 1)

    assert gap(0.05) < gap(0.1) / 2 < gap(0.2) / 4


def test_short_trials_on_starved_predators_give_ivlevs_curve():
    model, params = models.ivlev_trial()
    for length in 0.1, 0.01:
        food = np.linspace(0.2, 3, 8) / length
        trials = spm.ensemble(model, params, [0, length], {"xi": food}, dt=length / 200)
        curve = formulas.ivlev_curve(length, {**params, "xi": food})
        assert_allclose(trials.env["eaten"][:, -1], curve, rtol=params["a"] * length)


def test_satiation_and_handling_time():
    def measure(cells):
        solution = conserved(run(models.satiation_handling_predator(), [0, 30], cells, 0.8))
        share = solution.total("handling")[-1] / 4
        return share, solution.mean("searching")[-1], solution.std("searching")[-1]

    # The stationary state of the same with handling, computed apart from this package.
    assert_converges(measure, [0.664936, 0.641597, 0.091603], cells=25, tolerance=2e-2)


def test_fast_eaters_stop_at_a_full_gut():
    solution = conserved(run(models.satiation_handling_predator(u=2), [0, 30], 25, 0.4))
    assert solution.mean("handling")[-1] > 0.9
