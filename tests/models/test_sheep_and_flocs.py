import jax
import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.special import expit
from scipy.stats import norm

import spmjax as spm
from spmjax.models import flocculation, soay_sheep


def projection(p):
    """The Soay sheep's kernel on Gauss nodes, with the nodes and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    z, weights = 2.5 + 2 * nodes, 2 * weights
    line = lambda name: p[f"{name}_intercept"] + p[f"{name}_slope"] * z
    sizes = lambda name: norm.pdf(z[:, None], line(name), p[f"{name}_sd"])
    lambs = expit(line("breeding")) * expit(p["recruitment_intercept"]) / 2
    return expit(line("survival")) * (sizes("growth") + lambs * sizes("lamb")) * weights, z, weights


@pytest.mark.parametrize(
    "options",
    [{"scheme": spm.FiniteVolume(200), "dt": 1}, pytest.param({}, marks=pytest.mark.slow)],
)
def test_the_sheep_reach_their_stable_growth_and_sizes(options):
    sol = spm.solve(*soay_sheep(), [0, 29, 30], **options).check()
    found = sol.total()[2] / sol.total()[1], sol.mean()[-1], sol.std()[-1]
    # The leading eigenvalue and eigenvector of the kernel by Nyström's method on Gauss nodes.
    np.testing.assert_allclose(found, [1.0202608805, 2.9861799287, 0.2829136545], rtol=1e-3)


@pytest.mark.slow
def test_the_flock_and_its_gradient_match_a_projection_on_gauss_nodes():
    model, params = soay_sheep()

    def exact(p):
        kernel, z, weights = projection(p)
        return weights @ np.linalg.matrix_power(kernel, 5) @ (100 * norm.pdf(z, 3, 0.25))

    flock = lambda p: spm.solve(model, p, [0, 5], spm.FiniteVolume(400), 1).total()[-1]
    value, slopes = jax.value_and_grad(flock)(params)
    assert value == pytest.approx(exact(params), rel=2e-4)
    for name in "survival_slope", "growth_intercept", "growth_sd", "lamb_slope", "lamb_sd":
        up, down = (exact(params | {name: params[name] + step}) for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((up - down) / 2e-5, rel=2e-3)


@pytest.mark.slow
def test_flocs_keep_their_solids_and_collide_and_break_at_the_right_rates():
    scheme = spm.FiniteVolume(np.expm1(np.linspace(0, np.log(501), 121)) / 5)
    model, params = flocculation()
    ts = np.array([0, 1e-3, 6])
    stirred, still = (
        spm.solve(model, params | {"shear": g}, ts, scheme, 0.05) for g in (0.05, 0.0)
    )
    np.testing.assert_allclose(
        stirred.integrals["solids"], float(still.integrals["solids"][0]), 1e-13
    )

    swept = dblquad(lambda x, y: (x ** (1 / 3) + y ** (1 / 3)) ** 3 * np.exp(-x - y), 0, 30, 0, 30)[
        0
    ]
    slope = np.diff(stirred.total())[0] / 1e-3
    assert slope == pytest.approx(0.1 - (0.5 + 0.05 * swept) / 2, rel=2e-3)
    # Without shear, N' = 0.1 - N² / 4.
    limit = np.sqrt(0.4)
    exact = limit / np.tanh(limit * ts / 4 + np.arctanh(limit))
    np.testing.assert_allclose(still.total(), exact, rtol=1e-3)
