"""Pulses, initial points and earlier results on finite volumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import Every, FiniteVolume

slow = pytest.mark.slow


def fish(*flows, **rates):
    population = spm.Population({"x": (0.1, 1)}, growth=lambda x, c: 0.5 * (1 - x), **rates)
    return spm.Model({"fish": population}, flows, {"m3": spm.Integral("fish", lambda x, c: x**3)})


SPAWNING = fish(
    spm.Birth("fish", lambda x, c: 5 * x**3, times=Every(1, first=1)),
    mortality=0.5,
    initial=spm.Points(0.1, 1),
)


def test_year_classes_keep_their_place():
    # The second time cuts the first step after a pulse short.
    sol = spm.solve(SPAWNING, {}, [0, 5.001, 10.5], FiniteVolume(300), 0.005).check()
    found = sol.total()[-1], sol.total()[-1] * sol.mean()[-1]
    # By recursion over the year classes, whose size at age a is 1 - 0.9 exp(-a / 2).
    np.testing.assert_allclose(found, [10.8827592718, 5.0888365510], rtol=1e-3)


@slow
def test_a_cohort_keeps_its_place_and_its_sign_in_both_directions():
    start = spm.Points(lambda c: c.p["start"], 1)
    model = spm.Model({"all": spm.Population({"x": (0, 10)}, lambda x, c: c.p["g"], 0, start)})
    starts, speeds = np.array([0, 3.03, 10, 7.5]), np.array([1, 1.2, -1.5, -1])

    def each(x, g):
        sol = spm.solve(model, {"start": x, "g": g}, [0, 4], FiniteVolume(50), 0.05)
        return sol.mean()[-1], sol.density().min()

    means, lowest = jax.jit(jax.vmap(each))(starts, speeds)
    np.testing.assert_allclose(means, starts + 4 * speeds, atol=2e-3)  # A hundredth of a cell.
    assert lowest.min() >= 0


def test_a_yearly_harvest_and_its_catch():
    harvest = spm.Removal("fish", lambda x, c: 0.5 * (x > 0.5), times=Every(1, first=0.5))
    model = fish(spm.Inflow("fish", 1), harvest, mortality=0.2)
    sol = spm.solve(model, {}, [0, 19, 20], FiniteVolume(100), 0.016)
    found = sol.total()[-1], sol.integrals["m3"][-1], np.diff(sol.removed("fish"))[-1]
    # Survival halves at each harvest that a fish meets when larger than 0.5. These are integrals of
    # that over the time of birth.
    np.testing.assert_allclose(found, [1.9725103792, 0.3595743968, 0.6065075327], rtol=1e-4)


@slow
def test_a_consumer_that_spawns_its_reserves():
    axes = {"age": (0, 2), "reserves": (0, 1)}
    consumer = spm.Population(axes, growth=(1, 0.5), initial=spm.Points((0, 0), 1))
    flows = [
        spm.Birth("all", lambda x, c: 6 * x[1], times=[1]),
        spm.Jump("all", 1, lambda x, c: (x[0], 0), times=[1]),
    ]
    sol = spm.solve(spm.Model({"all": consumer}, flows), {}, [0, 1.5], FiniteVolume(40), 0.04)
    found = sol.total()[-1], sol.mean("all", "age")[-1], sol.mean("all", "reserves")[-1]
    np.testing.assert_allclose(found, [4, 0.75, 0.25], rtol=1e-3)


@slow
def test_pulses_a_hair_apart_keep_values_and_derivatives():
    flows = [
        spm.Inflow("fish", 3, times=lambda c: c.p["when"]),
        spm.Division("fish", 0.5, lambda q, c: q * (1 - q), times=[0.5]),
        spm.Removal("fish", 0.2),
    ]
    model = fish(*flows, diffusion=1e-3, initial=spm.Points(0.6, 2))
    total = lambda when: spm.solve(model, {"when": when}, [0, 1], FiniteVolume(40), 0.04).total()[
        -1
    ]
    value, slope = jax.value_and_grad(total)(0.5 + 1e-14)
    assert value == pytest.approx(3 * np.exp(-0.2) + 3 * np.exp(-0.1), rel=1e-6)
    assert slope == pytest.approx(0.6 * np.exp(-0.1), rel=1e-4)


def test_shares_above_one_are_refused():
    halves = [spm.Removal("fish", lambda x, c: x, times=[0.5]) for _ in range(2)]
    with pytest.raises(spm.ModelError, match="more than 1"):
        spm.solve(fish(*halves, initial=1), {}, [0, 1], FiniteVolume(10), 0.1)


@slow
@pytest.mark.parametrize("first", [FiniteVolume(100), spm.Cohort()])
def test_a_run_goes_on_from_an_earlier_one(first):
    earlier = spm.solve(SPAWNING, {}, [0, 2.5], first, 0.016)
    sol = spm.solve(SPAWNING, {}, [2.5, 10.5], FiniteVolume(300), 0.005, start=earlier)
    assert sol.total()[0] == pytest.approx(float(earlier.total()[-1]), rel=1e-12)
    assert sol.mean()[0] == pytest.approx(float(earlier.mean()[-1]), rel=1e-9)
    assert sol.total()[-1] == pytest.approx(10.8827592718, rel=3e-3)


@slow
def test_points_on_two_axes_keep_their_number_and_means():
    points = spm.Points(([0.33, 0.71, 0.5], [1.27, 0.4, 1.9]), [1, 2, 3])
    model = spm.Model({"all": spm.Population({"a": (0, 1), "b": (0, 2)}, initial=points)})
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(12), 1.0)
    found = sol.total()[-1], sol.mean("all", "a")[-1], sol.mean("all", "b")[-1]
    np.testing.assert_allclose(jnp.array(found), [6, 3.25 / 6, 7.77 / 6], rtol=1e-12)
