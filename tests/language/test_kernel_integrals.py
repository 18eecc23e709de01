import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.system import System

MODEL = spm.Model(
    {"all": spm.Population({"x": (0, 1)})},
    integrals={
        "above": spm.Integral("all", lambda y, c: y, "larger"),
        "below": spm.Integral("all", lambda y, c: y, "smaller"),
        "near": spm.Integral("all", 2, lambda x, y, c: jnp.exp(-c.p["a"] * (x - 2 * y) ** 2)),
    },
)


@jax.jit
def read(x, y, numbers, spans=None):
    system = System(MODEL, {"a": 3.0})
    integrals = system.integrals(0, {}, None, lambda name: [Quadrature((y,), numbers, spans)])
    c = system.context(0, {}, integrals)
    return {name: c.integrals[name](x) for name in integrals}


def test_sums_over_points_equal_the_sums_over_all_pairs_and_leave_out_equals():
    random = np.random.default_rng(0)
    y, numbers = random.integers(0, 20, 50) / 20, random.random(50)
    x = np.append(y, [-1, 0.512, 2])
    found = read(x, y, numbers)
    np.testing.assert_allclose(found["above"], (y > x[:, None]) @ (y * numbers), atol=1e-13)
    np.testing.assert_allclose(found["below"], (y < x[:, None]) @ (y * numbers), atol=1e-13)
    np.testing.assert_allclose(found["near"], np.exp(-3 * (x[:, None] - 2 * y) ** 2) @ numbers * 2)


def test_a_reader_within_a_span_gets_its_exact_share_of_a_linear_density():
    lower = np.array([0.6, 0, 0.2, 0.5])
    upper = np.array([1, 0.2, 0.5, 0.6])
    y = (lower + upper) / 2 + np.array([[-1], [1]]) * (upper - lower) / np.sqrt(12)
    x = np.linspace(0, 1, 41)
    found = read(x, y, np.stack([upper - lower] * 2) / 2, (lower, upper))
    np.testing.assert_allclose(found["above"], (1 - x**2) / 2, atol=1e-14)
    np.testing.assert_allclose(found["below"], x**2 / 2, atol=1e-14)


def test_a_kernel_of_parameters_alone_is_evaluated_once_on_fixed_points():
    calls = []
    kernel = lambda x, y, c: calls.append(x) or x * y
    model = MODEL.replace(integrals={"near": spm.Integral("all", kernel=kernel)})
    system, x = System(model, {}), (np.array([0.25, 0.75]),)
    system.fix_points("all", x, [x], system.model.integrals)
    for number in 1, 2:
        c = system.context(0, {}, system.sample_integrals(0, {}, {"all": (x, np.full(2, number))}))
        assert np.asarray(c.integrals["near"](x[0])) == pytest.approx(number * x[0])
    assert len(calls) == 1
