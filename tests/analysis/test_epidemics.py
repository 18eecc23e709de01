"""R0 of an infection, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

STATES = spm.Classes(["S", "I", "R"])


def _infection(x, c):
    numbers = c.integrals["people"]
    force = c.p["contacts"] @ (numbers[:, 1] / numbers.sum(1)) + c.p["imported"]
    return (x[1] == 0) * force[x[0]]


# Nobody is born or dies, so every split between S and R is at rest.
TOWN = spm.Model(
    {
        "people": spm.Population(
            {"group": spm.Classes(2), "state": STATES}, initial=np.array([[90, 10, 0], [30, 0, 10]])
        )
    },
    [
        spm.Jump("people", _infection, into={"state": "I"}, name="infection"),
        spm.Jump("people", lambda x, c: (x[1] == 1) * c.p["recovery"], into={"state": "R"}),
    ],
    {"people": spm.Integral("people", by=("group", "state"))},
    {"cases": spm.ODE(lambda c: c.integrals["people"][:, 1].sum(), 0)},
)
PARAMS = {"contacts": np.array([[3, 1], [0.5, 2]]), "recovery": 2.0, "imported": 0.0}


def test_a_closed_population_is_as_it_starts_but_healthy():
    value, slopes = jax.value_and_grad(lambda p: spm.r0(TOWN, p, flow="infection"))(PARAMS)
    matrix = lambda contacts: jnp.array([[1], [0.75]]) * contacts / 2
    radius = lambda k: jnp.trace(k) / 2 + jnp.sqrt(jnp.trace(k) ** 2 / 4 - jnp.linalg.det(k))
    expected, by_contacts = jax.value_and_grad(lambda m: radius(matrix(m)))(PARAMS["contacts"])
    assert value == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(slopes["contacts"], by_contacts, rtol=1e-6)
    assert slopes["recovery"] == pytest.approx(-expected / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("contacts", "expected"), [(np.zeros((2, 2)), 0), (np.diag([3.0, 4]), 1.5)]
)
def test_no_contacts_and_groups_that_tie(contacts, expected):
    found = spm.r0(TOWN, PARAMS | {"contacts": contacts}, flow="infection")
    assert found == pytest.approx(expected, rel=1e-8)


def test_mistakes_are_named():
    with pytest.raises(spm.ModelError, match="acts even where nobody is infected"):
        spm.r0(TOWN, PARAMS | {"imported": 0.01}, flow="infection")
    with pytest.raises(spm.ModelError, match="Did you mean 'infection'"):
        spm.r0(TOWN, PARAMS, flow="infections")
    with pytest.raises(spm.ModelError, match="takes no period"):
        spm.r0(TOWN, PARAMS, flow="infection", period=1)


def test_a_population_that_dies_out_has_no_r0():
    model = spm.Model(
        {"S": spm.Population(mortality=0.1, initial=100), "I": spm.Population(mortality=1)},
        [spm.Jump("S", lambda x, c: c.integrals["I"], to="I", name="infection")],
        {"I": spm.Integral("I")},
    )
    with pytest.raises(spm.ModelError, match="nobody is left"):
        spm.r0(model, {}, flow="infection")


def test_infection_through_water():
    drinking = lambda x, c: c.env["W"] / (1e9 + c.env["W"])
    model = spm.Model(
        {"S": spm.Population(mortality=0.01), "I": spm.Population(mortality=0.21)},
        [spm.Inflow("S", 100), spm.Jump("S", drinking, to="I", name="infection")],
        {"I": spm.Integral("I")},
        {"W": spm.ODE(lambda c: 1e4 * c.integrals["I"] - 0.3 * c.env["W"], 1e6)},
    )
    assert spm.r0(model, {}, flow="infection") == pytest.approx(0.1 / 0.3 / 0.21, rel=1e-8)


@pytest.mark.slow
def test_an_epidemic_by_age():
    activity = lambda x: jnp.exp(-x[0] / 20)

    def change(x, to, c):
        infection = (x[1] == 0) * (to == 1) * 0.4 * activity(x) * c.integrals["infectious"]
        return infection + (x[1] == 1) * (to == 2)

    model = spm.Model(
        {"people": spm.Population({"age": (0, np.inf), "state": STATES}, 1, 0.05)},
        [
            spm.Inflow("people", 1, into={"state": "S"}),
            spm.Transition("people", "state", change, name="infection"),
        ],
        {"infectious": spm.Integral("people", lambda x, c: activity(x) * (x[1] == 1))},
    )
    assert spm.r0(model, {}, flow="infection") == pytest.approx(0.4 / (0.15 * 1.1), rel=1e-4)
