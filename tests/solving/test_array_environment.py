"""Environment variables that are arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spmjax as spm
from spmjax._language.coupling import environment_blocks
from spmjax._language.system import System

SUPPLY = np.linspace(1, 2, 6)
FISH = spm.Population({"size": (0, 1), "patch": spm.Classes(6)}, initial=1)
INTEGRALS = {
    "N": spm.Integral("fish"),
    "local": spm.Integral("fish", lambda x, c: x[0] * c.env["R"][x[1]], by="patch"),
    "all": spm.Integral("fish", lambda x, c: c.env["R"][x[1]]),
    "near": spm.Integral("fish", kernel=lambda x, y, c: jnp.exp(-x * y[0])),
}


@pytest.mark.parametrize(
    ("rate", "moves"),
    [
        (lambda R, c: jnp.maximum(SUPPLY - R, 0) - c.integrals["N"] * R / (1 + R), 3),
        (lambda R, c: c.env["T"] * jax.nn.sigmoid(R) - R * c.env["P"], 3),
        (lambda R, c: -c.integrals["local"] - R * c.integrals["near"](SUPPLY), 3),
        (lambda R, c: -c.integrals["all"], 8),
        (lambda R, c: jnp.roll(R, 1) - R, 8),
        (lambda R, c: R * (1 - R.sum()), 8),
        (lambda R, c: c.env["P"][::-1] - R, 13),
    ],
)
def test_entries_are_moved_together_only_if_they_do_not_interact(rate, moves):
    environment = {
        "R": spm.ODE(lambda c: rate(c.env["R"], c), SUPPLY),
        "P": spm.ODE(lambda c: c.env["P"] * (c.env["R"] - 1), SUPPLY),
        "T": spm.ODE(lambda c: -c.env["T"], 1),
    }
    system = System(spm.Model({"fish": FISH}, [], INTEGRALS, environment), {})
    assert len(environment_blocks(system, system.start(0.0)[0]).moves) == moves


@pytest.mark.slow
def test_stiff_entries_and_their_derivative():
    """A driver acts on pairs of nutrient and algae, whose sum is added up."""

    def rates(S, A, T, a):
        uptake = a * T * A * S / (0.01 + S)
        return 0.5 * (SUPPLY - S) - uptake, uptake - 0.5 * A, 1 - T, A.sum()

    own = lambda k: lambda c: rates(*(c.env[name] for name in "SAT"), c.p["a"])[k]
    first = SUPPLY, SUPPLY / 10, 0.5, 0
    model = spm.Model(
        {}, [], {}, {name: spm.ODE(own(k), first[k]) for k, name in enumerate("SATZ")}
    )
    scheme = spm.ImplicitEnvironment(spm.Cohort())
    harvest = lambda a: spm.solve(model, {"a": a}, [0, 4], scheme, 0.005).env["Z"][-1]

    def reference(a):
        flat = lambda t, y: np.hstack(rates(y[:6], y[6:12], y[12], a))
        return solve_ivp(flat, [0, 4], np.hstack(first), "LSODA", rtol=1e-10, atol=1e-12).y[-1, -1]

    value, slope = jax.jit(jax.value_and_grad(harvest))(3.0)
    assert value == pytest.approx(reference(3.0), rel=1e-4)
    assert slope == pytest.approx((reference(3.001) - reference(2.999)) / 0.002, rel=1e-3)
