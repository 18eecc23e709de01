import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import observed_order

import spmjax as spm
from spmjax.diffusion import Dirichlet, Neumann, Problem, solve, stepper

WAVES = 1.0, -0.7, 0.5


def wave(x, t, shift=0.0, xp=jnp):
    x = x if isinstance(x, tuple) else (x,)
    return xp.sin(sum(k * y for k, y in zip(WAVES, x, strict=False)) + 2 * t + shift)


@functools.cache
def travelling(dimensions, drift=True):
    """A problem solved by `wave` for every A, with each kind of side and all data moving."""

    def velocity(x, c):
        x = x if dimensions > 1 else (x,)
        return tuple(drift * (0.5 + c.t) * y for y in reversed(x))

    def source(x, c):
        carried = sum(k * v for k, v in zip(WAVES, velocity(x, c), strict=False))
        bending = sum(k**2 for k in WAVES[:dimensions])
        return (2 + carried) * wave(x, c.t, np.pi / 2) + c.p["A"] * bending * wave(x, c.t)

    exact = lambda x, c: wave(x, c.t)
    slope = lambda k: Neumann(lambda x, c: WAVES[k] * wave(x, c.t, np.pi / 2))
    sides = (slope(0), Dirichlet(exact)), Dirichlet(exact), (Dirichlet(exact), slope(2))
    return Problem(
        dict(zip("xyz", [(0, 1), (-1, 0.5), (0, 1)][:dimensions], strict=False)),
        lambda c: c.p["A"],
        velocity=velocity if drift else 0,
        source=source,
        initial=exact,
        sides=dict(zip("xyz", sides[:dimensions], strict=False)),
    )


def wave_error(solution):
    x, t = np.ix_(*solution.nodes.values()), np.asarray(solution.ts)[-1]
    return np.abs(np.asarray(solution.values)[-1] - wave(x, t, xp=np)).max()


SHEET = Problem(
    {"x": (0, 1), "y": (0, 2)},
    lambda c: c.p["A"],
    initial=lambda x, c: jnp.sin(np.pi * x[0]) * jnp.cos(np.pi * x[1]),
    sides={"x": Dirichlet(), "y": Neumann()},
)


@pytest.mark.parametrize(
    ("method", "dimensions", "drift"),
    [
        ("explicit", 3, True),
        ("implicit", 1, True),
        ("implicit", 3, False),
        ("crank-nicolson", 2, True),
        ("adi", 2, True),
        ("adi", 3, True),
    ],
)
def test_error_falls_with_the_square_of_the_cell_width(method, dimensions, drift):
    errors = []
    for cells in 6, 12:
        dt = 0.25 / cells**2 if method in ("explicit", "implicit") else 0.5 / cells
        problem = travelling(dimensions, drift)
        solution = solve(problem, {"A": 0.6}, [0, 0.1, 0.5], cells=cells, dt=dt, method=method)
        errors.append(wave_error(solution))
    assert observed_order(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("method", "dt", "factor"),
    [
        ("explicit", 0.004, lambda a, b: 1 - a - b),
        ("implicit", 0.5, lambda a, b: 1 / (1 + a + b)),
        ("crank-nicolson", 0.5, lambda a, b: (2 - a - b) / (2 + a + b)),
        ("adi", 0.5, lambda a, b: (2 - a) * (2 - b) / ((2 + a) * (2 + b))),
    ],
)
def test_a_mode_is_multiplied_by_its_von_neumann_factor(method, dt, factor):
    loop, params = stepper(SHEET, cells=(8, 10), method=method), {"A": 1.0}
    start = loop.init(params)
    state, info = loop.step(params, start, dt)
    decays = (4 * dt / h**2 * np.sin(np.pi * h / 2) ** 2 for h in (1 / 8, 1 / 5))
    np.testing.assert_allclose(state.values, factor(*decays) * start.values, atol=1e-13)
    assert info.ok and state.t == dt


def test_gradients_and_batches_through_the_iterative_solver():
    # u = exp(v x / 2A - (2 A π² + v² / 4A) t) sin(π x) sin(π y)
    def exact(p, x, y, t):
        rate = 2 * p["A"] * np.pi**2 + p["v"] ** 2 / (4 * p["A"])
        return (
            jnp.exp(p["v"] * x / (2 * p["A"]) - rate * t) * jnp.sin(np.pi * x) * jnp.sin(np.pi * y)
        )

    problem = Problem(
        {"x": (0, 1), "y": (0, 1)},
        lambda c: c.p["A"],
        velocity=lambda x, c: (c.p["v"], 0),
        initial=lambda x, c: exact(c.p, *x, 0),
    )
    centre = lambda p: solve(problem, p, [0, 0.2], cells=32, dt=0.01).values[-1, 16, 16]
    params = {"A": jnp.array([0.3, 0.2]), "v": jnp.array([0.5, 0.0])}
    expected = jax.jit(jax.vmap(jax.grad(lambda p: exact(p, 0.5, 0.5, 0.2))))(params)
    for mode in jax.grad, jax.jacfwd:
        found = jax.jit(jax.vmap(mode(centre)))(params)
        for name in params:
            np.testing.assert_allclose(found[name], expected[name], rtol=5e-3)


def test_single_precision_is_kept():
    params = {"A": np.float32(0.6)}
    solution = solve(travelling(2), params, [0, 0.5], cells=10, dt=0.05)
    assert solution.values.dtype == np.float32
    assert wave_error(solution) < 2e-3


def test_the_explicit_limit_raises_or_flags():
    run = lambda A: solve(SHEET, {"A": A}, [0, 0.1], cells=(10, 20), dt=0.0025, method="explicit")
    assert run(1.0).ok
    with pytest.raises(spm.SolverError, match="stability limit"):
        run(1.01)
    batch = jax.vmap(run)(jnp.array([1.0, 1.01, -1.0]))
    assert batch.status.tolist() == [0, spm.Status.COURANT, spm.Status.NEGATIVE]
    assert np.isfinite(batch.values[0]).all() and np.isnan(batch.values[1:, -1]).all()
    with pytest.raises(spm.SolverError, match="negative"):
        batch.check()


def test_a_solution_shows_and_converts():
    pytest.importorskip("xarray")
    solution = solve(SHEET, {"A": 1.0}, [0, 0.1], cells=(10, 20), dt=0.0025, method="explicit")
    assert "explicit on 10 x 20 cells" in repr(solution)
    assert dict(solution.to_xarray().sizes) == {"time": 2, "x": 11, "y": 21}
    assert len(solution.to_pandas()) == 2 * 11 * 21


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Problem({}, 1), "one, two or three axes"),
        (lambda: Problem({"x": (0, np.inf)}, 1), "finite bounds"),
        (lambda: Problem({"x": (0, 1)}, 1, sides={"y": Neumann()}), "Unknown axis 'y'"),
        (lambda: Problem({"x": (0, 1)}, 1, sides=0), "must be Dirichlet"),
        (lambda: stepper(SHEET, cells=8, method="crank-nicholson"), "Did you mean"),
        (lambda: stepper(SHEET, cells=(8, 8, 8)), "each of 2 axes"),
        (lambda: solve(SHEET, {"a": 1}, [0, 1], cells=4, dt=1), "Unknown parameter 'A'"),
        (lambda: solve(SHEET, {"A": -1}, [0, 1], cells=4, dt=1), "diffusivity is negative"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(spm.ModelError, match=message):
        attempt()
