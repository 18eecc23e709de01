"""Individuals at exact states on a grid: counts, monomers, measured sizes and year classes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

import spmjax as spm
from spmjax import FiniteVolume

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("unit", "dtype", "cells"),
    [(1, np.float64, 37), pytest.param(0.1, np.float32, 16, marks=slow)],
)
def test_counts_follow_the_poisson_law(unit, dtype, cells, tmp_path):
    hosts = spm.Population({"worms": (0, 30 * unit)}, initial=spm.Points(0, 1))
    gain = spm.Jump("hosts", lambda x, c: c.p["rate"], land=lambda x, c: x + unit)
    sides = {"from": lambda x, c: 1.0 * (x >= 5 * unit), "over": lambda x, c: 1.0 * (x > 5 * unit)}
    integrals = {name: spm.Integral("hosts", weight) for name, weight in sides.items()}
    model = spm.Model({"hosts": hosts}, [gain], integrals)
    sol = spm.solve(model, {"rate": dtype(2)}, [0, 2], FiniteVolume(cells), 0.002)
    assert sol.integrals["from"][-1] == pytest.approx(poisson.sf(4, 4), rel=2e-4)
    assert sol.integrals["over"][-1] == pytest.approx(poisson.sf(5, 4), rel=2e-4)
    spm.save(tmp_path / "hosts.spm", sol)
    counts = spm.load(tmp_path / "hosts.spm").counts("hosts", unit * np.arange(7))
    np.testing.assert_allclose(counts[-1], poisson.pmf(np.arange(6), 4), rtol=1e-3)


@slow
def test_the_equilibrium_of_counts_is_that_of_the_markov_chain():
    hosts = spm.Population({"worms": (0, 20)}, mortality=lambda x, c: jnp.where(x >= 5, 1.0, 0.05))
    flows = [spm.Inflow("hosts", 100.0), spm.Jump("hosts", 0.8, land=lambda x, c: x + 1)]
    rest, k = spm.equilibrium(spm.Model({"hosts": hosts}, flows), {}), np.arange(21)
    exits = np.diag(np.where(k >= 5, 1, 0.05) + 0.8 * (k < 20)) - np.diag(np.full(20, 0.8), -1)
    assert rest.total() == pytest.approx(np.linalg.solve(exits, 100.0 * (k == 0)).sum(), rel=1e-9)


def test_clusters_of_monomers_on_an_axis_of_six_decades():
    clusters = spm.Population({"k": (0, 1e6)}, initial=spm.Points(1.0, 1.0))
    weights = {"mass": lambda x, c: x, "big": lambda x, c: 1.0 * (x >= 4)}
    integrals = {name: spm.Integral("p", weight) for name, weight in weights.items()}
    model = spm.Model({"p": clusters}, [spm.Aggregation("p", 1.0)], integrals)
    ts = np.linspace(0, 8, 5)
    sol, u = spm.solve(model, {}, ts, FiniteVolume(80), 0.05), ts / 2
    np.testing.assert_allclose(sol.integrals["mass"], 1, rtol=1e-12)
    np.testing.assert_allclose(sol.total(), 1 / (1 + u), rtol=1e-4)
    np.testing.assert_allclose(sol.integrals["big"], u**3 / (1 + u) ** 4, rtol=1e-3, atol=1e-12)


def test_measured_trees_keep_their_side_of_a_limit_and_their_mean():
    d = np.array([12.0, 18, 22, 25, 29.9, 30, 30, 30, 33, 41])
    trees = spm.Population({"d": (0, 100)}, 0.5, 0.02, spm.Points(d, np.ones(10)), diffusion=0.1)
    flows = [spm.Removal("trees", lambda x, c: 1.0 * (x >= 30), times=[0])]
    model = spm.Model({"trees": trees}, flows, {"sum": spm.Integral("trees", lambda x, c: x)})
    sol = spm.solve(model, {}, [0, 5], FiniteVolume(50), 0.5)
    np.testing.assert_allclose(sol.total(), 5 * np.exp([0, -0.1]), rtol=1e-6)
    assert sol.integrals["sum"][0] == pytest.approx(d[:5].sum(), rel=1e-9)


def two_lakes(oldest=30):
    """Fish spawn once a year from the age of 3 exactly, and move between two identical lakes."""
    fish = spm.Population({"age": (0, oldest)}, 1.0, lambda x, c: c.p["m"], spm.Points(0, 1))
    flows = [spm.Birth(k, lambda x, c: 2.0 * (x >= 3), times=spm.Every(1)) for k in "ab"]
    flows += [spm.Jump("a", 0.2, to="b"), spm.Jump("b", 0.2, to="a")]
    return spm.Model({"a": fish, "b": fish}, flows)


def test_year_classes_follow_the_leslie_matrix():
    def leslie(m):
        numbers = jnp.eye(12)[0]
        for _ in range(8):
            numbers = jnp.exp(-m) * jnp.roll(numbers, 1)
            numbers = numbers.at[0].set(2 * numbers[3:].sum())
        return numbers.sum() * jnp.exp(-m / 2)

    model = two_lakes()
    solved = lambda m: spm.solve(model, {"m": m}, [0, 8.5], FiniteVolume(70), 0.1).total("a")[-1]
    found, exact = (jax.jvp(each, (0.4,), (1.0,)) for each in (solved, leslie))
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@slow
def test_migration_between_identical_lakes_leaves_the_growth_rate_alone():
    rate = brentq(lambda r: 2 * np.exp(-(0.4 + r) * np.arange(3, 13)).sum() - 1, -0.3, 2)
    assert spm.growth_rate(two_lakes(12.5), {"m": 0.4}, period=1) == pytest.approx(rate, rel=1e-5)


@slow
def test_cloud_droplets_in_si_units_need_no_grid_from_the_user():
    number, volume, b = 2.0**23, 1.19e-13, 1500.0
    start = lambda x, c: number / volume * jnp.exp(-x / volume)
    fusing = spm.Aggregation("drops", lambda x, y, c: b * (x + y))
    model = spm.Model({"drops": spm.Population({"v": (0, 4e-6)}, initial=start)}, [fusing])
    ts = np.array([0, 600, 1200.0])
    sol = spm.solve(model, {}, ts, rtol=1e-2)
    np.testing.assert_allclose(sol.total(), number * np.exp(-b * number * volume * ts), rtol=3e-3)
