"""Individuals with Classes, against closed forms and against FiniteVolume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance
from scipy.linalg import expm

import spmjax as spm

KEY = jax.random.key(1)


def test_migrants_are_binomial_and_keep_their_ids():
    moves, deaths = np.array([[9, 0.5, 0], [0.1, 9, 0.2], [0.3, 0, 9]]), np.array([0.2, 0.8, 0.1])
    fish = spm.Population(
        {"lake": spm.Classes(["north", "middle", "south"]), "length": (0, 10)},
        growth=0.5,
        mortality=deaths,
        initial=spm.Points(("north", 1.0), 20),
    )
    model = spm.Model(
        {"fish": fish},
        [spm.Transition("fish", "lake", moves)],
        {"N": spm.Integral("fish", by="lake")},
    )
    runs = spm.ensemble(model, {}, [0, 2], {}, spm.Individuals(24), 1, key=KEY, members=1000)
    chance = expm(2 * (moves.T - np.diag(moves.sum(1) + deaths)))[:, 0]
    np.testing.assert_array_equal(runs.integrals["N"], runs.total(by="lake"))
    assert_mean(runs.integrals["N"][:, -1], 20 * chance)
    assert_variance(runs.integrals["N"][:, -1], 20 * chance * (1 - chance))
    last = runs.individuals().xs(2.0, level="time")
    assert (last["lake"] == "south").sum() == runs.total(where={"lake": "south"})[:, -1].sum()
    assert last.index.get_level_values("id").max() == 20
    np.testing.assert_allclose(last["length"], 2)


@pytest.mark.slow
def test_every_flow_has_the_mean_of_the_grid():
    of = lambda x, values: jnp.array(values)[x[1]]
    population = spm.Population(
        {"s": (0, 1), "sex": spm.Classes(["f", "m"])},
        growth=lambda x, c: of(x, (0.3, 0.5)) * (1.3 - x[0]),
        mortality=lambda x, c: 0.1 + 0.8 * (x[0] > of(x, (0.4, 0.7))),
        initial=lambda x, c: of(x, (1, 2)) * jnp.exp(-((x[0] - of(x, (0.3, 0.7))) ** 2) / 0.02),
    )
    flows = [
        spm.Birth("p", lambda x, c: of(x, (2.0, 0.0)) * x[0], into={"sex": "m"}),
        spm.Division("p", 0.3, into={"sex": lambda x, c: 1 - x[1]}),
        spm.Outflow("p", "s", "p", into={"sex": "f"}),
        spm.Inflow("p", [0.1, 0.4], at=0.25),
        spm.Inflow("p", lambda x, c: 0.2 * x[0] * (1 + 2 * x[1])),
        spm.Inflow("p", [0.3, 0.1], at=0.4, times=[1]),
        spm.Transition("p", "sex", [[0, 0.3], [0.6, 0]], times=[0.5]),
    ]
    model = spm.Model(
        {"p": population}, flows, {"mass": spm.Integral("p", lambda x, c: x[0], by="sex")}
    )
    grid = spm.solve(model, {}, [0, 2], spm.FiniteVolume(100), 0.01)
    runs = spm.ensemble(model, {}, [0, 2], {}, spm.Individuals(512, 50), 0.1, key=KEY, members=200)
    assert_mean(runs.integrals["mass"], grid.integrals["mass"])
    assert_mean(*(each.counts([0, 0.5, 1], by="sex")[..., -1, :, :] for each in (runs, grid)))
