"""Life tables, transients, comparisons and random years of matrices, against closed forms."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import spmjax as spm
from spmjax import matrices

close = np.testing.assert_allclose
FERTILITY = [0, 1, 1.5, 1.2]
AGES = matrices.leslie(FERTILITY, [0.8, 0.5, 0.25])
STAGES = matrices.lefkovitch([0, 0, 0, 3], [0.5, 0.2, 0.3, 0.8], [0.3, 0.5, 0.4])


def test_life_expectancy():
    close(matrices.life_expectancy(AGES), [2.3, 1.625, 1.25, 1])
    immortal = matrices.lefkovitch([0, 2, 0, 0], [0.5, 1, 0.5, 0], [0.1, 0, 0.5])
    close(matrices.life_expectancy(immortal), [np.inf, np.inf, 3, 1])


def test_a_batch_of_life_tables():
    table = matrices.life_table(matrices.leslie(FERTILITY, [[0.8, 0.5, 0.25], [1, 1, 1]]), range(5))
    close(table.survival, [[1, 0.8, 0.4, 0.1, 0], [1, 1, 1, 1, 0]])
    close([table.fecundity[0], table.mean()[1]], [[*FERTILITY, np.nan], [0, 1, 2, 3, np.nan]])
    assert table.to_pandas().loc[(0, 2), "survival"] == pytest.approx(0.4)

    single = jax.tree.map(lambda leaf: leaf[0], table)
    assert spm.plot.life_table(single).lines[0].get_ydata()[1] == pytest.approx(0.8)
    assert spm.plot.life_table(single, "class").lines[0].get_ydata()[2] == 2
    plt.close("all")
    with pytest.raises(spm.ModelError, match="whole numbers"):
        matrices.life_table(AGES, [0.5])


def test_age_from_stage():
    close(matrices.age_from_stage(AGES), [0, 1, 2, 3], atol=1e-12)
    # Each stage adds a stay that is geometric, with the chance of staying discounted by λ.
    stays = 1 / (1 - np.array([0.5, 0.2, 0.3, 0.8]) / matrices.growth_rate(STAGES))
    close(matrices.age_from_stage(STAGES), np.cumsum(stays) - 1)


def test_transients_are_what_a_projection_shows():
    totals = matrices.project(AGES, np.eye(4), 200).sum(-1)
    totals /= float(matrices.growth_rate(AGES)) ** np.arange(201)
    for index, seen in (matrices.reactivity, totals[:, 1]), (matrices.inertia, totals[:, -1]):
        close([index(AGES), index(AGES, bound="lower")], [seen.max(), seen.min()])
        close(index(AGES, [10, 0, 30, 0]), seen[0] / 4 + 3 * seen[2] / 4)


def test_parts_of_a_change():
    # λ² is the product of the two entries, so each one's part is half of ∫ λ dln(entry).
    pair = lambda a, b: jnp.array([[0, a], [b, 0]])
    parts = matrices.ltre(pair(2, 0.1), pair(8, 0.9), rtol=1e-8)
    s = (np.arange(10_000) + 0.5) / 10_000
    close(parts[0, 1], np.mean(3 * np.sqrt((0.1 + 0.8 * s) / (2 + 6 * s))), 1e-7)
    close(matrices.ltre(pair(2, 0.1), pair(8, 0.9)).sum(), 7.2**0.5 - 0.2**0.5, 1e-13)


@pytest.mark.parametrize(
    ("chances", "usual"), [([0.3, 0.7], 0.3), ([[0.9, 0.3], [0.1, 0.7]], 0.75)]
)
def test_random_years_that_scale_a_matrix(chances, usual):
    def rate(bad):
        years = jnp.stack([bad * AGES, 1.5 * AGES])
        found = matrices.stochastic_growth_rate(years, chances, key=jax.random.key(0), steps=2000)
        return found.rate, found.error

    (value, error), slope = jax.value_and_grad(rate, has_aux=True)(0.5)
    exact = np.log(matrices.growth_rate(AGES)) + usual * np.log(0.5) + (1 - usual) * np.log(1.5)
    assert abs(value - exact) < 3 * error < 0.01
    close(slope, usual / 0.5, 0.02)


def test_random_years_against_a_plain_simulation():
    years, rng = np.array([AGES, STAGES, AGES / 2]), np.random.default_rng(0)
    numbers, logs = np.ones((2000, 4)), []
    for _ in range(600):
        numbers = np.einsum("rij,rj->ri", years[rng.integers(3, size=2000)], numbers)
        logs.append(np.log(total := numbers.sum(1)))
        numbers /= total[:, None]
    rates = np.mean(logs[100:], 0)
    found = matrices.stochastic_growth_rate(years, key=jax.random.key(1), steps=2000)
    assert abs(found.rate - rates.mean()) < 3 * np.hypot(found.error, rates.std() / 2000**0.5)
    with pytest.raises(spm.SolverError, match="key"):
        matrices.stochastic_growth_rate(years)
    with pytest.raises(spm.ModelError, match="sum to 1"):
        matrices.stochastic_growth_rate(years, [1, 1, 1], key=jax.random.key(1))
