"""Models as matrices. The Soay sheep's values are from a Nyström rule with 200 Gauss nodes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.linalg import expm

import spmjax as spm
from spmjax import matrices

YEARLY = spm.Every(1, first=1)
close = np.testing.assert_allclose


def test_rates_and_a_pulse_in_the_order_of_the_model(tmp_path):
    stages = {"young": spm.Population(mortality=0.5), "old": spm.Population(mortality=0.1)}
    flows = [
        spm.Jump("young", 0.3, to="old"),
        spm.Birth("old", 2.0, "young"),
        spm.Removal("old", lambda x, c: c.p["h"], spm.Every(2, 0.5)),
        spm.Inflow("young", 9.0),
    ]
    model = spm.Model(stages, flows)

    def exact(births):
        rates = np.array([[-0.8, births], [0.3, -0.1]])
        return expm(1.5 * rates) @ np.diag([1, 0.6]) @ expm(0.5 * rates)

    found = spm.projection(model, {"h": 0.4}, 2)
    close([found.matrix, found.survival], [exact(2), exact(0)], 1e-7)
    assert np.isnan(found.centres).all() and found.rows("old") == slice(1, 2)
    assert matrices.r0(found.matrix) == matrices.r0(found) > 1
    close(
        matrices.life_expectancy(found.survival), np.linalg.inv(np.eye(2) - exact(0)).sum(0), 1e-6
    )
    with pytest.raises(spm.ModelError, match="do not repeat with this period"):
        spm.projection(model, {"h": 0.4}, 3)

    results = [found, matrices.life_table(found, range(4))]
    spm.save(tmp_path / "stages.spm", results)
    for before, after in zip(results, spm.load(tmp_path / "stages.spm"), strict=True):
        assert repr(after) == repr(before) and after.to_pandas().equals(before.to_pandas())
    assert found.to_pandas().loc[(1, 0), "from_population"] == "young"
    plt.close(spm.plot.projection(found).figure)


@pytest.mark.slow
def test_soay_sheep():
    found = spm.projection(*spm.models.soay_sheep())
    growth, sensitivities = matrices.growth_rate(found), matrices.sensitivities(found)
    close(growth, 1.0202608805, 2e-5)
    assert abs(growth / 1.0202608805 - 1) < 2 * found.error < 1e-4
    close(matrices.damping_ratio(found), 2.0965615473, 1e-4)
    close(np.sum(sensitivities * found.fertility) / growth, 0.0925700493, 1e-4)
    years = np.interp([2.3, 2.6, 3.0], found.centres, matrices.life_expectancy(found))
    close(years, [2.7627928, 5.4431139, 9.6699689], 5e-4)
    picture = spm.plot.projection(found, "fertility", elasticities=True)
    drawn = picture.collections[0].get_array() * np.outer(found.widths, found.widths)
    close(drawn.sum(), 0.0925700493, 1e-4)
    plt.close(picture.figure)


@pytest.mark.slow
def test_a_seed_bank_with_a_derivative():
    # Plants' mean size follows a line, and seeds are linear in size, so three numbers close it.
    grown = spm.Spread(lambda y, x, c: norm.pdf(y, 3 + 0.6 * x, 0.5))
    flows = [
        spm.Jump("seeds", 0.2, spm.Spread(lambda y, c: norm.pdf(y, 4, 0.6)), "plants", YEARLY),
        spm.Removal("seeds", 0.3, YEARLY),
        spm.Jump("plants", 0.7, grown, times=YEARLY),
        spm.Removal("plants", 0.3, YEARLY),
        spm.Birth("plants", lambda x, c: c.p["f"] * x, "seeds", times=YEARLY),
    ]
    model = spm.Model({"seeds": spm.Population(), "plants": spm.Population({"x": (0, 13)})}, flows)

    def exact(f):
        return matrices.growth_rate(jnp.array([[0.5, 0, f], [0.2, 0.7, 0], [0.8, 2.1, 0.42]]))

    def growth(f):
        found = spm.projection(model, {"f": f}, scheme=spm.FiniteVolume(60))
        return matrices.growth_rate(found), found

    *numbers, found = jax.jvp(growth, (0.4,), (1.0,), has_aux=True)
    close(numbers, jax.jvp(exact, (0.4,), (1.0,)), 1e-5)
    assert found.rows("plants") == slice(1, 61)
    close(found.fertility[0, 1:], 0.4 * found.centres[1:], 1e-12)
    plt.close(spm.plot.projection(found).figure)


@pytest.mark.slow
def test_growth_at_a_rate_gives_no_negative_entry():
    fish = spm.Population({"size": (0.1, 1)}, lambda x, c: 0.5 * (1 - x), 0.5)
    model = spm.Model({"fish": fish}, [spm.Birth("fish", lambda x, c: 5 * x**3, times=YEARLY)])
    found = spm.projection(model, {})
    close(matrices.growth_rate(found), np.exp(0.3078222956), 1e-3)
    close(found.survival.sum(0), np.exp(-0.5), 1e-6)


@pytest.mark.slow
def test_whole_ages_give_the_leslie_matrix():
    of = lambda *table: lambda a, c: jnp.array(table)[jnp.floor(a).astype(int) - 1]
    flows = [
        spm.Birth("deer", of(0, 1, 1.5, 1.2), times=YEARLY),
        spm.Removal("deer", of(0.2, 0.5, 0.75, 1), YEARLY),
    ]
    found = spm.projection(spm.Model({"deer": spm.Population({"age": (0, 4)}, 1)}, flows), {})
    close(found.matrix, matrices.leslie([0, 1, 1.5, 1.2], [0.8, 0.5, 0.25]), 1e-9)
    close(found.centres, [0, 1, 2, 3], 1e-9)
