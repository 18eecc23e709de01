"""Intervals, objectives and other optimisers, on a problem that is a linear regression."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from inference.known import (
    DECAY,
    DECAY_MARKS,
    FISH,
    FISH_MARKS,
    GRID,
    decay_series,
    fish_sample,
    regression,
)
from scipy import stats

import spmjax as spm

DATA = decay_series()
(LOG_N0, MU), COVARIANCE = regression(DATA)
ERRORS, SIDES = np.sqrt(np.diag(COVARIANCE)), 1.959964 * np.array([-1, 1])


@pytest.fixture(scope="module")
def result():
    return spm.fit(DECAY, DECAY_MARKS, DATA)


def test_curvature_interval_and_likelihood(result):
    assert result.params == pytest.approx({"mu": MU, "n0": np.exp(LOG_N0)}, rel=1e-4)
    assert result.interval("n0") == pytest.approx(np.exp(LOG_N0 + SIDES * ERRORS[0]), rel=1e-4)
    log_likelihood = stats.lognorm.logpdf(DATA.values, 0.1, scale=result.expected).sum()
    assert result.aic == pytest.approx(4 - 2 * log_likelihood, abs=1e-4)
    assert result.to_pandas().loc["mu", "upper"] == result.interval("mu")[1]


def test_profile(result):
    curve = result.profile("mu")
    assert curve.interval() == pytest.approx(MU + SIDES * ERRORS[1], rel=1e-3)
    assert curve.deviance == pytest.approx(((curve.values - MU) / ERRORS[1]) ** 2, abs=0.01)
    assert spm.plot.profile(curve).get_xlabel() == "mu"


def test_an_estimate_at_its_bound():
    data = decay_series(mu=-0.01)
    (_, mu), _ = regression(data)
    result = spm.fit(DECAY, DECAY_MARKS, data)
    assert mu < 0 and result.converged and result.params["mu"] < 1e-5
    assert result.interval("mu") == pytest.approx((0, SIDES[1] * ERRORS[1]), rel=0.01)
    upper = mu + np.hypot(mu, SIDES[1] * ERRORS[1])
    assert result.profile("mu").interval() == pytest.approx((0, upper), rel=0.02)


def test_bootstrap(result):
    replicates = result.bootstrap(200)
    assert replicates.failed == 0
    assert replicates.estimates("mu").std() == pytest.approx(ERRORS[1], rel=0.15)
    band = replicates.band(lambda x, c: c.p["mu"] * x, [1.0])
    assert [*band.lower, *band.upper] == pytest.approx(replicates.interval("mu"))


def test_band_and_derived_interval(result):
    t = np.array([0.0, 3.5, 12.0])
    design = np.column_stack([np.ones(3), -t])
    centre, errors = design @ [LOG_N0, MU], np.sqrt(np.diag(design @ COVARIANCE @ design.T))
    band = result.band(lambda t, c: jnp.log(c.p["n0"]) - c.p["mu"] * t, t)
    assert band.upper - band.lower == pytest.approx(2 * SIDES[1] * errors, rel=0.05)
    limits = result.interval(lambda p: np.log(p["n0"]) - p["mu"] * t)
    assert np.array(limits) == pytest.approx(centre + SIDES[:, None] * errors, rel=1e-3)
    assert len(spm.plot.band(band).collections) == 1
    with pytest.raises(spm.ModelError, match="may read c.p"):
        result.band(lambda x, c: c.env["n"], t)


def test_a_prior_is_weighed_against_the_data():
    prior = lambda mu: jax.scipy.stats.norm.logpdf(mu, 0.2, ERRORS[1])
    result = spm.fit(DECAY, DECAY_MARKS | {"mu": spm.Positive(0.1, prior=prior)}, DATA)
    assert result.params["mu"] == pytest.approx((MU + 0.2) / 2, rel=1e-4)
    assert np.ptp(result.interval("mu")) == pytest.approx(
        np.ptp(SIDES) * ERRORS[1] / 2**0.5, rel=0.01
    )


def test_the_objective_and_its_gradient_have_the_closed_form():
    objective = spm.objective(DECAY, DECAY_MARKS, DATA, dt=0.1)

    def exact(u):
        residuals = np.log(DATA.values) - u[1] + jnp.exp(u[0]) * DATA.times
        return jnp.sum(residuals**2) / 0.02 + 8 * np.log(0.1)

    assert objective.names == ["mu", "n0"]
    assert objective.params(objective.start) == pytest.approx({"mu": 0.1, "n0": 30})
    for ours, theirs in zip(
        *(jax.value_and_grad(f)(objective.start) for f in (objective, exact)), strict=True
    ):
        assert np.asarray(ours) == pytest.approx(np.asarray(theirs), rel=1e-7)
    assert objective(jnp.array([10.0, 0.0])) == np.inf


def test_the_objective_and_its_gradient_export_for_cuda():
    objective = spm.objective(FISH, FISH_MARKS, fish_sample(), scheme=GRID, dt=0.02)
    gradient = jax.jit(jax.value_and_grad(objective))
    code = jax.export.export(gradient, platforms=["cuda"])(objective.start).mlir_module()
    assert "stablehlo.while" in code and "callback" not in code


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1), optax.sgd(1.0)])
def test_optax_optimisers_even_with_steps_that_break_the_solve(optimizer):
    result = spm.fit(DECAY, DECAY_MARKS, DATA, optimizer=optimizer)
    assert result.converged
    assert result.params["mu"] == pytest.approx(MU, abs=0.1 * ERRORS[1])


@pytest.mark.slow
def test_nuts(result, tmp_path):
    pytest.importorskip("blackjax")
    arviz = pytest.importorskip("arviz")
    result.sample(500, chains=2, warmup=150).to_netcdf(tmp_path / "posterior.nc")
    mu = arviz.from_netcdf(tmp_path / "posterior.nc").posterior["mu"]
    assert mu.shape == (2, 500)
    # A prior that is flat in n0 tilts the posterior of its logarithm, and mu with it.
    assert float(mu.mean()) == pytest.approx(MU + COVARIANCE[0, 1], abs=0.2 * ERRORS[1])
    assert float(mu.std()) == pytest.approx(ERRORS[1], rel=0.15)
