"""The numerical methods that schemes, the solver and the analyses share, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spmjax._numerics.hoisting import deferred
from spmjax._numerics.implicit import solution
from spmjax._numerics.kernels import summed_product
from spmjax._numerics.krylov import iterated
from spmjax._numerics.newton import newton
from spmjax._numerics.peaks import peak_widths
from spmjax._numerics.runge_kutta import Cubic, runge_kutta
from spmjax._numerics.spacing import density_monitor, graded_edges
from spmjax._numerics.tridiagonal import solve_along


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("widths", [peak_widths, jax.jit(peak_widths)], ids=["numpy", "jit"])
def test_the_widths_of_peaks_dips_and_windows(dtype, widths):
    x = np.linspace(0, 10, 10_001)
    bell = lambda centre, sd: np.exp(-(((x - centre) / sd) ** 2) / 2)
    noise = 1 + 1e-3 * np.random.default_rng(0).choice([-1, 1], len(x)) * (np.arange(len(x)) % 2)
    rows = [1 + bell(3, 0.02), 2 - bell(7, 0.1), (x > 2) & (x < 2.5), np.where(x < 1, np.nan, x)]
    values = np.array([*rows, 1.0 * (x > 4), noise], dtype)
    peak, dip, window, ramp, step, noisy = widths(x.astype(dtype), values)
    at_half_height = np.sqrt(8 * np.log(2))
    found = [peak[3000], dip[7000], window[2250]]
    np.testing.assert_allclose(found, [0.02 * at_half_height, 0.1 * at_half_height, 0.5], 3e-3)
    np.testing.assert_array_equal(np.isfinite(peak), bell(3, 0.02) > 0.5)
    assert np.isinf(ramp).all() and np.isinf(step).all() and noisy.min() > 1.9e-3


def test_cells_follow_the_cube_root_of_a_density():
    knots = np.linspace(0, 6, 601)
    need = density_monitor(knots, -np.diff(np.exp(-knots)))
    edges = graded_edges(knots, np.diff(knots) / (100 * need), 100)
    exact = -3 * np.log1p(np.linspace(0, 1, 101) * np.expm1(-2))
    np.testing.assert_allclose(edges, exact, atol=1e-3)


def test_cells_widen_gradually_away_from_a_narrow_stretch():
    knots = np.array([-1e6, 0, 1e-3, 1e6])
    edges = graded_edges(knots, np.array([np.inf, 1e-4, np.inf]), 450)
    assert (edges[0], edges[-1]) == (-1e6, 1e6) and np.diff(edges).min() < 1e-4
    assert np.max(abs(np.diff(np.log(np.diff(edges))))) < 0.11


@pytest.mark.parametrize("traced", [True, False])
def test_newton_backtracks_from_where_a_function_is_undefined(traced):
    def step(y, count):
        change = (jnp.log(y) - 1) * y  # From 100, this leads below 0.
        return y - change, jnp.where(y > 0, abs(change), np.inf), count + 1

    start = jnp.asarray(100.0)
    found = newton(step, start, 0, 1e-10, 50, safe=start, traced=traced)
    assert found.converged and found.value == pytest.approx(np.e, rel=1e-14)
    lost = newton(step, start, 0, 1e-10, 50, traced=traced)
    assert not lost.converged and lost.extra == 2


@pytest.mark.parametrize("size", [1, 2, 13, 400])
def test_linear_solves_and_their_gradients_in_nested_batches(size):
    random = np.random.default_rng(0)
    matrices = random.normal(size=(2, 3, size, size)) + 3 * size**0.5 * np.eye(size)
    right = random.normal(size=size)

    def measures(solve):
        slopes = jax.value_and_grad(lambda a, b: jnp.sin(solve(a, b)).sum(), (0, 1))
        return lambda a: (slopes(a, right), jax.jacfwd(lambda s: solve(a, s * right[::-1]))(1.0))

    found = jax.jit(jax.vmap(jax.vmap(measures(solution))))(matrices)
    exact = jax.jit(measures(jnp.linalg.solve))(matrices[1, 2])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a[1, 2], b, atol=1e-12), found, exact)


def test_a_krylov_solve_in_small_units_or_nan_if_there_is_no_solution():
    matrix = np.random.default_rng(0).normal(size=(80, 80)) + 20 * np.eye(80)
    right = np.full(80, 1e-200)
    inverse = iterated(lambda u: jnp.dot(matrix, u), lambda u: u / 20, 1e-12, 10)
    np.testing.assert_allclose(matrix @ inverse.solve(right), right, rtol=1e-10)
    np.testing.assert_allclose(matrix.T @ inverse.transposed(right), right, rtol=1e-10)
    singular = iterated(lambda u: u.at[0].set(0), lambda u: u, 1e-12, 10)
    assert np.isnan(singular.solve(jnp.ones(5))).all()


def test_a_runge_kutta_step_and_the_time_of_a_crossing():
    def crossing(level):
        start = jnp.ones(())
        path = Cubic.hermite(start, *runge_kutta(lambda y, s: 0.1 * y, start))
        return 0.1 * path.reaches(level), path.at(1.0)

    (time, end), slope = jax.value_and_grad(crossing, has_aux=True)(1.05)
    assert end == pytest.approx(1 + 0.1 + 0.1**2 / 2 + 0.1**3 / 6 + 0.1**4 / 24, rel=1e-14)
    np.testing.assert_allclose([time, slope], [np.log(1.05), 1 / 1.05], rtol=1e-4)


@pytest.mark.parametrize("lines", [1, 5])
def test_tridiagonal_systems_and_their_gradients_agree_with_dense_ones(lines):
    bands = np.random.default_rng(0).uniform(-1, 1, (4, lines, 7)) + np.eye(4)[1, :, None, None] * 4
    bands[0, :, 0] = bands[2, :, -1] = 0

    def dense(below, diagonal, above, rhs):
        matrix = jnp.diag(below[1:], -1) + jnp.diag(diagonal) + jnp.diag(above[:-1], 1)
        return jnp.linalg.solve(matrix, rhs)

    def with_gradient(solve):
        loss = lambda factors: jnp.sum(solve(*(factors * bands)) ** 3)
        return jax.jit(jax.value_and_grad(loss))(np.ones_like(bands))

    found = with_gradient(lambda *bands: solve_along(*bands, axis=1))
    for ours, theirs in zip(found, with_gradient(jax.vmap(dense)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("shape", [(1, 3), (64, 40), (64, 1)])
def test_a_summed_product_is_the_sum_of_the_product(shape):
    random = np.random.default_rng(0)
    a, b = random.uniform(size=(40, 1, max(shape[1], 3))), random.uniform(size=shape)
    np.testing.assert_allclose(summed_product(a, b, 2), (a * b).sum(2, keepdims=True), 1e-13)


def test_a_deferred_function_holds_what_is_fixed_and_does_nothing_twice():
    @jax.jit
    def make(a):
        wave = lambda x, shift: jnp.sin(jnp.exp(a) * x + np.full(2, shift))
        return deferred(lambda x: wave(x, 1.0) + wave(x, 1.0) + wave(x, 2.0), a)

    function, x = make(0.5), 0.3
    exact = 2 * np.sin(np.exp(0.5) * x + 1) + np.sin(np.exp(0.5) * x + 2)
    np.testing.assert_allclose(function(x), [exact, exact], rtol=1e-14)
    program = str(jax.make_jaxpr(function)(x))
    assert program.count(" sin ") == 2 and " exp " not in program
