"""The canonical equation, for competitors whose number and selection have closed forms."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spmjax as spm

# Residents number 2 - (a - 1)² - b², and the gradient is twice (1 - a, -b).
RIVALS = spm.Model(
    {
        "n": spm.Population(
            mortality=lambda x, c: 1 + (c.p["a"] - 1) ** 2 + c.p["b"] ** 2 + c.integrals["N"],
            initial=1,
        )
    },
    [spm.Birth("n", 3)],
    {"N": spm.Integral("n")},
)


@pytest.mark.slow
def test_two_traits_that_covary_settle_on_the_singular_strategy(tmp_path):
    ts, variance = [5, 6, 15, 105, 1e9], np.array([[0.1, 0.05], [0.05, 0.04]])
    path = spm.trait_dynamics(RIVALS, {"a": 0.2, "b": 0}, ["a", "b"], ts, variance)
    speeds = lambda t, y: -(2 - y @ y) * variance @ y
    exact = solve_ivp(speeds, (5, 1e9), [-0.8, 0], "LSODA", ts, rtol=1e-9, atol=1e-12).y
    np.testing.assert_allclose([path.traits["a"] - 1, path.traits["b"]], exact, atol=5e-4)
    spm.save(tmp_path / "path.spm", path)
    assert repr(spm.load(tmp_path / "path.spm")) == repr(path)
    assert list(path.to_pandas()) == ["a", "b"]
    plt.close(spm.plot.traits(path).figure)


@pytest.mark.slow
def test_a_derivative_in_a_batch():
    def end(a):
        return spm.trait_dynamics(RIVALS, {"a": a, "b": 0}, "a", [0, 2], 0.25).traits["a"][-1]

    exact = lambda a: 1 + (a - 1) / ((a - 1) ** 2 / 2 + (1 - (a - 1) ** 2 / 2) * np.e**2) ** 0.5
    starts = np.array([0.2, 2.3])
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f)))(starts) for f in (end, exact))
    np.testing.assert_allclose(found, wanted, 2e-3)


@pytest.mark.parametrize("variance", [-1, [1, 2, 3], [[1, 2], [2, 1]]])
def test_a_bad_variance_is_named(variance):
    with pytest.raises(spm.ModelError, match="variance must"):
        spm.trait_dynamics(RIVALS, {"a": 0.2, "b": 0}, ["a", "b"], [0, 1], variance)
