"""Cohorts with Classes, against closed forms and against FiniteVolume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import spmjax as spm

LAKES = spm.Classes(["north", "middle", "south"])
MOVES = np.array([[0, 0.5, 0], [0.1, 0, 0.2], [0.3, 0, 0]])
DEATHS, STOCKED = np.array([0.2, 0.8, 0.1]), np.array([1.0, 0, 0.5])


def test_migration_is_of_fourth_order():
    fish = spm.Population({"lake": LAKES, "age": (0, np.inf)}, growth=1, mortality=DEATHS)
    flows = [spm.Transition("fish", "lake", MOVES), spm.Inflow("fish", STOCKED)]
    model = spm.Model({"fish": fish}, flows, {"N": spm.Integral("fish", by="lake")})
    generator = MOVES.T - np.diag(MOVES.sum(1) + DEATHS)
    younger = lambda age: np.linalg.solve(generator, expm(age * generator) @ STOCKED - STOCKED)
    coarse, fine = (spm.solve(model, {}, [0, 2], spm.Cohort(8), dt) for dt in (0.2, 0.1))
    errors = [abs(sol.integrals["N"][-1] / younger(2) - 1).max() for sol in (coarse, fine)]
    assert errors[1] < 1e-5
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.25)
    np.testing.assert_allclose(fine.counts([0, 1], by="lake")[-1, 0], younger(1), rtol=2e-3)


@pytest.mark.slow
def test_growth_has_a_threshold_and_its_derivative_in_each_class():
    """Growth falls from 1 to 0.4 at maturity, and each kind has its own size at birth."""
    born = np.array([0.0, 0.2, 0.1])
    fish = spm.Population(
        {"size": (0, np.inf), "kind": spm.Classes(3)},
        growth=lambda x, c: jnp.where(x[0] > c.p["mature"][x[1]], 0.4, 1),
        mortality=0.5,
    )
    parents = spm.Population({"kind": spm.Classes(3)}, initial=1)
    birth = spm.Birth("parents", 1, to="fish", at=lambda x, c: jnp.asarray(born)[x])
    mass = spm.Integral("fish", lambda x, c: x[0], by="kind")
    model = spm.Model({"fish": fish, "parents": parents}, [birth], {"mass": mass})

    def solved(mature):
        sol = spm.solve(model, {"mature": mature}, [0, 3], spm.Cohort(192), 0.005)
        return sol.integrals["mass"][-1]

    def exact(mature):
        beyond = lambda age: 4 * jnp.exp(-age / 2) - (10 - 2 * age) * np.exp(-1.5)
        return 2 * born * (1 - np.exp(-1.5)) + beyond(0) - 0.6 * beyond(mature - born)

    mature, direction = np.array([0.7, 1.13, 1.13]), np.array([1.0, -2, 0.5])
    found, right = (jax.jvp(each, [mature], [direction]) for each in (solved, exact))
    np.testing.assert_allclose(found[0], right[0], rtol=1e-4)
    np.testing.assert_allclose(found[1], right[1], rtol=2e-3)


@pytest.mark.slow
def test_an_epidemic_with_a_pulse_agrees_with_the_grid():
    def change(x, to, c):
        infection = 4 * c.integrals["N"][1] * (1 + (x[0] > 0.5))
        return (to == x[1] + 1) * jnp.where(x[1] == 0, infection, 1)

    people = spm.Population(
        {"age": (0, 2), "health": spm.Classes(["S", "I", "R"])},
        growth=1,
        mortality=lambda x, c: 0.2 + 0.5 * (x[1] == 1),
        initial=lambda x, c: jnp.array([1, 0.05, 0])[x[1]] * jnp.exp(-x[0]),
    )
    flows = [
        spm.Transition("people", "health", change),
        spm.Transition("people", "health", [[0, 0, 0.4], [0, 0, 0], [0.1, 0, 0]], times=[1]),
        spm.Birth("people", lambda x, c: 0.6 * x[0], into={"health": "S"}),
    ]
    model = spm.Model({"people": people}, flows, {"N": spm.Integral("people", by="health")})
    grid = spm.solve(model, {}, [0, 2], spm.FiniteVolume(200), 0.01)
    cohorts = spm.solve(model, {}, [0, 2], spm.Cohort(48), 0.025)
    np.testing.assert_allclose(cohorts.integrals["N"][-1], grid.integrals["N"][-1], rtol=1e-3)
    np.testing.assert_allclose(cohorts.mean(by="health")[-1], grid.mean(by="health")[-1], rtol=1e-3)
    np.testing.assert_allclose(cohorts.lost["people"], grid.lost["people"], rtol=1e-3)


@pytest.mark.parametrize(
    ("growth", "flow", "words"),
    [
        (np.array([1.0, 2, 3]), spm.Transition("fish", "lake", MOVES), "'lake'.*growth.*Finite"),
        (1, spm.Birth("fish", 1, at=lambda x, c: x[0] / 2), r"Birth\('fish'\).*arrivals"),
        (1, spm.Transition("fish", "lake", np.ones((2, 3))), r"Transition.*\(2, 3\).*\(3, 3\)"),
        (lambda x, c: jnp.ones(2)[x[1]], spm.Inflow("fish", 1), r"'lake'.*\(2,\).*3 classes"),
    ],
)
def test_what_cohorts_cannot_do_is_named(growth, flow, words):
    fish = spm.Population({"length": (0, 10), "lake": LAKES}, growth=growth)
    with pytest.raises(spm.ModelError, match=words):
        spm.solve(spm.Model({"fish": fish}, [flow]), {}, [0, 1], spm.Cohort(8), 0.1)
