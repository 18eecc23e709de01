"""Life expectancy and life tables, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import erfcx

import spmjax as spm

YEARLY = spm.Every(1, first=1)
close = np.testing.assert_allclose


def test_compartments_in_any_unit_with_a_derivative():
    stages = {"young": spm.Population(mortality=2e-6), "old": spm.Population(mortality=1e-6)}
    flows = [spm.Jump("young", lambda x, c: c.p["g"], to="old"), spm.Birth("old", 5e-6, "young")]
    model, params = spm.Model(stages, flows), {"g": 3e-6}
    value, slope = jax.value_and_grad(lambda p: spm.life_expectancy(model, p))(params)
    close([value, slope["g"]], [0.8e6, 1e12 / 25], 1e-10)

    ages = np.array([0, 3e6, 1e4, 0.77e6])
    table = spm.life_table(model, params, ages)
    exact = np.array([expm(1e-6 * a * np.array([[-5, 0], [3, -1]]))[:, 0] for a in ages])
    close([table.total("young"), table.total("old")], exact.T, 1e-6)
    close(table.fecundity, 5e-6 * exact[:, 1] / exact.sum(1), 1e-6)
    assert list(table.to_pandas())[:2] == ["total_young", "total_old"]


FISH = spm.Population(
    {"length": (0, 1)}, lambda x, c: 0.5 * (1 - x), lambda x, c: c.p["mu"] * (2 - x)
)
STOCK = spm.Model({"fish": FISH}, [spm.Birth("fish", lambda x, c: 4 * x**3 * (x > 0.5), at=0.1)])


def _alive(a, x=0.1, mu=0.3):
    return np.exp(-mu * (a + 2 * (1 - x) * (1 - np.exp(-a / 2))))


@pytest.mark.slow
def test_a_path():
    x = np.array([[0, 0.1], [0.5, 1]])
    exact = np.vectorize(lambda y: quad(_alive, 0, np.inf, (y,))[0])(x)
    close(spm.life_expectancy(STOCK, {"mu": 0.3}, x), exact, 1e-7)

    ages = np.array([0, 0.3, 2, 10, 100])
    table, length = spm.life_table(STOCK, {"mu": 0.3}, ages), 1 - 0.9 * np.exp(-ages / 2)
    found = table.survival, table.mean(), table.fecundity, table.std()
    close(found, [_alive(ages), length, 4 * length**3 * (length > 0.5), 0 * ages], 1e-6)


@pytest.mark.slow
def test_stages_of_fixed_length_and_a_derivative():
    eggs = spm.Population({"age": (0, 2)}, lambda a, c: c.p["v"], 0.5)
    stages = {"eggs": eggs, "flies": spm.Population(mortality=0.1)}
    flows = [spm.Outflow("eggs", "age", "flies"), spm.Birth("flies", 7, "eggs")]
    model = spm.Model(stages, flows)
    close(spm.life_expectancy(model, {"v": 1}), 2 + 8 / np.e, 1e-8)

    def columns(v):
        table = spm.life_table(model, {"v": v}, [1, 2, 5])
        return jnp.stack([table.survival, table.fecundity])

    found, slopes = jax.jvp(columns, (1.0,), (1.0,))
    close(found, [np.exp([-0.5, -1, -1.3]), [0, 7, 7]], 1e-8)
    close(slopes[0, 2], 0.8 * np.exp(-1.3), 1e-7)


@pytest.mark.slow
def test_two_grids_that_agree_by_accident_behind_a_front():
    # Eggs hatch at random, and the first larvae reach their full mass just before the age 25.
    larvae = spm.Population({"mg": (1, 40)}, lambda x, c: 0.3 * x ** (2 / 3))
    stages = {"eggs": spm.Population(), "larvae": larvae, "adults": spm.Population()}
    flows = [spm.Jump("eggs", 0.25, 1.0, "larvae"), spm.Outflow("larvae", "mg", "adults")]
    model = spm.Model(stages, [*flows, spm.Birth("adults", 1, "eggs")])
    with pytest.warns(spm.AccuracyWarning, match="grid"):
        table = spm.life_table(model, {}, [5, 25, 60])
    exact = 1 - np.exp(-0.25 * np.maximum(table.ages - 10 * (40 ** (1 / 3) - 1), 0))
    assert np.max(abs(table.fecundity - exact)) < table.error and np.min(table.fecundity) >= 0


def _ageing(a, c):
    return jnp.array([0.2, 0.5, 0.75, 1])[jnp.floor(a).astype(int) - 1]


@pytest.mark.slow
def test_whole_ages_on_thresholds_after_a_seed_bank():
    stages = {"seeds": spm.Population(), "plants": spm.Population({"age": (0, 5)}, 1)}
    flows = [
        spm.Jump("seeds", lambda x, c: c.p["g"], to="plants", times=YEARLY),
        spm.Removal("seeds", 0.1, YEARLY),
        spm.Removal("plants", _ageing, YEARLY),
        spm.Birth("plants", lambda a, c: 3 * (a >= 2), "seeds", times=YEARLY),
    ]
    model = spm.Model(stages, flows)
    survival = np.diag([0.3, 0.8, 0.5, 0.25], -1) + np.diag([0.6, 0, 0, 0, 0])
    alive = np.array([np.linalg.matrix_power(survival, k)[:, 0] for k in (0, 1, 3, 3, 9)])
    table = spm.life_table(model, {"g": 0.3}, [0, 1, 3, 3.5, 9], period=1)
    close(table.survival, alive.sum(1), 1e-9)
    close(table.fecundity, 3 * alive[:, 2:].sum(1) / alive.sum(1), 1e-9)
    close(table.mean()[3], 0.5 + alive[3, 1:] @ np.arange(4) / alive[3, 1:].sum(), 1e-9)
    close(spm.life_expectancy(model, {"g": 0.3}, period=1), (1 + 0.3 * 2.3) / 0.4, 1e-9)


@pytest.mark.slow
def test_a_harvest_and_seasons_with_derivatives():
    fish = spm.Population({"age": (0, np.inf)}, 1, lambda a, c: jnp.where(c.t % 1 < 0.5, 0.2, 0.6))
    model = spm.Model(
        {"fish": fish}, [spm.Removal("fish", lambda a, c: c.p["h"], spm.Every(1, 0.5))]
    )

    def exact(h):
        first = (1 - np.exp(-0.1)) / 0.2 + (1 - h) * np.exp(-0.1) * (1 - np.exp(-0.3)) / 0.6
        return first / (1 - (1 - h) * np.exp(-0.4))

    found = jax.jvp(lambda h: spm.life_expectancy(model, {"h": h}, period=1), (0.3,), (1.0,))
    close(found, [exact(0.3), jax.grad(exact)(0.3)], 1e-7)


@pytest.mark.slow
def test_years_that_soay_sheep_have_left():
    model, params = spm.models.soay_sheep()
    found = spm.life_expectancy(model, params, [2.3, 2.6, 3.0], period=1)
    close(found, [2.7627928, 5.4431139, 9.6699689], 1e-4)


@pytest.mark.slow
def test_lambs_against_the_nystrom_rule():
    model, params = spm.models.soay_sheep()
    z, w = np.polynomial.legendre.leggauss(120)
    z, w, logistic = 2.5 + 2 * z, 2 * w[:, None], jax.nn.sigmoid
    lives = w * logistic(-9.65 + 3.77 * z)
    survival = lives * norm.pdf(z[:, None], 1.41 + 0.557 * z, 0.0799)
    fertility = lives * logistic(-7.23 + 2.6 * z) * logistic(1.93) / 2
    fertility *= norm.pdf(z[:, None], 0.362 + 0.709 * z, 0.159)
    lambs = fertility @ np.linalg.matrix_power(survival + fertility, 100).sum(1)
    alive = np.array([np.linalg.matrix_power(survival, k) @ lambs for k in range(30)]) / lambs.sum()
    shares = alive / alive.sum(1, keepdims=True)
    std = np.sqrt(shares @ z**2 - (shares @ z) ** 2)

    table = spm.life_table(model, params, range(30), period=1)
    found = table.survival, table.fecundity, table.mean(), table.std()
    close(found, [alive.sum(1), shares @ fertility.sum(0), shares @ z, std], 1e-5)


@pytest.mark.slow
def test_diffusion_and_jumps():
    # The mean and the variance obey linear equations, and the bounds are too far to matter.
    walkers = spm.Population({"x": (-6, 8)}, lambda x, c: 1 - x, 0.4, diffusion=0.3)
    hops = spm.Jump("walkers", 0.5, spm.Spread(lambda y, x, c: norm.pdf(y, x, 0.6)))
    model = spm.Model({"walkers": walkers}, [hops, spm.Birth("walkers", lambda x, c: x**2, at=0.2)])
    ages = np.array([0, 0.5, 1.7, 6])
    table = spm.life_table(model, {}, ages)
    mean, variance = 1 - 0.8 * np.exp(-ages), 0.39 * (1 - np.exp(-2 * ages))
    found = table.survival, table.mean(), table.std() ** 2, table.fecundity
    close(found, [np.exp(-0.4 * ages), mean, variance, mean**2 + variance], 1e-3, 3e-4)


@pytest.mark.slow
def test_a_cell_lives_until_it_divides():
    cells = spm.Population({"size": (0, 6)}, 1)
    model = spm.Model({"cells": cells}, [spm.Division("cells", lambda x, c: c.p["b"] * x)])
    born = spm.cell_cycle(model, {"b": 1}).birth
    times = np.sqrt(np.pi / 2) * erfcx(born.centres() / np.sqrt(2))
    close(spm.life_expectancy(model, {"b": 1}), np.average(times, weights=born.density()), 2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spm.life_expectancy(STOCK, {"mu": 1}, 1.5), "outside axis 'length'"),
        (lambda: spm.life_table(STOCK, {"mu": 1}, [-1, 2]), "none below 0"),
        (lambda: spm.life_table(STOCK, {"mu": 1}, [1], x=[0.1, 0.2]), "one state"),
        (lambda: spm.life_expectancy(*spm.models.soay_sheep()), "period"),
        (lambda: spm.life_expectancy(spm.Model({"a": FISH, "b": FISH}), {"mu": 1}), "Pass pop"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(spm.ModelError, match=message):
        call()


def test_immortals_have_no_life_expectancy():
    with pytest.raises(spm.SolverError, match="never leave"):
        spm.life_expectancy(spm.Model({"hydra": spm.Population()}), {})
