"""Arrivals that are spread along an axis, and young whose state depends on their parent's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import FiniteVolume, Spread

slow = pytest.mark.slow


def bell(y, mean, sd):
    return jnp.exp(-(((y - mean) / sd) ** 2) / 2)


def breeding(birth):
    population = spm.Population(
        {"x": (0, np.inf)}, growth=1, mortality=0.2, initial=lambda x, c: bell(x, 1, 0.3)
    )
    return spm.Model({"all": population}, [birth])


def long_run(birth, cells):
    scheme = FiniteVolume(np.expm1(np.linspace(0, 3, cells + 1)))
    sol = spm.solve(breeding(birth), {}, [0, 14, 15], scheme, 2.5 / cells)
    return np.log(sol.total()[2] / sol.total()[1]), sol


def test_young_of_spread_sizes():
    sizes = Spread(lambda y, x, c: jnp.maximum(y * (1 - y), 0))
    rate, sol = long_run(spm.Birth("all", lambda x, c: 0.5 * x**2, at=sizes), 240)
    found = (
        rate,
        sol.mean()[-1],
        sol.std()[-1],
        sol.counts("all", [0, 0.5])[-1, 0] / sol.total()[-1],
    )
    # With s = r + 0.2, Euler-Lotka reads 0.15 / s + 0.5 / s² + 1 / s³ = 1. A size is that at birth
    # plus an age that is exponential with the rate s.
    np.testing.assert_allclose(
        found, [1.0248151001, 1.3164497645, 0.8465165196, 0.0982363838], 1e-3
    )


@pytest.mark.parametrize(
    "at",
    [lambda x, c: x / 4, pytest.param(Spread(lambda y, x, c: jnp.exp(-4 * y / x)), marks=slow)],
)
def test_young_whose_size_depends_on_the_parent(at):
    rate, sol = long_run(spm.Birth("all", 1, at=at), 120)
    np.testing.assert_allclose([rate, sol.mean()[-1]], [0.8, 4 / 3], rtol=1e-3)


def arriving(density, bounds=(0, 10)):
    flow = spm.Inflow("all", 1, at=Spread(density))
    return spm.Model({"all": spm.Population({"x": bounds})}, [flow])


def test_a_spread_of_any_width_keeps_number_and_mean_and_their_derivatives():
    model = arriving(lambda y, c: bell(y, c.p["mean"], c.p["sd"]))

    def moments(mean, sd):
        sol = spm.solve(model, {"mean": mean, "sd": sd}, [0, 1], FiniteVolume(50), 1.0)
        return jnp.stack([sol.total()[-1], sol.mean()[-1]])

    means, sds = np.array([4.03, 4.0, 5.17, 6.2001]), np.array([0.5, 0.03, 1e-3, 2e-4])
    both = lambda mean, sd: jax.jvp(lambda m: moments(m, sd), (mean,), (1.0,))
    values, slopes = jax.jit(jax.vmap(both))(means, sds)
    np.testing.assert_allclose(values, np.stack([np.ones(4), means], 1), rtol=1e-6)
    np.testing.assert_allclose(slopes, [[0, 1]] * 4, atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("density", "mean"),
    [
        (lambda y, c: 1.0 * (y > 3.013) * (y < 3.057), 3.035),
        (lambda y, c: jnp.exp(-abs(y - 5.03) / 1e-3), 5.03),
        (lambda y, c: y**-0.5, 10 / 3),
        (lambda y, c: bell(y, 0, 1), np.sqrt(2 / np.pi)),
    ],
)
def test_awkward_densities_are_normalised_over_the_axis(density, mean):
    sol = spm.solve(arriving(density), {}, [0, 1], FiniteVolume(50), 1.0)
    np.testing.assert_allclose([sol.total()[-1], sol.mean()[-1]], [1, mean], rtol=1e-4)


@slow
def test_the_tail_beyond_the_last_edge_is_lost():
    model = arriving(lambda y, c: jnp.exp(-y), (0, np.inf))
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(np.linspace(0, 3, 31)), 1.0)
    assert sol.lost["all"][-1] == pytest.approx(np.exp(-3), rel=1e-5)


@pytest.mark.parametrize(
    ("density", "cause"),
    [
        (lambda y, c: 1.0 * (y > 20), "zero everywhere"),
        pytest.param(lambda y, c: y - 5, "negative", marks=slow),
    ],
)
def test_a_density_that_cannot_be_normalised_is_refused(density, cause):
    with pytest.raises(spm.ModelError, match=f"Spread of Inflow.*{cause}"):
        spm.solve(arriving(density), {}, [0, 1], FiniteVolume(10), 1.0)


@slow
@pytest.mark.parametrize(
    "land",
    [
        (Spread(lambda y, x, c: bell(y, 1 + x[1], 0.2)), lambda x, c: x[0] / 2 + 1),
        (lambda x, c: 1 + x[1], Spread(lambda y, x, c: bell(y, x[0] / 2 + 1, 0.01))),
        (Spread(lambda y, x, c: bell(y, 1 + x[1], 0.2)), Spread(lambda y, c: bell(y, 2, 0.3))),
        Spread(lambda y, x, c: bell(y[0], 1 + x[1], 0.2) * bell(y[1], y[0] - 0.5, 0.2)),
    ],
)
def test_spreads_on_two_axes(land):
    axes = {"a": (0, 5), "b": (0, 4)}
    cloud = lambda x, c: bell(x[0], 2, 0.3) * bell(x[1], 1.5, 0.2)
    populations = {"before": spm.Population(axes, initial=cloud), "after": spm.Population(axes)}
    model = spm.Model(populations, [spm.Jump("before", 1, land, "after")])
    sol = spm.solve(model, {}, [0, 1], FiniteVolume((25, 20)), 0.1)
    assert sol.total("after")[-1] == pytest.approx(-np.expm1(-1) * float(sol.total("before")[0]))
    means = [sol.mean("after", axis)[-1] for axis in axes]
    np.testing.assert_allclose(means, [2.5, 2], rtol=1e-5)
