import numpy as np
from models.refinement import assert_converges, run
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import spmjax as spm
from spmjax import models


def test_malthus():
    assert_allclose(spm.solve(*models.malthus(), [0, 10]).total()[-1], 10 * np.exp(2), rtol=2e-4)


def test_logistic():
    ts = np.linspace(0, 20, 11)
    exact = 0.5 / (0.005 + (0.5 - 0.05) / 10 * np.exp(-0.5 * ts))
    assert_allclose(spm.solve(*models.logistic(), ts).total(), exact, rtol=2e-4)


def test_delayed_logistic_against_the_method_of_steps():
    first = lambda t: 50 * np.exp(0.9 * 0.5 * t)
    second = first(2) * np.exp(quad(lambda t: 0.9 * (1 - first(t) / 100), 0, 2)[0])
    entry = models.delayed_logistic(r=0.9, tau=2)
    measure = lambda cells: run(entry, [0, 2, 4], cells, 1).check().integrals["N"]
    assert_converges(measure, [50, first(2), second], cells=40, tolerance=2e-4)


def test_delayed_logistic_loses_stability_at_half_pi():
    def swelling(r):
        entry = models.delayed_logistic(r=r, N0=99)
        swing = np.abs(run(entry, np.linspace(0, 60, 601), 80, 0.8).integrals["N"] - 100)
        return swing[-100:].max() / swing[100:200].max()

    assert swelling(0.995 * np.pi / 2) < 1 < swelling(1.005 * np.pi / 2)


def test_lotka_volterra_keeps_its_invariant():
    solution = spm.solve(*models.lotka_volterra(), np.linspace(0, 20, 41))
    prey, predators = np.array(solution.total("prey")), np.array(solution.total("predators"))
    invariant = 0.55 * np.log(predators) - 0.028 * predators + 0.8 * np.log(prey) - 0.024 * prey
    assert np.ptp(prey) > 50
    assert_allclose(invariant, invariant[0], rtol=1e-4)


def test_holling_predator_and_prey_against_scipy():
    def change(t, state):
        prey, predators = state
        eaten = 0.028 * prey / (1 + 0.0028 * prey) * predators
        return 0.55 * prey - 0.001 * prey**2 - eaten, 0.9 * eaten - 0.8 * predators

    ts = np.linspace(0, 20, 11)
    exact = solve_ivp(change, (0, 20), [30, 15], t_eval=ts, rtol=1e-10, atol=1e-10).y
    solution = spm.solve(*models.holling_predator_prey(crowding=0.001), ts)
    assert_allclose([solution.total("prey"), solution.total("predators")], exact, rtol=3e-4)
