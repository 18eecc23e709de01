"""Thresholds in the individual's state: where they are, and derivatives through them."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import spmjax as spm
from spmjax._language.discontinuities.branches import switched
from spmjax._language.discontinuities.breaks import all_breaks, breaks_with_switches, may_break
from spmjax._language.discontinuities.model_graph import model_graph
from spmjax._language.discontinuities.on_axes import locate_jumps
from spmjax._language.discontinuities.unfollowed import Locates, unfollowed_parameters, watched
from spmjax._language.parameters import as_arrays
from spmjax._language.system import System

TABLE = jnp.linspace(0.1, 0.5, 100)


def system(mortality, bounds=(0, 10), **params):
    population = spm.Population({"x": bounds}, 1, lambda x, c: 1.0 * mortality(x, c))
    return System(spm.Model({"u": population}), as_arrays(params))


@pytest.mark.parametrize(
    ("step", "points", "slopes"),
    [
        (lambda x, m: jnp.heaviside(x - m, 0.5), [2], [1]),
        (lambda x, m: jnp.sign(3 * m - 2 * x), [3], [1.5]),
        (lambda x, m: jnp.digitize(x, m * np.array([1.0, 2])), [2, 4], [1, 2]),
        (lambda x, m: jnp.floor((x - m) / 4), [2, 6], [1, 1]),
        (lambda x, m: 0.25 * x**3 > m, [2], [1 / 3]),
        (lambda x, m: (x - 5) ** 2 < 2 * m, [3, 7], [-0.5, 0.5]),
        (lambda x, m: jnp.maximum(x - m, 0) > 0, [2], [1]),
        (lambda x, m: jnp.where(x > m, np.inf, x), [2], [1]),
        (lambda x, m: jax.scipy.stats.truncnorm.pdf(x, -1, 1, m, 0.5), [1.5, 2.5], [1, 1]),
    ],
)
def test_breaks_follow_the_parameter_that_moves_them(step, points, slopes):
    model = system(lambda x, c: step(x, c.p["m"])).model
    locate = lambda m: jnp.stack(all_breaks(System(model, {"m": m}), "u", "x"))
    found, moves = jax.jit(lambda m: jax.jvp(locate, (m,), (1.0,)))(2.0)
    inside = (found > 0) & (found < 10)
    np.testing.assert_allclose(found[inside], points, rtol=1e-13)
    np.testing.assert_allclose(moves[inside], slopes, rtol=1e-12)


def test_a_nonlinear_threshold_is_found_in_any_units_on_an_unbounded_axis():
    model = system(lambda x, c: jnp.log(x / c.p["unit"]) > 1, (0, np.inf)).model
    for unit in 1e-15, 1.0, 1e12:
        (found,) = all_breaks(System(model, as_arrays({"unit": unit})), "u", "x")
        assert found == pytest.approx(np.e * unit, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, m: jnp.where(x > m, 3 * (x - m), 0),
        lambda x, m: (x**2 > m) * (x**2 - m),
        lambda x, m: jnp.where(x > m, jnp.sqrt(jnp.where(x > m, x - m, 1)), 0),
        lambda x, m: jax.scipy.stats.norm.cdf(x, m, 2),
        lambda x, m: jnp.sum(jax.nn.elu(x[..., None] * TABLE - m), -1),
        lambda x, m: jnp.sum((x[..., None] > TABLE) * (x[..., None] - TABLE) ** 3, -1),
        lambda x, m: jax.scipy.stats.norm.logcdf(x, m) + jax.scipy.special.gammainc(m, x),
        lambda x, m: jax.nn.softplus(x - m) + jnp.clip(x, m, 5) + jnp.interp(x, TABLE, m * TABLE),
    ],
)
def test_a_continuous_rate_has_no_breaks(rate):
    assert not all_breaks(system(lambda x, c: rate(x, c.p["m"]), m=2.0), "u", "x")


def test_a_jump_that_another_switch_hides_at_times_is_kept():
    rate = lambda x, c: jnp.where((x > c.p["m"]) & (c.t > 1e3), 1, x)
    assert all_breaks(system(rate, m=2.0), "u", "x") == [2]


def hidden_step(x, c):
    return jax.lax.while_loop(lambda y: jnp.any(y > 2), lambda y: y - (y > 2), x)


@pytest.mark.parametrize(
    ("mortality", "declared", "expected"),
    [
        (lambda x, c: x**2, [], []),
        (lambda x, c: 1.0 * (x > c.t), [lambda c: c.p["m"]], []),
        (lambda x, c: jnp.maximum(x - c.p["m"], 0), [], [2]),
        (lambda x, c: 1.0 * (x > jnp.where(c.t < 1, 3, 4)), [3, 4], [3, 4]),
        (lambda x, c: 1.0 * (x > c.p["m"] + (c.t < 1)), [lambda c: c.p["m"] + 1], [3]),
        (lambda x, c: 1.0 * (x > 5), [5], [5]),
        (hidden_step, [], [2]),
    ],
)
def test_which_breaks_may_be_those_of_mortality(mortality, declared, expected):
    population = spm.Population({"x": (0, 10)}, 1, mortality, breaks={"x": declared})
    model = spm.Model({"u": population}, [spm.Birth("u", lambda x, c: x > c.p["m"])])
    bound = System(model, as_arrays({"m": 2.0}))
    breaks, graph = breaks_with_switches(bound, "u", "x", False), model_graph(model, bound.params)
    flags = may_break(graph.losses["u"], ("u", "x"), breaks)
    assert [b.point for b, flag in zip(breaks, flags, strict=True) if flag] == expected


def test_a_break_that_is_declared_and_also_found_is_listed_once():
    rate, at = lambda x, c: 1.0 * (2 * c.p["m"] < x), lambda c: 2 * c.p["m"]
    model = spm.Model({"u": spm.Population({"x": (0, 10)}, 1, rate, breaks={"x": [at]})})
    assert all_breaks(System(model, as_arrays({"m": 2.0})), "u", "x") == [4]


def test_every_class_of_a_long_table_is_found():
    table = system(lambda x, c: TABLE[(10 * x).astype(int)] + (x > 0.63))
    np.testing.assert_allclose(all_breaks(table, "u", "x"), [0.63, *np.arange(1, 100) / 10])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "dt", "rtol"),
    [
        (spm.Cohort(128), 0.03, 3e-4),
        (spm.FiniteVolume(400), 0.02, 3e-4),
        (spm.FiniteVolume(10), 0.1, 0.05),
    ],
    ids=str,
)
def test_schemes_follow_a_hundred_classes_of_mortality(scheme, dt, rtol):
    deaths = np.random.default_rng(0).uniform(0.1, 1.2, 100)
    ages = system(lambda x, c: jnp.asarray(deaths)[(10 * x).astype(int)]).model
    model = ages.replace(flows=[spm.Inflow("u", 1.0)])
    alive = np.exp(-np.append(0, np.cumsum(deaths / 10)))
    right = np.sum((-np.diff(alive) / deaths)[:75])
    assert float(spm.solve(model, {}, [0, 7.5], scheme, dt).total()[-1]) == pytest.approx(
        right, rtol
    )


def test_the_jumps_of_any_function_are_located_on_each_axis():
    def locate(mesh):
        knife = lambda x: (x[0] > mesh) * (x[1] ** 2 < 4) + (x[0] > x[1])
        first, second = locate_jumps(knife, [(0, 5), (-np.inf, np.inf)], float)
        assert (first.fixed, second.moving) == ([], [])
        np.testing.assert_allclose(second.fixed, [-2, 2])
        return first.moving[0]

    assert jax.jit(jax.value_and_grad(locate))(1.1) == (1.1, 1)


def test_held_branches_carry_a_formula_past_its_switch():
    knots = np.array([0.0, 1, 2])
    function = lambda x: [x[0] % 1, jnp.interp(x[0], knots, knots**2), TABLE[x[0].astype(int)]]
    evaluate = jax.jit(switched(function, np.zeros(1)))
    before, after = (evaluate(jnp.array([x])) for x in (0.5, 1.5))
    held = evaluate(jnp.array([1.5]), before.branches)
    np.testing.assert_allclose(held.values, [1.5, 1.5, TABLE[0]])
    np.testing.assert_allclose(after.values, [0.5, 2.5, TABLE[1]])
    np.testing.assert_array_equal(held.gaps > 0, after.branches)


def test_switches_whose_numbers_share_a_hash_are_told_apart():
    eggs = lambda a, xp: xp.minimum(xp.exp(-1.0 * a), 0.5) + xp.minimum(xp.exp(-2.0 * a), 0.5)
    ages = spm.Population({"age": (0, 10)}, 1, 0.2)
    model = spm.Model({"u": ages}, [spm.Birth("u", lambda a, c: eggs(a, jnp))])
    right = quad(lambda a: eggs(a, np) * np.exp(-0.2 * a), 0, 10, points=np.log([2, 2**0.5]))[0]
    assert spm.r0(model, {}) == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "dt"), [(spm.FiniteVolume(200), 0.025), (spm.Cohort(256), 0.005)]
)
def test_a_threshold_in_weight_on_a_length_axis_has_its_slope(scheme, dt):
    """Cohort's slope is of first order in the width of a cohort."""
    death = lambda x, c: 0.2 + jnp.where(0.01 * x**3 > c.p["w"], 1.0, 0)
    fish = spm.Population({"length": (0, 100)}, growth=10.0, mortality=death)
    model = spm.Model({"fish": fish}, [spm.Inflow("fish", 1000.0)])

    def exact(w):
        age = (100 * w) ** (1 / 3) / 10
        alive = jnp.exp(-0.2 * age)
        return 1000 * ((1 - alive) / 0.2 + alive * (1 - jnp.exp(-1.2 * (5 - age))) / 1.2)

    total = lambda w: spm.solve(model, {"w": w}, [0, 5], scheme, dt).total()[-1]
    assert float(jax.jacfwd(total)(80.0)) == pytest.approx(float(jax.grad(exact)(80.0)), rel=0.01)


def with_food(mortality):
    population = spm.Population({"x": (0, 9), "y": (0, 9)}, mortality=mortality)
    food = spm.ODE(lambda c: -c.p["decay"] * c.env["food"], initial=1.0)
    return spm.Model({"u": population}, [], {"N": spm.Integral("u")}, {"food": food})


PARAMS = as_arrays({"a": 0.5, "b": 2.0, "decay": 1.0})


@pytest.mark.parametrize(
    ("rate", "names"),
    [
        (lambda x, c: c.env["food"] < c.p["a"], {"a", "decay"}),
        (lambda x, c: c.integrals["N"] > 3, {"b", "decay"}),
        (lambda x, c: x[0] > c.p["a"] * c.t, {"a"}),
        (lambda x, c: x[0] > c.p["a"] * x[1], {"a"}),
        (lambda x, c: jnp.floor(c.p["a"]), {"a"}),
        (lambda x, c: x[0] % c.p["a"], {"a"}),
        (lambda x, c: (x[0] > c.p["a"]) * (c.t > c.p["a"]) * (c.p["a"] > 0), set()),
        (lambda x, c: jnp.where(c.env["food"] < c.p["a"], c.env["food"] / c.p["a"], 1), set()),
        (lambda x, c: jnp.maximum(c.env["food"] - c.p["a"] * x[0], 0), set()),
        (lambda x, c: jnp.where(c.integrals["N"] > 0, 1 / c.integrals["N"], 0), set()),
    ],
)
def test_the_parameters_that_act_through_unfollowed_jumps_are_known(rate, names):
    model = with_food(lambda x, c: c.p["b"] * rate(x, c))
    assert set(unfollowed_parameters(model, Locates.NOTHING, PARAMS)) == names


def test_a_kernel_is_reported_only_if_it_jumps():
    def names(kernel):
        fish = spm.Population({"x": (0, 9)}, mortality=lambda x, c: c.integrals["eaters"](x))
        model = spm.Model({"u": fish}, [], {"eaters": spm.Integral("u", kernel=kernel)})
        return set(unfollowed_parameters(model, Locates.NOTHING, PARAMS))

    assert names(lambda x, y, c: c.p["b"] * (y > c.p["a"] * x)) == {"a"}
    assert not names(lambda x, y, c: jax.scipy.stats.norm.cdf(y, c.p["a"] * x, c.p["b"]))


def test_only_asking_for_such_a_derivative_warns():
    model = with_food(lambda x, c: c.p["b"] * (c.env["food"] < c.p["a"]))
    product = jax.jit(
        lambda a, b: math.prod(
            list(watched(model, PARAMS | {"a": a, "b": b}, locates=Locates.NOTHING).values())
        )
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert product(0.5, 2.0) == 1 and jax.grad(product, 1)(0.5, 2.0) == 0.5
    with pytest.warns(spm.AccuracyWarning, match="with respect to 'a' may be wrong.*environment"):
        assert jax.grad(product)(0.5, 2.0) == 2
