"""Aggregation, breakage and spread offspring against closed forms, with nothing chosen by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

pytestmark = pytest.mark.slow
MOMENTS = {f"m{k}": spm.Integral("all", lambda x, c, k=k: x**k) for k in range(3)}


def solved(flow, ts, **rates):
    population = spm.Population({"x": (0, np.inf)}, initial=lambda x, c: jnp.exp(-x), **rates)
    return spm.solve(spm.Model({"all": population}, [flow], MOMENTS), {}, ts).check()


def last_moments(sol):
    return [sol.integrals[name][-1] for name in MOMENTS]


def test_aggregation_at_a_constant_rate():
    sol = solved(spm.Aggregation("all", 1), [0, 4])
    np.testing.assert_allclose(last_moments(sol), [1 / 3, 1, 6], 1e-3)
    assert sol.counts("all", [0, 1])[-1, 0] == pytest.approx(0.0944895631, rel=1e-3)


def test_aggregation_at_the_sum_of_the_sizes():
    sol = solved(spm.Aggregation("all", lambda x, y, c: x + y), [0, 0.5])
    np.testing.assert_allclose(last_moments(sol), [np.exp(-0.5), 1, 2 * np.e], 1e-3)


def test_breakage_into_uniform_shares():
    sol = solved(spm.Division("all", lambda x, c: x, lambda q, c: 1 + 0 * q), [0, 3])
    np.testing.assert_allclose(last_moments(sol), [4, 1, 0.5], 1e-3)


def test_young_of_a_quarter_of_their_parents_size():
    sol = solved(spm.Birth("all", 1, at=lambda x, c: x / 4), [0, 4], growth=1, mortality=0.2)
    exact = np.exp(3.2), 4 / 3 * np.exp(3.2) - np.exp(0.2) / 3
    np.testing.assert_allclose(last_moments(sol)[:2], exact, 1e-3)


@pytest.mark.parametrize("sized", [False, True])
def test_a_front_that_reaches_the_end_of_an_age_axis_at_a_requested_time(sized):
    """A grid would smear the last larvae over both sides of the moment at which they pupate."""
    duration, ts = 0.7, np.array([0, 0.35, 0.7, 1.05])
    axes = {"size": (0, 1)} if sized else {}
    growth = (lambda x, c: (0.3 * (1 - x[0]), 1)) if sized else 1
    larvae = spm.Population(axes | {"age": (0, duration)}, growth, mortality=0.5, initial=1)
    flows = [spm.Outflow("larvae", "age", "pupae")]
    sol = spm.solve(spm.Model({"larvae": larvae, "pupae": spm.Population()}, flows), {}, ts)
    left = np.maximum(duration - ts, 0) * np.exp(-0.5 * ts)
    np.testing.assert_allclose(sol.total("larvae"), left, 1e-3, 1e-5 * duration)
    pupae = -np.expm1(-0.5 * np.minimum(ts, duration)) / 0.5
    np.testing.assert_allclose(sol.total("pupae"), pupae, 1e-3)
