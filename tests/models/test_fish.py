import numpy as np
from models.refinement import assert_converges, run
from numpy.testing import assert_allclose
from scipy.integrate import quad, simpson

import spmjax as spm
from spmjax import models
from spmjax.models import formulas

# Integrals of the closed form at t = 1 and 2, which the first test works out again.
PULSE_TOTALS = [0.0946349619, 0.0384757043]


def test_the_closed_form_holds_the_recruits_and_the_founders():
    _, params = models.sinko_streifer()
    x, ts = np.linspace(0, 1, 20001), np.array([[1.0], [2.0]])
    recruits = formulas.sinko_streifer_density(x, ts, params)
    assert_allclose(simpson(recruits, x=x), PULSE_TOTALS, rtol=1e-8)
    everyone = formulas.sinko_streifer_density(x, ts, params, initial=lambda x: x**2)
    founders = (1 - 0.185 * ts) ** 3 / 3 * np.exp(-0.9 * ts)
    assert_allclose(simpson(everyone - recruits, x=x), founders[:, 0], rtol=1e-8)


def test_the_pulse():
    model, params = models.sinko_streifer()
    for cells in 400, 800:
        solution = run((model, params), [0, 1, 2], cells, 4)
        assert_allclose(solution.total()[1:], PULSE_TOTALS, rtol=2 / cells**2)
        exact = np.array(formulas.sinko_streifer_density(solution.centres(), 2, params))
        assert np.abs(solution.density()[-1] - exact).sum() < 5e3 / cells**2 * exact.sum()


def test_gambusia_grows_and_dies_with_the_seasons():
    warmth = quad(lambda t: (1 + np.cos(2 * np.pi * (t - 200) / 365)) / 2, 0, 150)[0]
    survivors = 100 * np.exp(-0.004 * (1.5 * 150 - 0.5 * warmth))
    length = 63 - (63 - 34) * np.exp(-0.0125 * (0.2 * 150 + 0.8 * warmth))

    def measure(cells):
        solution = run(models.gambusia(fertility=0, mu_fry=0, crowding=0), [0, 150], cells, 60)
        return solution.total()[-1], solution.mean()[-1]

    assert_converges(measure, [survivors, length], cells=60, tolerance=2e-4)


def test_gambusia_reaches_a_yearly_cycle_in_ten_years():
    ts = np.linspace(0, 3650, 121)
    coarse, fine = (run(models.gambusia(), ts, cells, 60).check().total() for cells in (60, 120))
    assert_allclose(fine[-12:], fine[-24:-12], rtol=1e-3)
    assert fine[-12:].max() > 3 * fine[-12:].min()
    assert_allclose(coarse, fine, rtol=2e-3)
    classical = spm.solve(*models.gambusia(), ts[:13], spm.Characteristics(200), dt=0.5)
    assert_allclose(classical.total(), fine[:13], rtol=1e-3)
