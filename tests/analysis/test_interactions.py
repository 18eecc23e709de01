"""Kernel integrals, spread offspring, removal and aggregation in the analyses.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import spmjax as spm
from spmjax._analysis.kernel_expansion import Expansion
from spmjax._analysis.resolution import Resolution


def recruited(bounds, growth, mortality, **integrals):
    integrals |= {f"M{p}": spm.Integral("all", lambda x, c, p=p: x**p) for p in range(3)}
    population = spm.Population({"size": bounds}, growth, mortality)
    return spm.Model({"all": population}, [spm.Inflow("all", 1)], integrals)


def moments(rest):
    return [rest.integrals[f"M{p}"] for p in range(3)]


@pytest.mark.slow
def test_shading_on_an_unbounded_axis_and_its_gradient():
    growth = lambda x, c: 1 / (1 + c.p["k"] * c.integrals["L"](x))
    model = recruited((0, np.inf), growth, 0.2, L=spm.Integral("all", kernel="larger"))
    mean, slope = jax.jvp(lambda k: spm.equilibrium(model, {"k": k}).mean(), (1.0,), (1.0,))
    # The mean size is ln(1 + 5 k) / k.
    np.testing.assert_allclose([mean, slope], [np.log(6), 5 / 6 - np.log(6)], rtol=1e-5)


@pytest.mark.slow
def test_leaf_area_and_beers_law():
    growth = lambda x, c: (1 - x / 10) * jnp.exp(-0.05 * c.integrals["L"](x))
    model = recruited((0, 10), growth, 0.2, L=spm.Integral("all", lambda x, c: x**2, "larger"))
    rest = spm.equilibrium(model, {})
    np.testing.assert_allclose(moments(rest), [5, 7.608662315, 22.95221948], rtol=1e-5)
    assert "L" not in rest.integrals


def _attack(y, x):
    return 0.05 * y * jnp.exp(-(jnp.log(y / (4 * x)) ** 2) / (2 * 0.3**2))


@pytest.mark.slow
def test_cannibalism():
    model = recruited(
        (1, 10),
        lambda x, c: (10 - x) * (0.1 + 0.05 * c.integrals["meals"](x)),
        lambda x, c: 0.1 + c.integrals["risk"](x),
        risk=spm.Integral("all", kernel=lambda x, y, c: _attack(y, x)),
        meals=spm.Integral("all", lambda v, c: v, lambda x, v, c: _attack(x, v)),
    )
    exact = [3.6022037601, 17.0368672311, 112.09930676]
    np.testing.assert_allclose(moments(spm.equilibrium(model, {})), exact, rtol=1e-6)


def _crowding(x, c):
    return c.integrals["larger"](x) + c.integrals["smaller"](x)


# Larger and smaller ones add up to everyone, so N' = (b - 1 - N) N.
LOGISTIC = spm.Model(
    {
        "all": spm.Population(
            {"size": (0, 1)}, lambda x, c: 0.3 * (1 - x), lambda x, c: 1 + _crowding(x, c)
        )
    },
    [spm.Birth("all", lambda x, c: c.p["b"])],
    {side: spm.Integral("all", kernel=side) for side in ("larger", "smaller")},
)


@pytest.mark.slow
def test_stability_invasion_and_continuation_with_kernels():
    # The two kernels add up to 1 with any number of nodes, and few are quick.
    nodes = [
        Expansion(side, 0, (0,), (), 0.0, 1.0, 10.0, 8, True) for side in ("larger", "smaller")
    ]
    scheme, params = Resolution(panels=24, expansions=tuple(nodes)), {"b": 1.2}
    rest = spm.equilibrium(LOGISTIC, params, scheme=scheme)
    assert rest.total() == pytest.approx(0.2, rel=1e-8)
    assert rest.eigenvalues(1)[0] == pytest.approx(-0.2, rel=1e-5)
    fitness = spm.invasion_fitness(LOGISTIC, params, {"b": 2}, scheme=scheme)
    assert fitness == pytest.approx(0.8, rel=1e-7)
    (point,) = spm.continuation(LOGISTIC, params, "b", (0.9, 1.3), scheme=scheme).points
    assert point.kind == "branch" and point.value == pytest.approx(1, rel=1e-6)


def test_a_kernel_held_at_a_function_and_a_steady_removal():
    model = LOGISTIC.replace(flows=[*LOGISTIC.flows, spm.Removal("all", 0.25)])
    held = {"larger": lambda x: 1 - x, "smaller": lambda x: x}
    assert spm.growth_rate(model, {"b": 3}, env=held) == pytest.approx(0.75, rel=1e-8)


def _offspring(at, fecundity, largest):
    population = spm.Population({"size": (0, largest)}, 1, 0.2)
    return spm.Model({"all": population}, [spm.Birth("all", fecundity, at=at)])


@pytest.mark.slow
@pytest.mark.parametrize("largest", [40, np.inf])
def test_spread_offspring(largest):
    at = spm.Spread(lambda y, x, c: jnp.maximum(y * (1 - y), 0))
    stable = spm.stable_distribution(_offspring(at, lambda x, c: 0.5 * x**2, largest), {})
    found = [stable.growth_rate, stable.mean(), stable.std(), stable.counts("all", [0, 0.5])[0]]
    exact = [1.0248151001, 1.3164497645, 0.8465165196, 0.0982363838]
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_offspring_that_depend_on_the_parent():
    stable = spm.stable_distribution(_offspring(lambda x, c: x / 4, 1, np.inf), {})
    np.testing.assert_allclose([stable.growth_rate, stable.mean()], [0.8, 4 / 3], rtol=1e-3)


@pytest.mark.slow
def test_aggregation_with_inflow_and_washout():
    flows = [
        spm.Inflow("flocs", 1, spm.Spread(lambda y, x, c: jnp.exp(-y))),
        spm.Aggregation("flocs", lambda x, y, c: c.p["K"]),
    ]
    model = spm.Model({"flocs": spm.Population({"size": (0, np.inf)}, 0, 0.5)}, flows)
    rest = spm.equilibrium(model, {"K": 1})
    # N' = 1 - N / 2 - K N² / 2, and the mass is the inflow's over the washout.
    number = brentq(lambda n: 1 - n / 2 - n**2 / 2, 0, 2)
    np.testing.assert_allclose([rest.total(), rest.mean()], [number, 2 / number], rtol=1e-3)
    assert rest.eigenvalues(1)[0].real == pytest.approx(-0.5, rel=1e-2)


@pytest.mark.slow
def test_aggregation_and_breakage_keep_the_initial_mass():
    flocs = spm.Population({"size": (0, 30)}, initial=lambda x, c: 2 * jnp.exp(-x))
    flows = [spm.Aggregation("flocs", 1), spm.Division("flocs", lambda x, c: x, lambda q, c: 1)]
    rest = spm.equilibrium(spm.Model({"flocs": flocs}, flows), {})
    # N' = M - N² / 2 with the mass M = 2, and the sizes are exponential.
    np.testing.assert_allclose([rest.total(), rest.mean(), rest.std()], [2, 1, 1], rtol=1e-3)


def test_what_an_analysis_cannot_take_is_named():
    flocs = {"all": spm.Population({"size": (0, 1)})}
    with pytest.raises(spm.ModelError, match="Aggregation.*nonlinear"):
        spm.growth_rate(spm.Model(flocs, [spm.Aggregation("all", 1)]), {})
    with pytest.raises(spm.ModelError, match="Removal.* is a pulse"):
        spm.equilibrium(spm.Model(flocs, [spm.Removal("all", 0.5, spm.Every(1))]), {})
    with pytest.raises(spm.ModelError, match="nonlinear: its rates read 'larger'"):
        spm.growth_rate(LOGISTIC, {"b": 2})
