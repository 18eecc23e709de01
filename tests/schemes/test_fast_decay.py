"""Fast arrivals into fast decay, with steps far longer than a life."""

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm

turnover = lambda x, c: c.p["r"] * jnp.exp(-x)
capacity = lambda x: 1e11 * jnp.exp(-x / 2)
MODEL = spm.Model(
    {
        "resource": spm.Population({"x": (-15, 5)}, mortality=lambda x, c: turnover(x, c) / 2),
        "larvae": spm.Population(mortality=lambda x, c: 300 * c.p["r"]),
        "adults": spm.Population(),
        "debris": spm.Population(),
    },
    [
        spm.Inflow("resource", lambda x, c: turnover(x, c) * capacity(x)),
        spm.Removal("resource", lambda x, c: turnover(x, c) / 2),
        spm.Inflow("larvae", 600.0),
        spm.Birth("larvae", 1.0, to="adults"),
        spm.Birth("resource", 1.0, to="debris"),
    ],
)


@jax.jit
def solved(r):
    return spm.solve(MODEL, {"r": r}, [0, 10], spm.FiniteVolume(20), 0.25)


def test_a_resource_spectrum_fills_to_its_capacity():
    sol, x = solved(2.0), np.arange(-14.5, 5)
    rate = 2 * np.exp(-x)
    filled = -np.expm1(-10 * rate)
    np.testing.assert_allclose(sol.density("resource")[-1], capacity(x) * filled, rtol=1e-4)
    lived = capacity(x) * (10 - filled / rate)
    np.testing.assert_allclose(sol.removed("resource")[-1], np.sum(rate / 2 * lived), rtol=1e-4)
    np.testing.assert_allclose(sol.total("debris")[-1], lived.sum(), rtol=1e-3)


def test_a_compartment_and_its_young():
    totals = lambda r: jnp.stack([solved(r).total(name)[-1] for name in ("larvae", "adults")])
    values, slopes = jax.jvp(totals, (2.0,), (1.0,))
    np.testing.assert_allclose(values, [1, 10], rtol=1e-3)
    np.testing.assert_allclose(slopes, [-0.5, -5], rtol=1e-3)
