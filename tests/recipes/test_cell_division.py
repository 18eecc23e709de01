"""The division recipe, on a lineage that was simulated cell by cell, and on tracked E. coli."""

import numpy as np
import pytest

import spmjax as spm
from experiments.real_data.ecoli import CONDITIONS, fit_division, load, mean_division_size

DATA = spm.Histograms(np.arange(11.0), np.arange(10))


def test_a_lineage_that_grows_linearly_and_divides_at_the_rate_x_squared():
    rng = np.random.default_rng(0)
    size, time_left = np.ones(50_000), rng.uniform(8, 10, 50_000)
    while time_left.any():
        cycle = np.cbrt(size**3 + 3 * rng.exponential(size=len(size))) - size
        step = np.minimum(cycle, time_left)
        size, time_left = (size + step) * np.where(cycle < time_left, 0.4, 1), time_left - step
    data = spm.Histograms.from_sizes(size)
    result = spm.recipes.cell_division(data, np.ones_like, 0.4, 1, scheme=spm.FiniteVolume(100))
    x = np.linspace(1, 2, 9)
    assert np.asarray(result.params["division"](x)) == pytest.approx(x**2, rel=0.06)


@pytest.mark.slow
def test_the_size_at_division_of_a_lineage_matches_tracking(shared_data):
    result = fit_division(shared_data, "37C", load(shared_data, "37C")[0])
    assert mean_division_size(result, result.params) == pytest.approx(
        CONDITIONS["37C"][1], rel=0.015
    )


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("takes Histograms", (DATA.counts, 1.0)),
        ("positive relative rate", (DATA, -1.0)),
        ("is not at 5", (DATA, lambda x: 5 - x)),
        ("between 0 and 1", (DATA, 1.0, 46)),
    ],
)
def test_mistake(message, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        spm.recipes.cell_division(*arguments)
