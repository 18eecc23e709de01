"""Aggregation and breakage from the density exp(-x), whose moments have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import FiniteVolume

slow = pytest.mark.slow
MOMENTS = {f"m{k}": spm.Integral("all", lambda x, c, k=k: x**k) for k in range(3)}


def grains(*flows, bounds=(0, np.inf)):
    population = spm.Population({"x": bounds}, initial=lambda x, c: jnp.exp(-x))
    return spm.Model({"all": population}, flows, MOMENTS)


def graded(top, cells):
    return FiniteVolume(np.expm1(np.linspace(0, np.log1p(top / 0.2), cells + 1)) * 0.2)


def assert_keeps_mass(sol):
    np.testing.assert_allclose(sol.integrals["m1"], sol.integrals["m1"][0], rtol=1e-13)


def test_a_constant_kernel():
    sol = spm.solve(grains(spm.Aggregation("all", 1)), {}, [0, 4], graded(60, 201), 0.1).check()
    assert_keeps_mass(sol)
    assert sol.total()[-1] == pytest.approx(1 / 3, rel=2e-4)
    assert sol.integrals["m2"][-1] == pytest.approx(6, rel=1e-3)
    # The density is 4 / (2 + t)² exp(-2 x / (2 + t)).
    assert sol.counts("all", [0, 1])[-1, 0] == pytest.approx((1 - np.exp(-1 / 3)) / 3, rel=1e-3)


@slow
def test_the_sum_kernel_and_both_derivatives():
    model = grains(spm.Aggregation("all", lambda x, y, c: c.p["k"] * (x + y)))

    def moments(k):
        sol = spm.solve(model, {"k": k}, [0, 0.5], graded(150, 320), 0.02)
        return jnp.stack([sol.integrals[name][-1] for name in MOMENTS])

    values, slopes = jax.jvp(moments, (1.0,), (1.0,))
    np.testing.assert_allclose(values, [np.exp(-0.5), 1, 2 * np.e], rtol=1e-3)
    np.testing.assert_allclose(slopes, [-np.exp(-0.5) / 2, 0, 2 * np.e], rtol=2e-3, atol=1e-12)
    assert jax.grad(lambda k: moments(k)[2])(1.0) == pytest.approx(float(slopes[2]), rel=1e-9)


@slow
def test_aggregates_that_outgrow_the_axis_keep_their_mass_and_are_reported():
    model = grains(spm.Aggregation("all", 1), bounds=(0, 6))
    sol = spm.solve(model, {}, [0, 20], FiniteVolume(15), 0.2)
    assert_keeps_mass(sol)
    assert sol.status == spm.Status.LOST and sol.density().min() >= 0


@slow
def test_a_lopsided_kernel_is_refused():
    model = grains(spm.Aggregation("all", lambda x, y, c: x), bounds=(0, 6))
    with pytest.raises(spm.ModelError, match="same for sizes"):
        spm.solve(model, {}, [0, 1], FiniteVolume(15), 0.1)


@pytest.mark.parametrize(
    ("copies", "fraction"),
    [
        (4, lambda q, c: (1 - q) ** 2),
        pytest.param(3, lambda q, c: q**-0.5, marks=slow),
        pytest.param(5, 0.2, marks=slow),
        pytest.param(2, lambda q, c: q**4, marks=slow),
    ],
)
def test_fragments_keep_mass_and_number(copies, fraction):
    model = grains(spm.Division("all", lambda x, c: x, fraction, copies))
    sol = spm.solve(model, {}, [0, 2], graded(20, 120), 0.01)
    assert_keeps_mass(sol)
    assert sol.total()[-1] == pytest.approx(1 + (copies - 1) * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "lowest"),
    [(FiniteVolume(8), 0), pytest.param(FiniteVolume(30, "geometric"), 1e-3, marks=slow)],
)
def test_fragments_keep_mass_on_any_grid(scheme, lowest):
    breakage = spm.Division("all", lambda x, c: x, lambda q, c: (1 - q) ** 2, 4)
    assert_keeps_mass(spm.solve(grains(breakage, bounds=(lowest, 15)), {}, [0, 5], scheme, 0.02))


@slow
def test_the_sizes_after_even_breakage():
    model = grains(spm.Division("all", lambda x, c: x, lambda q, c: 1))
    sol, bins = spm.solve(model, {}, [0, 3], graded(20, 200), 0.01), np.linspace(0, 1, 6)
    np.testing.assert_allclose(sol.counts("all", bins)[-1], -4 * np.diff(np.exp(-4 * bins)), 1e-3)
