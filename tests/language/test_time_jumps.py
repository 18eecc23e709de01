"""The times at which rates switch, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax._language.discontinuities.in_time import time_jump_capacity, time_jumps, time_switches
from spmjax._language.parameters import as_arrays
from spmjax._language.system import System

YEARS = np.arange(20.0)
TABLE = jnp.arange(4.0)
ARC = np.arccos(0.999) / (2 * np.pi)


def dying(rate):
    return spm.Model({"u": spm.Population(mortality=lambda x, c: 1.0 * rate(c), initial=1.0)})


def found(model, params, t0, t1, capacity):
    locate = jax.jit(lambda p: time_jumps(System(model, p), t0, t1, capacity))
    times, overflow = locate(as_arrays(params))
    return np.asarray(times)[np.isfinite(times)], overflow


def around(centres, *offsets):
    return np.sort(np.add.outer(centres, offsets).ravel())


CASES = {
    "heaviside": (lambda t: jnp.heaviside(t - 3, 0.5), [3]),
    "sign": (lambda t: jnp.sign(6 - 2 * t), [3]),
    "jitted": (jax.jit(lambda t: jnp.where(t > 3, 1, 0)), [3]),
    "custom derivative": (lambda t: jax.nn.relu(t - 3), [3]),
    "piecewise": (lambda t: jnp.piecewise(t, [t < 2, t > 5], [0.0, lambda s: s, 1.0]), [2, 5]),
    "cond": (lambda t: jax.lax.cond(t > 2, lambda: jnp.abs(t - 7), lambda: t), [2, 7]),
    "loop": (lambda t: jax.lax.fori_loop(1, 4, lambda k, s: s + (t > k), 0.0), [1, 2, 3]),
    "digitize": (lambda t: TABLE[jnp.digitize(t, np.array([9.0, 4, 1]))], [1, 4, 9]),
    "table": (lambda t: TABLE[(t / 6).astype(int)], [6, 12, 18]),
    "round": (lambda t: jnp.round(t / 8) + jnp.ceil(t / 12), [4, 12]),
    "nearest": (lambda t: TABLE[jnp.argmin(jnp.abs(t - 30 * TABLE))], [15]),
    "season": (
        lambda t: abs(t % 1 - 0.5) < 0.005,
        around(YEARS, 0.495, 0.5, 0.505, 1)[:-1],
    ),
    "crest": (lambda t: jnp.sin(2 * np.pi * t) > 0.999, around(YEARS, 0.25 - ARC, 0.25 + ARC)),
    "bell": (lambda t: jnp.exp(-(((t - 5.3) / 1e-5) ** 2)) > np.exp(-1), around(5.3, -1e-5, 1e-5)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_way_of_writing_a_switch_is_found(name):
    rate, right = CASES[name]
    times = time_switches(dying(lambda c: rate(c.t)), {}).known({}, 0.1, 19.9)
    np.testing.assert_allclose(times, right, rtol=1e-12)


def test_a_cycle_far_shorter_than_the_first_cells_is_found():
    model = dying(lambda c: jnp.maximum(jnp.sin(2 * np.pi * c.t), 0))
    capacity = time_jump_capacity(model, {}, 0.25, 1024.25, 100)
    times, overflow = found(model, {}, 0.25, 1024.25, capacity)
    assert capacity == 2048 and not overflow
    np.testing.assert_allclose(times, np.arange(1, 2049) / 2, rtol=1e-14)


def test_smooth_rates_and_switches_on_the_state_give_none():
    smooth = dying(lambda c: jax.nn.softplus(c.t) + jnp.sin(c.t) + (c.p["a"] > 0))
    assert not time_switches(smooth, as_arrays({"a": 1.0}))
    sized = spm.Population({"x": (0, 1)}, mortality=lambda x, c: x > c.t)
    assert not time_switches(spm.Model({"u": sized}), {})


def test_the_knots_of_two_forcings_are_merged_and_bounded_by_their_size():
    days = np.arange(3651.0)
    params = as_arrays({name: spm.Forcing(days, days % 7) for name in "ab"})
    model = dying(lambda c: c.p["a"](c.t) + c.p["b"](c.t))
    assert time_jump_capacity(model, params, 0, 3650, 10) == 3651
    np.testing.assert_array_equal(found(model, params, 0, 3650, 3651)[0], days)
    assert found(model, params, 0, 3650, 3650)[1]
    assert jax.jit(lambda p: time_jump_capacity(model, p, 0, 3650, 10))(params) == 2 * 3653


def test_times_follow_the_parameters_that_move_them():
    model = dying(lambda c: (c.t % c.p["period"] < c.p["end"] ** 2) * c.p["F"] + (c.t > c.p["on"]))
    params = as_arrays({"period": 2.0, "end": 0.5, "F": 3.0, "on": 3.3})
    assert time_switches(model, params).parameters == {"period", "end", "on"}
    locate = lambda p: time_jumps(System(model, p), 0.1, 4.5, 8)[0][:6]
    slopes = jax.jit(jax.jacrev(locate))(params)
    np.testing.assert_allclose(jax.jit(locate)(params), [0.25, 2, 2.25, 3.3, 4, 4.25])
    np.testing.assert_allclose(slopes["period"], [0, 1, 1, 0, 2, 2])
    np.testing.assert_allclose(slopes["end"], [1, 0, 1, 0, 0, 1])
    np.testing.assert_allclose(slopes["on"], [0, 0, 0, 1, 0, 0])


def test_a_moving_jump_stays_apart_from_a_fixed_one_and_comes_first():
    model = dying(lambda c: (c.t > 2) + 2.0 * (c.t > c.p["on"]) + jnp.abs(c.t - 2) + (2 * c.t > 4))
    locate = lambda on: time_jumps(System(model, {"on": on}), 0, 4, 3)[0]
    times, slopes = jax.jit(lambda on: jax.jvp(locate, (on,), (1.0,)))(2.0)
    assert times.tolist() == [2, 2, np.inf] and slopes.tolist() == [1, 0, 0]


def test_traced_parameters_get_a_bound_from_how_the_switch_is_written():
    def bound(rate):
        model = dying(rate)
        return jax.jit(lambda a: time_jump_capacity(model, {"a": a}, 0.5, 10.5, 777))(1.0)

    assert bound(lambda c: c.t > c.p["a"]) == 1
    assert 20 <= bound(lambda c: c.t % 1 < c.p["a"]) <= 24
    assert 20 <= bound(lambda c: jnp.sin(2 * np.pi * c.t) > c.p["a"]) <= 24
    assert bound(lambda c: c.t % c.p["a"] < 0.5) == 777


def test_switching_without_end_is_refused():
    with pytest.raises(spm.SolverError, match="switches more than"):
        time_jump_capacity(dying(lambda c: jnp.floor(1e9 * c.t)), {}, 0, 1, 10)
