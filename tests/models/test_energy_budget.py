import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spmjax as spm


@pytest.mark.slow
def test_lifetime_offspring_against_one_life_history():
    model, p = spm.models.energy_budget()
    f, g, rate = p["f"], p["g"], p["kM"] * p["g"] / (3 * (p["f"] + p["g"]))
    length = lambda age: f - (f - 0.15) * np.exp(-rate * age)

    def change(age, state):
        (damage, hazard, alive, _), x = state, length(age)
        r = 3 * rate * (f - x) / x
        induced = (p["sG"] * x**3 * damage + p["ha"]) * f * (p["kM"] * g / x - r)
        young = p["Rmax"] * (f * x**2 * (g + x) / (g + f) - p["lp"] ** 3) * (x > p["lp"])
        return induced - r * damage, damage - r * hazard, -(p["mu"] + hazard) * alive, young * alive

    exact = solve_ivp(change, [0, 200], [0, 0, 1, 0], rtol=1e-10, atol=1e-14).y[3, -1]
    assert spm.r0(model, p) == pytest.approx(exact, rel=1e-6)
