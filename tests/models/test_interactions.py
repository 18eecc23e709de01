import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import models


def moments(sol):
    number, mean, std = (np.ravel(values)[-1] for values in (sol.total(), sol.mean(), sol.std()))
    return [number, number * mean, number * (mean**2 + std**2)]


CROWDED = spm.Model(
    {
        "all": spm.Population(
            {"x": (0, np.inf)}, lambda x, c: 1 / (1 + c.integrals["above"](x)), mortality=0.2
        )
    },
    [spm.Inflow("all", 1)],
    {"above": spm.Integral("all", kernel="larger")},
)


@pytest.mark.slow
def test_growth_that_all_larger_individuals_slow_down():
    found = moments(spm.solve(CROWDED, {}, [0, 10]))
    # Nobody overtakes, so one born at s has the size 5 ln[(exp(t/5) + C) / (exp(s/5) + C)] at time
    # t, with C = 5 (exp(s/5) - 1). These moments are integrals of that over s.
    assert found == pytest.approx([4.3233235838, 6.2898042041, 23.7062939791], rel=1e-4)


def test_the_forest_after_ten_years():
    found = moments(spm.solve(*models.light_limited_forest(), [0, 10]))
    # By following one characteristic from every step, extrapolated over four step sizes; good to
    # 2e-9.
    assert found == pytest.approx([4.3233235838, 6.774353703, 19.78556251], rel=1e-4)


@pytest.mark.slow
def test_cannibals_after_twenty_years():
    found = moments(spm.solve(*models.cannibalism(), [0, 20]))
    # By following one characteristic from every step, extrapolated over four step sizes; good to
    # 3e-6.
    assert found == pytest.approx([3.657325, 19.09887, 133.0009], rel=1e-4)


@pytest.mark.slow
def test_a_spectrum_in_which_one_kernel_integral_reads_another():
    sol = spm.solve(*models.size_spectrum(largest=1000), [0, 10])
    # By following one characteristic from every step, extrapolated over four step sizes; good to
    # 2e-8.
    assert sol.total()[-1] == pytest.approx(1.59376655, rel=1e-4)
    assert sol.integrals["biomass1"][-1] == pytest.approx(10.6844387, rel=1e-4)
    assert sol.counts("species1", np.log([28, 28.6, 1000]))[-1, 0] > 0
    assert sol.counts("species1", np.log([28, 28.6, 1000]))[-1, 1] == 0


@pytest.mark.slow
def test_two_identical_species_share_the_spectrum_of_one():
    model, params = models.size_spectrum(largest=(1000, 1000), recruits=0.5)
    sol = spm.solve(model, params, [0, 10], spm.Cohort(32), 0.05)
    assert 2 * sol.integrals["biomass2"][-1] == pytest.approx(10.6844387, rel=1e-3)


@pytest.mark.slow
def test_the_derivative_in_a_kernels_parameter():
    # Two points at a distance of 1, with equal numbers n: n' = -(1 + exp(-a)) n².
    pair = spm.Population(
        {"x": (0, 3)}, mortality=lambda x, c: c.integrals["near"](x), initial=spm.Points([1, 2])
    )
    near = spm.Integral("all", kernel=lambda x, y, c: jnp.exp(-c.p["a"] * (x - y) ** 2))
    model = spm.Model({"all": pair}, integrals={"near": near})
    total = lambda a: spm.solve(model, {"a": a}, [0, 1], spm.Cohort(4), 0.02).total()[-1]
    exact = 2 * np.exp(-0.7) / (2 + np.exp(-0.7)) ** 2
    assert jax.grad(total)(0.7) == pytest.approx(exact, rel=1e-6)
