"""Each mistake gets a message that names its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS, SATIATION

import spmjax as spm

GRID, AXIS = spm.FiniteVolume(32), {"size": (0, 1)}
FISH = {"fish": spm.Population(AXIS, initial=1)}


def run(flows=(), params=None, **rates):
    model = spm.Model({"fish": FISH["fish"].replace(**rates)}, flows)
    return spm.solve(model, params or {}, [0, 1], GRID, 0.02)


def daphnia(params=DAPHNIA_PARAMS, ts=(0, 1), scheme=GRID, dt=0.02):
    return spm.solve(DAPHNIA, params, ts, scheme, dt)


def sweep(vary):
    return spm.ensemble(DAPHNIA, DAPHNIA_PARAMS, [0, 1], vary, GRID, 0.02)


MISTAKES = {
    "Unknown population 'fsh'. Did you mean 'fish'": lambda: spm.Model(FISH, [spm.Birth("fsh", 1)]),
    "Integral 'n'.*Unknown population": lambda: spm.Model(FISH, [], {"n": spm.Integral("cod")}),
    "Unknown axis 'age'": lambda: spm.Model(FISH, [spm.Outflow("fish", "age", "fish")]),
    "reversed.*lower bound first": lambda: spm.Population({"size": (1, 0)}),
    "break at 2 lies outside": lambda: spm.Population(AXIS, breaks={"size": [2]}),
    "without axes has no growth": lambda: spm.Population(growth=1),
    "between 0 and 1": lambda: spm.Division("fish", 1, fraction=1.5),
    "more than their mother": lambda: spm.Division("fish", 1, copies=4),
    "dict of ODE": lambda: spm.Model(FISH, environment={"food": lambda c: 1}),
    "mortality of 'daphnia'.*'mu'. Did you mean 'mew'": lambda: daphnia({"a": 1, "mew": 1}),
    "'mu' is NaN": lambda: daphnia({"a": 1, "mu": np.nan}),
    "'mu' is 'high'": lambda: daphnia({"a": 1, "mu": "high"}),
    r"has shape \(3,\).*use ensemble": lambda: daphnia({"a": 1, "mu": np.ones(3)}),
    "Unknown environment variable 'food'": lambda: run(growth=lambda x, c: c.env["food"]),
    "growth of 'fish' has shape": lambda: run(growth=lambda x, c: jnp.ones(5)),
    "one for each of 1 axes": lambda: run(growth=lambda x, c: (x, x)),
    "gave a NoneType": lambda: run(mortality=lambda x, c: None),
    r"a function f\(x, c\)": lambda: run(mortality=lambda x: x),
    r"a function f\(c\)": lambda: run([spm.Inflow("fish", lambda x, y, c: 1)]),
    "jnp.where": lambda: run(mortality=lambda x, c: 1 if x > 0.5 else 0),
    "instead of numpy": lambda: run(mortality=lambda x, c: np.exp(x)),
    "mortality of 'fish'.*math": lambda: run(mortality=lambda x, c: math.exp(c.t)),
    "enters at 3, outside": lambda: run([spm.Inflow("fish", 1, at=3)]),
    "initial density of 'fish' is negative": lambda: run(initial=lambda x, c: x - 0.5),
    "mortality of 'fish' is NaN": lambda: run(mortality=lambda x, c: jnp.sqrt(x - 0.5)),
    "Birth.*is negative": lambda: run([spm.Birth("fish", -1)]),
    "turn over within one step": lambda: run([spm.Birth("fish", 500)]),
    "would turn over": lambda: run(mortality=-500),
    r"ts\[2\] = 1 follows 2": lambda: daphnia(ts=[0, 2, 1]),
    "finite times": lambda: daphnia(ts=5),
    "dt must be a positive": lambda: daphnia(dt=-1),
    "Courant.*at most 0.0416": lambda: daphnia(dt=0.5),
    "max_steps must be": lambda: spm.solve(DAPHNIA, DAPHNIA_PARAMS, [0, 1], max_steps=0.5),
    "scheme must be": lambda: daphnia(scheme="upwind"),
    "Cohort cannot handle Jump.*FiniteVolume": lambda: spm.stepper(SATIATION, spm.Cohort()),
    "positive lower bound": lambda: daphnia(scheme=spm.FiniteVolume(9, "geometric")),
    "edges run from 0 to 2": lambda: daphnia(scheme=spm.FiniteVolume(np.linspace(0, 2, 9))),
    "whole number": lambda: spm.FiniteVolume(10.5),
    "vary names 'muu'.*Did you mean 'mu'": lambda: sweep({"muu": [1, 2]}),
    "one row per member": lambda: sweep({"a": [1, 2], "mu": [1, 2, 3]}),
    "Unknown population 'fish'": lambda: daphnia().total("fish"),
    "increasing numbers": lambda: daphnia().counts("daphnia", [1, 0]),
    "cannot be negative": lambda: spm.Histograms([0, 1, 2], [3, -1]),
    "is nan": lambda: spm.Histograms([0, 1, 2], [3, np.nan]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("written", [lambda mu: mu, lambda mu: lambda x, c: mu * x])
@pytest.mark.parametrize("transform", [jax.grad, lambda f: lambda mu: jax.vmap(f)(jnp.full(2, mu))])
def test_the_model_may_hold_a_traced_value(written, transform):
    exact = lambda mu: jnp.mean(jnp.exp(-jnp.asarray(rate_at(written(mu)))))
    rate_at = lambda rate: rate((np.arange(32) + 0.5) / 32, None) if callable(rate) else rate
    found = transform(lambda mu: run(mortality=written(mu)).total()[-1])(0.3)
    np.testing.assert_allclose(found, transform(exact)(0.3), 1e-4)


def test_under_jit_the_model_may_hold_a_traced_value():
    slope = jax.jit(jax.grad(lambda mu: run(mortality=mu).total()[-1]))(0.3)
    assert slope == pytest.approx(-math.exp(-0.3), rel=1e-6)


def test_a_warning_points_at_the_line_of_the_user():
    model = spm.Model({}, environment={"x": spm.ODE(lambda c: jnp.sqrt(0.5 - c.t), 0)})
    with pytest.warns(spm.AccuracyWarning, match="NaN") as caught:
        spm.solve(model, {}, [0, 1], dt=0.1)
    assert [warning.filename for warning in caught] == [__file__]
