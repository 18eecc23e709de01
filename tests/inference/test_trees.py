"""Parameters of any structure, up to networks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spmjax as spm

TIMES = np.linspace(0.1, 3, 30)
DECAY = spm.Series("n", np.exp(-0.5 * TIMES), TIMES, noise=0.01)


class Rates(NamedTuple):
    mu: float
    label: str = "adults"


def dying(rate):
    return spm.Model({}, environment={"n": spm.ODE(lambda c: -rate(c) * c.env["n"], 1)})


NAMED = dying(lambda c: c.p["rates"].mu)


@pytest.mark.parametrize("marked", [Rates(spm.Positive(1.0)), spm.Free(Rates(1.0))])
def test_marks_in_a_tree_and_a_tree_in_a_mark(marked):
    result = spm.fit(NAMED, {"rates": marked}, DECAY)
    assert result.params["rates"] == (pytest.approx(0.5, rel=1e-4), "adults")
    error = 0.01 / np.linalg.norm(TIMES)
    assert np.ptp(result.interval("rates.mu")) == pytest.approx(3.92 * error, rel=0.01)


def test_the_prior_of_a_tree_gets_the_tree():
    error = 0.01 / np.linalg.norm(TIMES)
    prior = lambda rates: jax.scipy.stats.norm.logpdf(rates.mu, 0.4, error)
    result = spm.fit(NAMED, {"rates": spm.Free(Rates(1.0), prior=prior)}, DECAY)
    assert result.params["rates"].mu == pytest.approx(0.45, rel=1e-4)


@pytest.mark.slow
def test_a_network_is_fitted_in_reverse_mode():
    eqx = pytest.importorskip("equinox")
    network = eqx.nn.MLP("scalar", "scalar", 12, 2, jnp.tanh, key=jax.random.key(0))
    model = dying(lambda c: c.p["extra"] + c.p["net"](c.t))
    data = spm.Series("n", np.exp(np.cos(TIMES) - 1), TIMES, noise=0.01)
    result = spm.fit(model, {"net": spm.Free(network), "extra": spm.Free(0.1)}, data, dt=0.1)
    rates = result.params["extra"] + jax.vmap(result.params["net"])(TIMES)
    assert result.converged and np.asarray(rates) == pytest.approx(np.sin(TIMES), abs=0.03)
    assert "193 weights" in result.summary() and np.isnan(result.interval("extra")).all()
    with pytest.raises(spm.SolverError, match="gradients only"):
        result.band(lambda x, c: c.p["extra"], TIMES)


def test_a_tree_needs_finite_weights():
    with pytest.raises(spm.ModelError, match="all of them finite"):
        spm.Free({"w": np.array([np.nan])})


def test_a_network_whose_gradient_is_nan_is_not_called_converged():
    model = dying(lambda c: 0.1 + jnp.sqrt(c.p["net"]["w"]).sum())
    with pytest.warns(spm.FitWarning, match="did not converge"):
        spm.fit(
            model, {"net": spm.Free({"w": np.zeros(30)})}, DECAY, dt=0.1, optimizer=optax.adam(0.1)
        )
