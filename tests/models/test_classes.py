"""The gallery's models with classes, against solutions that use no grid."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gamma
from scipy.stats import weibull_min

import spmjax as spm
from spmjax import models


def late_growth(entry, end, cells, dt):
    sol = spm.solve(*entry, [0, end - 1, end], spm.FiniteVolume(cells), dt)
    return np.log(sol.total()[2] / sol.total()[1])


def test_two_patches_grow_at_the_root_of_their_renewal_equation():
    assert late_growth(models.two_patches(), 30, 500, 0.025) == pytest.approx(0.2104574, rel=1e-3)


def test_cells_in_phases_grow_at_the_root_of_lotkas_equation():
    entry = models.cell_cycle()
    times = [weibull_min(4, scale=mean / gamma(1.25)) for mean in entry[1]["durations"]]
    daughters = lambda r: 2 * np.prod([T.expect(lambda t: np.exp(-r * t)) for T in times])
    rate = brentq(lambda r: daughters(r) - 1, 0.02, 0.04, xtol=1e-8)
    assert late_growth(entry, 500, 100, 0.1) == pytest.approx(rate, rel=1e-3)


def test_the_epidemic_settles_where_each_case_causes_one():
    def susceptible(a, force):
        return np.exp(-0.05 * a - 20 * force * (1 - np.exp(-a / 20)))

    # One infected at age a makes exp(-a / 20) / 1.1 contacts before recovering or dying.
    cases = lambda f: quad(lambda a: 0.4 * susceptible(a, f) * np.exp(-a / 10) / 1.1, 0, 200)[0]
    force = brentq(lambda f: cases(f) - 1, 0, 1)
    sol = spm.solve(*models.epidemic_by_age(), [0, 200], spm.FiniteVolume(400), 0.05)
    assert 0.4 * sol.integrals["infectious"][-1] == pytest.approx(force, rel=5e-3)
    assert sol.integrals["N"][-1, 0] == pytest.approx(quad(susceptible, 0, 200, force)[0], rel=5e-3)
