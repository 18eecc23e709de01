"""States that return each period, against closed forms and SciPy's integrators."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import spmjax as spm

YEARLY = spm.Every(1, first=1)
close = np.testing.assert_allclose

# N' = N exp(r - N / K) rests at r K, with the multiplier 1 - r.
RICKER = spm.Model(
    {"n": spm.Population(initial=1)},
    [
        spm.Birth("n", lambda x, c: jnp.exp(c.p["r"] - c.integrals["N"] / c.p["K"]), times=YEARLY),
        spm.Removal("n", 1, YEARLY),
    ],
    {"N": spm.Integral("n")},
)
PARAMS = {"r": 1.5, "K": 100.0}


def test_ricker_rests_until_its_period_doubles(tmp_path):
    rest, unstable = (spm.equilibrium(RICKER, PARAMS | {"r": r}, period=1) for r in (1.5, 2.6))
    close([rest.total(), unstable.total()], [150, 260], 1e-10)
    close([rest.multipliers(), unstable.multipliers()], [[-0.5], [-1.6]], 1e-8)
    assert rest.stable and not unstable.stable

    diagram = spm.continuation(RICKER, PARAMS, "r", (-0.5, 3), period=1)
    assert [point.kind for point in diagram.points] == ["branch", "period doubling"]
    close([point.value for point in diagram.points], [0, 2], atol=1e-7)
    assert [branch.absent for branch in diagram.branches] == [(), ("n",)]
    close(diagram.branches[0].totals["n"], 100 * diagram.branches[0].values, atol=1e-5)
    plt.close(spm.plot.bifurcation(diagram).figure)

    spm.save(tmp_path / "ricker.spm", [rest, diagram])
    loaded = spm.load(tmp_path / "ricker.spm")
    for before, after in zip([rest, diagram], loaded, strict=True):
        assert repr(after) == repr(before) and after.to_pandas().equals(before.to_pandas())
    close(loaded[0].multipliers(), [-0.5], 1e-8)


@pytest.mark.parametrize(
    ("period", "message"),
    [(None, "as in period=1"), (1.5, "do not repeat with this period"), (-1, "above 0")],
)
def test_a_wrong_period_is_named(period, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.equilibrium(RICKER, PARAMS, period=period)


@pytest.mark.slow
def test_a_batch_with_derivatives_goes_past_collapse():
    total = lambda r: spm.equilibrium(RICKER, PARAMS | {"r": r}, period=1, extinct=True).total()
    found = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([-1, 1e-3, 1, 8]))
    close(found, [[0, 0.1, 100, 800], [0, 100, 100, 100]], 1e-8)


@pytest.mark.slow
def test_logistic_growth_in_seasons():
    # 1 / N obeys a linear equation.
    growth = lambda c: (0.7 + 2 * jnp.sin(2 * np.pi * c.t) - c.env["N"]) * c.env["N"]
    model = spm.Model({}, environment={"N": spm.ODE(growth, 3)})
    gain = lambda t: np.exp(0.7 * t + (1 - np.cos(2 * np.pi * t)) / np.pi)
    rest = spm.equilibrium(model, {}, period=1)
    close(rest.env["N"], (gain(1) - 1) / quad(gain, 0, 1)[0], 1e-8)
    close(rest.multipliers(), [np.exp(-0.7)], 1e-7)
    with pytest.raises(spm.ModelError, match="period"):
        spm.equilibrium(model, {}, period=0.8)


@pytest.mark.slow
def test_year_classes_against_beverton_and_holt():
    model, params = spm.models.harvested_fishery()
    ages = np.arange(200)
    length = lambda age: 100 - 90 * np.exp(-age / 4)
    weight = lambda age: 1e-5 * length(age) ** 3
    past = lambda age, x: 1 / (1 + np.exp((x - length(age)) / 6))
    caught = 0.3 * past(ages + 0.5, 40)
    alive = np.cumprod(np.append(1, np.exp(-0.25) * (1 - caught - 0.2 * (0.3 - caught))))
    eggs = 3 * alive[1:] * weight(ages + 1) * past(ages + 1, 45)
    recruits = 1000 * (1 - 1 / eggs.sum())
    landed = recruits * np.exp(-0.125) * alive[:-1] @ (caught * weight(ages + 0.5))
    leading = brentq(lambda z: eggs @ z ** -(ages + 1.0) - eggs.sum() ** 2, 0.56, 1)

    rest = spm.equilibrium(model, params, period=1)
    close([rest.total(), rest.env["yield"]], [recruits * alive.sum(), landed], 1e-8)
    # The others are smaller than the yearly survival of the old, and depend on the last age.
    close(rest.multipliers(), [leading], 1e-7)
    later = spm.solve(model, params, [0, 1, 2], spm.Cohort(8), 0.05, start=rest)
    close(later.total(), rest.total(), 1e-6)
    close(np.diff(later.env["yield"]), landed, 1e-6)


@pytest.mark.slow
def test_crowding_divides_the_sheep_s_lambs_by_r0():
    model, params = spm.models.soay_sheep()
    *others, lambs = model.flows
    crowded = lambda z, c: lambs.rate(z, c) / (1 + c.integrals["N"] / 500)
    flows = [*others, dataclasses.replace(lambs, rate=crowded)]
    model = model.replace(flows=flows, integrals={"N": spm.Integral("ewes")})
    rest = spm.equilibrium(model, params, period=1, scheme=spm.FiniteVolume(80))
    close(1 + rest.total() / 500, 1.2640132925, 1e-3)
    assert rest.stable
