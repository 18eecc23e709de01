"""What a model may be given as parameters, and the mistakes that its declaration can hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax._language.dependencies import dependencies
from spmjax._language.parameters import as_arrays
from spmjax._language.system import System

SIZES = spm.Population({"x": (0, 1)}, initial=1)
SHADE = {"shade": spm.Integral("all", kernel="larger"), "crowd": spm.Integral("all")}


def mortality_at_one(rate, params):
    model = spm.Model({"all": SIZES.replace(mortality=rate)})
    system = System(model, as_arrays(params))
    value = system.mortality("all", (jnp.ones(1),), spm.Context(system.params))
    return value, dependencies(model, system.params).parameters


def test_nested_parameters_pass_to_jitted_functions_and_count_as_read():
    helper = jax.jit(lambda weights, x: weights["a"] * x + weights["b"]["c"])
    params = {"net": {"a": 2, "b": {"c": 3}}, "unread": 1}
    assert mortality_at_one(lambda x, c: helper(c.p["net"], x), params) == (5, ["net.a", "net.b.c"])
    assert mortality_at_one(lambda x, c: dict(**c.p["net"]["b"])["c"], params) == (3, ["net.b.c"])
    assert mortality_at_one(lambda x, c: c.p.get("unread", 0), params) == (1, ["unread"])


def test_a_network_with_functions_among_its_leaves_is_a_parameter():
    equinox = pytest.importorskip("equinox")
    net = equinox.nn.MLP("scalar", "scalar", 4, 1, jax.nn.tanh, key=jax.random.key(0))
    value, read = mortality_at_one(lambda x, c: jnp.vectorize(c.p["net"])(x), {"net": net})
    assert value[0] == pytest.approx(float(net(jnp.ones(())))) and read == ["net"]


def test_large_integer_arrays_are_numbers_and_small_ones_stay_indices():
    params = as_arrays({"recruits": np.array([5_000_000_000]), "index": np.array([0, 2])})
    assert jnp.asarray(params["recruits"]) ** 2 == 2.5e19
    assert params["index"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: spm.Removal("all", 1.5, times=[1]), "share that is taken"),
        (lambda: spm.Birth("all", 1, times="spring"), "list of finite numbers"),
        (lambda: spm.Every(0), "above 0"),
        (lambda: spm.Spread(0.5), "density"),
        (lambda: spm.Integral("all", kernel="bigger"), "'larger' or 'smaller'"),
        (lambda: spm.Integral("all", kernel=lambda x, y: 1), r"f\(x, y, c\)"),
        (lambda: spm.Population(initial=spm.Points(1)), "without axes"),
        (lambda: spm.Model({"all": SIZES}, [spm.Reset("food", 1, [1])]), "environment variable"),
        (lambda: spm.Model({"all": SIZES}, [spm.Removal("all", 1, name="a")] * 2), "its own"),
        (lambda: spm.Model({"all": spm.Population()}, [spm.Aggregation("all", 1)]), "one axis"),
    ],
)
def test_a_mistake_in_a_declaration_is_named(declare, message):
    with pytest.raises(spm.ModelError, match=message):
        declare()


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, c: c.integrals["shade"],
        lambda x, c: 0.1 * c.integrals["shade"],
        lambda x, c: x / (1 + c.integrals["shade"]),
        lambda x, c: x * c.integrals["shade"],
        lambda x, c: jnp.exp(c.integrals["shade"]),
        lambda x, c: jnp.where(x > 0, c.integrals["shade"], 0),
        lambda x, c: c.integrals["crowd"](x),
    ],
)
def test_a_kernel_integral_and_no_other_is_read_at_x(rate):
    with pytest.raises(spm.ModelError, match=r"mortality of 'all'.*c.integrals\[name\]\(x\)"):
        spm.solve(spm.Model({"all": SIZES.replace(mortality=rate)}, [], SHADE), {}, [0, 1])


@pytest.mark.parametrize(
    ("initial", "flow", "message"),
    [
        (1, spm.Division("all", 1, lambda q, c: 1 + 0 * q, copies=4), "more than their mother"),
        (1, spm.Division("all", 1, lambda c: 0.4, copies=3), "more than their mother"),
        (1, spm.Birth("all", 1, times=lambda c: c.t), "not time"),
        (1, spm.Birth("all", 1, times=spm.Every(lambda c: -1)), "above 0"),
        (spm.Points([0.5, 2]), spm.Birth("all", 1), "outside axis"),
        (spm.Points([0.1, 0.2], [1, 2, 3]), spm.Birth("all", 1), "one number for each state"),
    ],
)
def test_a_mistake_that_shows_with_values_is_named(initial, flow, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.solve(spm.Model({"all": SIZES.replace(initial=initial)}, [flow]), {}, [0, 1])


def test_a_scheme_refuses_by_name_what_it_has_not_learnt():
    flows = [spm.Removal("all", 0.5, times=[1]), spm.Birth("all", 1, at=lambda x, c: x / 2)]
    model = spm.Model({"all": SIZES}, flows, SHADE)
    with pytest.raises(spm.ModelError, match="Removal.*kernel integrals or pulses"):
        spm.solve(model, {}, [0, 1], spm.Upwind(10))
    with pytest.raises(spm.ModelError, match="depends on the parent.*FiniteVolume"):
        spm.solve(model, {}, [0, 1], spm.Cohort())
