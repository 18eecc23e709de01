import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import cells, observed_order, steep_division

import spmjax as spm

NARROW = lambda x, c: jnp.exp(-(((x - 0.5) / 0.03) ** 2))
EXPONENTIAL = cells(lambda x, c: c.p["g"] * x, steep_division, 1, initial=NARROW)


def test_the_oscillation_lasts_fifty_generations_by_default():
    generations = np.array([0, 2, 2.5, 50, 50.5])
    sol = spm.solve(EXPONENTIAL, {"g": 1}, np.log(2) * generations)
    shares = sol.counts("cells", np.linspace(0, 1, 21)) / sol.total()[:, None]
    assert sol.scheme == spm.GrowingGrid()
    np.testing.assert_allclose(shares[3:], shares[1:3], atol=1e-6)
    assert np.abs(shares[4] - shares[3]).sum() > 1.5
    np.testing.assert_allclose(sol.total()[3:] / sol.total()[1:3], 2.0**48, 1e-6)


def test_a_threshold_rate_against_its_closed_form():
    # Cells start evenly spread over 0.5 to 0.6, and none divides twice by t = 0.5.
    start = lambda x, c: 10.0 * (x > 0.5) * (x < 0.5 * 2**0.25)
    model = cells(lambda x, c: x, lambda x, c: jnp.where(x > 0.7, c.p["b"], 0), 1, initial=start)
    sizes = np.linspace(0.5, 0.5 * 2**0.25, 20_001)
    exposed = 0.5 - np.log(0.7 / sizes)
    total = lambda b, n: spm.solve(model, {"b": b}, [0, 0.5], spm.GrowingGrid(n), 0.5 / n).total()[
        -1
    ]
    errors = [total(3.0, n) - 10 * np.trapezoid(2 - np.exp(-3 * exposed), sizes) for n in (32, 128)]
    assert observed_order(errors) / 2 > 1.5 and abs(errors[-1]) < 1e-5
    slope = 10 * np.trapezoid(exposed * np.exp(-3 * exposed), sizes)
    assert jax.grad(total)(3.0, 32) == pytest.approx(slope, rel=1e-3)


def test_other_growth_is_refused():
    with pytest.raises(spm.ModelError, match="proportional.*FiniteVolume"):
        spm.solve(cells(1, 1, 5), {}, [0, 1], spm.GrowingGrid(8), 0.001)


def test_an_integral_may_have_a_huge_weight():
    cells = spm.Population({"size": (0, 2)}, growth=lambda x, c: x, initial=1)
    model = spm.Model({"cells": cells}, [], {"atoms": spm.Integral("cells", 1e15)})
    sol = spm.solve(model, {}, [0], spm.GrowingGrid(), 0.01)
    np.testing.assert_allclose(sol.integrals["atoms"], 2e15, rtol=1e-9)
