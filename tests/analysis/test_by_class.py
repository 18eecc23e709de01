"""The analyses of populations with `Classes`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import spmjax as spm

DEATHS, BIRTHS = np.array([0.2, 0.8]), np.array([3, 0.3])
MOVES = np.array([[0, 0.5], [0.1, 0]])
PATCHES = spm.Model(
    {"voles": spm.Population({"age": (0, 40), "patch": spm.Classes(["wood", "field"])}, 1, DEATHS)},
    [
        spm.Transition("voles", "patch", lambda x, to, c: c.p["moves"][x[1], to]),
        spm.Birth("voles", lambda x, c: jnp.where(x[0] > 1.5, c.p["births"][x[1]], 0)),
    ],
)
VOLES = {"moves": MOVES, "births": BIRTHS}

LAKES = spm.Model(
    {"fish": spm.Population({"lake": spm.Classes(3)}, mortality=lambda x, c: c.integrals["N"][x])},
    [
        spm.Birth("fish", lambda x, c: c.p["b"][x]),
        spm.Transition("fish", "lake", lambda x, to, c: c.p["m"] * (x == 0) * (to == 1)),
    ],
    {"N": spm.Integral("fish", by="lake")},
)

NAMES = spm.Classes(["hare", "vole", "mule"])
SPECIES = spm.Model(
    {"all": spm.Population({"species": NAMES, "age": (0, np.inf)}, 1, lambda x, c: c.p["m"][x[0]])},
    [spm.Birth("all", lambda x, c: c.p["b"][x[0]])],
)
RATES = {"m": np.array([0.5, 1, 0.1]), "b": np.array([0.75, 1.5, 0])}

# Lotka and Volterra's competition, in which age changes nothing.
RIVALS = spm.Model(
    {
        "all": spm.Population(
            {"age": (0, np.inf), "species": spm.Classes(["hare", "vole"])},
            growth=1,
            mortality=lambda x, c: 1 + (c.p["a"] @ c.integrals["N"])[x[1]],
            initial=lambda x, c: jnp.exp(-x[0]),
        )
    },
    [spm.Birth("all", lambda x, c: c.p["b"][x[1]])],
    {"N": spm.Integral("all", by="species")},
)
RIVALRY = {"a": np.array([[1, 0.5], [0.25, 2]]), "b": np.array([3.0, 4])}


def offspring(rate, moves=MOVES):
    """What a newborn in each patch leaves in each, discounted at `rate`."""
    q = moves.T - np.diag(moves.sum(1) + DEATHS + rate)
    return np.diag(BIRTHS) @ np.linalg.solve(-q, expm(1.5 * q))


def patch_rate(moves):
    return brentq(lambda r: max(np.linalg.eigvals(offspring(r, moves))) - 1, 0, 2, xtol=1e-14)


def test_two_patches():
    assert patch_rate(MOVES) == pytest.approx(0.2104574395, rel=1e-9)
    stable = spm.stable_distribution(PATCHES, VOLES)
    assert abs(stable.growth_rate / 0.2104574395 - 1) < stable.error < 1e-3
    values, vectors = np.linalg.eig(offspring(0.2104574395))
    exits = np.diag(MOVES.sum(1) + DEATHS + 0.2104574395) - MOVES.T
    shares = np.linalg.solve(exits, vectors[:, values.argmax()])
    np.testing.assert_allclose(stable.total(by="patch"), shares / shares.sum(), rtol=1e-3)
    with pytest.raises(spm.ModelError, match="Flows join the classes of 'patch'"):
        spm.growth_rate(PATCHES, VOLES, by="patch")


def test_births_at_a_rate_of_0_are_refused_on_the_first_grid():
    with pytest.warns(UserWarning, match="nobody ever reproduces"):
        stable = spm.stable_distribution(PATCHES, VOLES | {"births": np.zeros(2)})
    assert not stable.scheme.edges


def test_equal_lakes_without_migration_share_their_growth_rate():
    rate = spm.growth_rate(LAKES, {"b": np.full(3, 0.7), "m": 0.0}, env={"N": 0.2})
    assert rate == pytest.approx(0.5, rel=1e-9)


def test_lakes_that_are_not_all_linked_each_come_to_rest():
    params = {"b": np.array([1.0, 2, 3]), "m": 0.2}
    rest, numbers = spm.equilibrium(LAKES, params), np.array([0.8, 1 + np.sqrt(1.16), 3])
    np.testing.assert_allclose(rest.total(by="lake"), numbers, rtol=1e-9)
    np.testing.assert_allclose(rest.eigenvalues(), [-0.8, 2 - 2 * numbers[1], -3], rtol=1e-8)
    # The first lake loses more than it breeds.
    with pytest.warns(UserWarning, match="extinct"):
        assert not spm.equilibrium(LAKES, params | {"m": 1.5}).ok


@pytest.mark.slow
def test_kernels_between_many_species():
    """Mortality is k × age, so a newborn lives sqrt(π / 2 k), and k is linear in the totals."""
    crowding = lambda x, y, c: c.p["a"][x[1], y[1]] * x[0]
    plants = spm.Population(
        {"age": (0, 5), "species": spm.Classes(12)},
        growth=1,
        mortality=lambda x, c: c.integrals["k"](x),
        initial=lambda x, c: jnp.exp(-x[0]),
    )
    seeds = spm.Birth("plants", lambda x, c: c.p["b"][x[1]])
    model = spm.Model({"plants": plants}, [seeds], {"k": spm.Integral("plants", kernel=crowding)})
    a = np.eye(12) + np.random.default_rng(0).uniform(0, 0.05, (12, 12))
    b, grid = np.linspace(1, 1.3, 12), spm.FiniteVolume(128)
    total = lambda b: spm.equilibrium(model, {"a": a, "b": b}, scheme=grid).total()
    value, slopes = jax.value_and_grad(total)(b)
    weights = np.linalg.inv(a).sum(0)
    assert value == pytest.approx(weights @ (np.pi * b**2 / 2), rel=1e-3)
    np.testing.assert_allclose(slopes, weights * np.pi * b, rtol=1e-3)


@pytest.mark.slow
def test_r0_of_two_patches_and_its_slope_in_migration():
    value, slopes = jax.value_and_grad(lambda m: spm.r0(PATCHES, VOLES | {"moves": m}))(MOVES)
    assert value == pytest.approx(1.8687843030, rel=1e-4)
    step = np.array([[0, 1e-6], [0, 0]])
    above, below = (max(np.linalg.eigvals(offspring(0, MOVES + k * step))) for k in (1, -1))
    assert slopes[0, 1] == pytest.approx((above - below) / 2e-6, rel=1e-3)
    np.testing.assert_array_equal(np.diag(slopes), 0)


def test_generations_grow_as_the_whole():
    cells = spm.Population({"generation": spm.Classes(8)})
    later = {"generation": lambda x, c: (x + 1) % 8}
    model = spm.Model({"cells": cells}, [spm.Division("cells", 0.7, into=later)])
    stable = spm.stable_distribution(model, {})
    assert stable.growth_rate == pytest.approx(0.7, rel=1e-9)
    np.testing.assert_allclose(stable.total(by="generation"), 1 / 8, rtol=1e-9)


def test_species_have_their_own_growth_rates():
    rates = spm.growth_rate(SPECIES, RATES, by="species")
    np.testing.assert_allclose(rates, [0.25, 0.5, np.nan], rtol=1e-7)
    with pytest.raises(spm.ModelError, match="'stoat'"):
        spm.growth_rate(SPECIES, RATES, where={"species": "stoat"})
    with pytest.raises(spm.ModelError, match="Pick one, as in where={'species': 'hare'}"):
        spm.spectral_gap(SPECIES, RATES)


@pytest.mark.slow
def test_the_fastest_species_answers_unless_another_is_picked():
    stable = spm.stable_distribution(SPECIES, RATES)
    np.testing.assert_allclose(stable.total(by="species"), [0, 1, 0], atol=1e-9)
    assert stable.mean(axis="age") == pytest.approx(1 / 1.5, rel=1e-6)
    assert spm.r0(SPECIES, RATES, where={"species": "hare"}) == pytest.approx(1.5, rel=1e-7)
    left = spm.life_expectancy(SPECIES, RATES, x=(np.arange(3), 2))
    np.testing.assert_allclose(left, 1 / RATES["m"], rtol=1e-7)


@pytest.mark.slow
def test_competitors_coexist():
    rest, numbers = spm.equilibrium(RIVALS, RIVALRY), np.linalg.solve(RIVALRY["a"], [2, 3])
    np.testing.assert_allclose(rest.total(by="species"), numbers, rtol=1e-7)
    np.testing.assert_allclose(rest.mean(axis="age", by="species"), 1 / RIVALRY["b"], rtol=1e-6)
    values = np.linalg.eigvals(-numbers[:, None] * RIVALRY["a"])
    assert rest.eigenvalues(1)[0] == pytest.approx(values.max(), rel=1e-4)
    alone = spm.equilibrium(RIVALS, RIVALRY, {"all": np.array([1.0, 0])})
    np.testing.assert_allclose(alone.total(by="species"), [2, 0], rtol=1e-7)
    assert not alone.stable
