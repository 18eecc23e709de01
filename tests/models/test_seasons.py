import numpy as np
import pytest
from scipy.special import expit

import spmjax as spm
from spmjax import models


@pytest.mark.slow
def test_the_seasonal_consumer_after_ten_summers():
    sol = spm.solve(*models.seasonal_consumer(), [0, 10.5])
    total = sol.total()[-1]
    found = [sol.env["resource"][-1], total, total * sol.mean(axis="size")[-1]]
    # The year classes are finitely many, so the model is an ODE. These are from DOP853 at rtol
    # 1e-12.
    assert found == pytest.approx([0.4189297139, 51.06265412, 21.10300472], rel=1e-4)


@pytest.mark.slow
def test_the_fishery_follows_its_year_classes():
    model, p = models.harvested_fishery()
    length = lambda age: 100 - 90 * np.exp(-p["K"] * age)
    numbers, caught, landed = np.array([p["capacity"]]), 0, 0
    for year in range(20):
        x = length(np.arange(year + 1) + 0.5)
        numbers = numbers * np.exp(-p["mu"] / 2)
        catch = numbers * p["share"] * expit((x - p["minimum"]) / 6)
        caught, landed = caught + catch.sum(), landed + catch @ (1e-5 * x**3)
        discards = p["harm"] * (p["share"] * numbers - catch)
        numbers, x = (
            (numbers - catch - discards) * np.exp(-p["mu"] / 2),
            length(np.arange(year + 1) + 1),
        )
        eggs = p["eggs"] * numbers @ (1e-5 * x**3 * expit((x - p["maturity"]) / 6))
        numbers = np.append(eggs / (1 + eggs / p["capacity"]), numbers)
    sol = spm.solve(model, p, [0, 20])
    found = [sol.total()[-1], sol.removed("catch")[-1], sol.env["yield"][-1]]
    assert found == pytest.approx([numbers.sum(), caught, landed], rel=1e-4)
