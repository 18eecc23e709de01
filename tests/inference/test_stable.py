"""One sample of a stable distribution: what it can and cannot determine."""

import numpy as np
import pytest
from inference.known import GRID, cell_sample, cells

import spmjax as spm
from experiments.real_data.ecoli import fit_division, hazard_ratio, load, mean_division_size

POWER = cells(lambda x, c: c.p["b"] * x**2)
BOTH = {"g": spm.Positive(2.0), "b": spm.Positive(0.5)}


@pytest.mark.slow
def test_growth_and_division_cannot_both_be_had():
    with pytest.warns(spm.FitWarning, match="cannot determine 'g' and 'b' separately"):
        result = spm.fit(POWER, BOTH, cell_sample(5000), scheme=GRID)
    assert result.undetermined == [pytest.approx({"g": 1, "b": 1}, rel=1e-3)]
    assert result.interval("b") == result.profile("b").interval() == (0, np.inf)
    assert np.isinf(result.band(POWER.flows[0].rate, [1.0]).upper).all()
    low, high = result.interval(lambda p: p["b"] / p["g"])
    assert 0.9 < low < 1 < high < 1.1


def test_a_growth_rate_sets_the_time_scale():
    result = spm.fit(POWER, BOTH, [cell_sample(5000), spm.GrowthRate(0.7, 0.007)], scheme=GRID)
    assert result.undetermined == []
    assert result.params["g"] == pytest.approx(0.7, rel=5e-3)
    assert np.ptp(result.interval("g")) == pytest.approx(2 * 1.96 * 0.007, rel=0.01)
    assert result.params["b"] == pytest.approx(0.7, rel=0.05)


@pytest.mark.slow
def test_a_monotone_spline_finds_an_unknown_division_rate():
    model, x = cells(lambda x, c: c.p["b"](x)), np.linspace(0.5, 2.5, 21)
    unknown = {"g": 1.0, "b": spm.Smooth(1.0, (0, 4), knots=10, monotone="increasing")}
    small, large = (spm.fit(model, unknown, cell_sample(n), scheme=GRID) for n in (1000, 200_000))
    assert large.params["b"](x) == pytest.approx(x**2, rel=0.06)
    band = small.band("b", x)
    assert np.mean((band.lower < x**2) & (x**2 < band.upper)) > 0.8
    assert np.all(np.diff(small.params["b"](np.linspace(-1, 5, 200))) > -1e-12)
    # More data supports a more flexible curve.
    assert small.aic / 2 + small.log_likelihood + 1 < large.aic / 2 + large.log_likelihood < 12


@pytest.mark.slow
def test_the_division_rate_of_e_coli_matches_tracking(shared_data):
    data, tracked = load(shared_data, "glu30")
    result = fit_division(shared_data, "glu30", data)
    assert result.converged
    assert mean_division_size(result, result.params) == pytest.approx(1.471, rel=0.03)
    assert hazard_ratio(result, tracked) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_nonlinear_model_is_sampled_at_its_equilibrium():
    crowded = spm.Population({"age": (0, 12)}, 1, lambda a, c: c.integrals["all"], initial=0.1)
    births = spm.Birth("all_ages", lambda a, c: c.p["b"])
    model = spm.Model({"all_ages": crowded}, [births], {"all": spm.Integral("all_ages")})
    edges = np.linspace(0, 8, 17)
    data = spm.Histograms(edges, -1000 * np.diff(np.exp(-0.8 * edges)))
    result = spm.fit(model, {"b": spm.Positive(2.0)}, data, scheme=GRID)
    assert result.params["b"] == pytest.approx(0.8, rel=0.01)
