"""Pulses, removals and sharp cohorts, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import spmjax as spm
from spmjax import Cohort, Every, Points

FISH = spm.Population({"x": (0.1, 1)}, growth=lambda x, c: 0.5 * (1 - x), mortality=0.2)
HARVESTED = spm.Model(
    {"fish": FISH},
    [
        spm.Inflow("fish", 1),
        spm.Removal(
            "fish",
            lambda x, c: c.p["share"] * (x > c.p["size"]),
            times=Every(1, first=lambda c: c.p["first"]),
            name="catch",
        ),
    ],
    {"mass": spm.Integral("fish", lambda x, c: x**3)},
)
HARVEST = {"share": 0.5, "size": 0.5, "first": 0.5}


def harvested(share, size, first, t, born_before=np.inf):
    """The number at `t`, summed over the spans of birth times that met the same harvests."""
    harvests = np.arange(first, t, 1)
    last_born = harvests + 2 * np.log((1 - size) / 0.9)
    edges = np.clip([0, *last_born, t], 0, min(t, born_before))
    return np.diff(5 * np.exp(-0.2 * (t - edges))) @ (1 - share) ** np.arange(len(harvests), -1, -1)


def test_a_yearly_harvest_of_the_larger_fish_at_the_defaults():
    sol = spm.solve(HARVESTED, HARVEST, [0, 19, 20])
    assert isinstance(sol.scheme, Cohort)
    # Survival halves at each harvest that a fish meets when larger than 0.5. These are integrals of
    # that over the time of birth.
    assert sol.total()[-1] == pytest.approx(1.9725103792, rel=1e-4)
    assert sol.integrals["mass"][-1] == pytest.approx(0.3595743968, rel=1e-4)
    assert np.diff(sol.removed("catch"))[-1] == pytest.approx(0.6065075327, rel=1e-4)
    # The steps that the harvests leave in the density stay sharp.
    edges = np.linspace(0.1, 0.95, 86)
    below = [harvested(**HARVEST, t=20, born_before=20 + 2 * np.log((1 - x) / 0.9)) for x in edges]
    np.testing.assert_allclose(sol.counts("fish", edges)[-1], -np.diff(below), atol=1e-3)


@pytest.mark.slow
def test_derivatives_in_a_harvests_share_threshold_and_time():
    total = lambda p: spm.solve(HARVESTED, p, [0, 6], Cohort(), 0.05).total()[-1]
    moved = lambda name, by: harvested(**HARVEST | {name: HARVEST[name] + by}, t=6)
    exact = {name: (moved(name, 1e-6) - moved(name, -1e-6)) / 2e-6 for name in HARVEST}
    assert jax.grad(total)(HARVEST) == pytest.approx(exact, rel=1e-3)


def test_year_classes_stay_sharp():
    fish = FISH.replace(mortality=0.5, initial=Points(0.1))
    model = spm.Model({"fish": fish}, [spm.Birth("fish", lambda x, c: 5 * x**3, times=Every(1, 1))])
    sol = spm.solve(model, {}, [0, 10.5])
    # By recursion over the year classes, whose size at age a is 1 - 0.9 exp(-a / 2).
    assert sol.total()[-1] == pytest.approx(10.8827592718, rel=1e-4)
    assert (sol.total() * sol.mean())[-1] == pytest.approx(5.0888365510, rel=1e-4)
    lengths = 1 - 0.9 * np.exp(-np.arange(0.5, 11) / 2)
    counts = sol.counts("fish", np.sort(np.append(lengths - 1e-4, lengths + 1e-4)))[-1]
    assert counts[::2].sum() == pytest.approx(float(sol.total()[-1]), rel=1e-12)


def test_a_leslie_matrix_written_as_pulses():
    survival, fertility = np.array([0.5, 0.8, 0.4, 0]), np.array([0, 1.2, 2, 1])
    # Ages are whole numbers at each pulse, so `>=` must hold however they were rounded.
    of_age = lambda table, a: sum(v * (a >= k) for k, v in enumerate(np.diff(table, prepend=0), 1))
    yearly = Every(1, first=1)
    model = spm.Model(
        {"all": spm.Population({"age": (0, 4)}, growth=1, initial=Points(0))},
        [
            spm.Birth("all", lambda a, c: of_age(fertility, a), times=yearly),
            spm.Removal("all", lambda a, c: 1 - of_age(survival, a), times=yearly),
        ],
    )
    leslie = np.vstack([fertility, np.diag(survival)[:3]])
    totals = spm.solve(model, {}, np.arange(61), Cohort(8), 0.3).total()
    exact = [np.linalg.matrix_power(leslie, k)[:, 0].sum() for k in range(61)]
    np.testing.assert_allclose(totals, exact, rtol=1e-10)
    assert totals[60] / totals[59] == pytest.approx(
        float(spm.matrices.growth_rate(leslie)), rel=1e-6
    )


@pytest.mark.slow
def test_partial_jumps_divisions_and_compartments_keep_their_moments():
    populations = {
        "cells": spm.Population({"x": (0, 20)}, 0.5, initial=lambda x, c: x < 1, breaks={"x": [1]}),
        "spores": spm.Population(initial=1),
    }
    flows = [
        spm.Division("cells", 0.3, fraction=0.4, times=Every(1, 1)),
        spm.Jump("cells", 0.2, land=lambda x, c: x + 1, times=Every(1, 1)),
        spm.Jump("cells", 0.1, to="spores", times=Every(1, 1)),
        spm.Jump("spores", 0.5, land=2, to="cells", times=Every(1, 1)),
        spm.Birth("cells", 0.25, at=lambda x, c: x / 4, times=Every(1, 1)),
    ]
    sol = spm.solve(spm.Model(populations, flows), {}, [0, 8], Cohort(16), 0.5)
    spores, number, mass, squares = 1, 1, 1 / 2, 1 / 3
    for _ in range(8):
        mass, squares = mass + number / 2, squares + mass + number / 4
        spores, number, mass, squares = (
            spores / 2 + 0.1 * number,
            (0.9 + 0.3 + 0.25) * number + spores / 2,
            (0.9 + 0.25 / 4) * mass + 0.2 * number + spores,
            (0.6 + 0.3 * 0.52 + 0.25 / 16) * squares + 0.2 * (2 * mass + number) + 2 * spores,
        )
    assert sol.total("spores")[-1] == pytest.approx(spores)
    assert sol.total("cells")[-1] == pytest.approx(number)
    assert sol.mean("cells")[-1] == pytest.approx(mass / number)
    assert sol.std("cells")[-1] ** 2 == pytest.approx(squares / number - (mass / number) ** 2)


@pytest.mark.slow
def test_a_sharp_cohort_is_fished_from_the_moment_it_reaches_the_minimum_size():
    fishing = spm.Removal("fish", lambda x, c: 0.7 * (x > c.p["size"]), name="catch")
    model = spm.Model({"fish": FISH.replace(initial=Points(0.1, 100))}, [fishing])
    catch = lambda size: spm.solve(model, {"size": size}, [0, 4], Cohort(4), 0.03).removed("catch")

    def exact(size):
        age = -2 * jnp.log((1 - size) / 0.9)
        return 100 * jnp.exp(-0.2 * age) * (0.7 / 0.9) * -jnp.expm1(-0.9 * (4 - age))

    for size in 0.4, 0.5, 0.63:
        value, slope = jax.jvp(lambda size: catch(size)[-1], (size,), (1.0,))
        assert value == pytest.approx(float(exact(size)), rel=1e-4)
        assert slope == pytest.approx(float(jax.grad(exact)(size)), rel=1e-2)


def test_feeding_resets_the_food_and_reads_the_state_before():
    flows = [
        spm.Reset("food", lambda c: c.env["food"] + 1, times=[0, 1]),
        spm.Inflow("all", lambda c: c.env["food"], times=[1]),
        spm.Removal("all", 0.5),
    ]
    food = {"food": spm.ODE(lambda c: -c.env["food"], initial=1)}
    sol = spm.solve(spm.Model({"all": spm.Population()}, flows, environment=food), {}, [0, 1, 2])
    left = 2 / np.e
    np.testing.assert_allclose(sol.env["food"], [2, left + 1, (left + 1) / np.e], rtol=1e-4)
    taken = quad(lambda t: 0.5 * left * np.exp(-t / 2), 0, 1)[0]
    np.testing.assert_allclose(sol.removed("all"), [0, 0, taken], rtol=1e-4)


def test_shares_above_one_at_an_instant_are_refused():
    flows = [spm.Removal("all", 0.6, times=[1, 2]), spm.Removal("all", 0.6, times=[2, 3])]
    with pytest.raises(spm.ModelError, match="more than 1"):
        spm.solve(spm.Model({"all": spm.Population(initial=1)}, flows), {}, [0, 4])
