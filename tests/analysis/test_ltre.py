"""Parts of a change, against the integrals of derivatives along the line."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import spmjax as spm

close = np.testing.assert_allclose
VOLES = spm.Model(
    {"voles": spm.Population(mortality=lambda x, c: c.p["mu"])},
    [spm.Birth("voles", lambda x, c: c.p["b"])],
)
CONTROL, TREATED = {"b": 2, "mu": 1, "same": 5}, {"b": 5, "mu": 2}
# Along the line b = 2 + 3 s and mu = 1 + s, the part of b in b / mu is the integral of 3 / mu.
EXACT = np.array([3 * np.log(2), 0.5 - 3 * np.log(2)])


def _r0(model, p):
    return jnp.divide(p["b"], p["mu"])


def test_a_life_expectancy_that_is_multiplied(tmp_path):
    young = lambda model, p: p["b"] * spm.life_expectancy(model, p)
    found = spm.ltre(young, VOLES, CONTROL, TREATED, rtol=1e-5)
    close([found["b"], found["mu"], found["same"]], [*EXACT, 0], 1e-5)
    close([sum(found.values()), found.change], 0.5, 1e-12)
    spm.save(tmp_path / "parts.spm", found)
    assert repr(spm.load(tmp_path / "parts.spm")) == repr(found) and "same" not in repr(found)
    assert found.to_pandas().loc["b", "contribution"] == found["b"]
    picture = spm.plot.ltre(found)
    assert len(picture.patches) == 2
    plt.close(picture.figure)
    with pytest.raises(ValueError, match="ltre returns. Draw a plain matrix"):
        spm.plot.ltre(np.eye(2))


def test_under_transformations():
    part = lambda b: spm.ltre(_r0, VOLES, CONTROL, TREATED | {"b": b})["b"]
    found = jax.jit(jax.vmap(jax.value_and_grad(part)))(np.array([5.0, 2.0]))
    close(found, np.log(2) * np.array([[3, 0], [1, 1]]), 1e-4, 1e-14)


def test_arrays_nested_names_and_a_jump():
    result = lambda model, p: jnp.array([1, 2]) * (p["own"]["s"].prod() + (p["age"] > 2.3))
    control = {"own": {"s": [0.5, 0.4, 0.9]}, "age": 2}
    found = spm.ltre(result, VOLES, control, {"own.s": [0.7, 0.4, 0.5], "age": 3})
    close(found["own.s"], np.outer([1, 2], [0.2 * 0.4 * 0.7, 0, -0.4 * 0.4 * 0.6]), 1e-12)
    close(found["age"], [1, 2], 1e-12)
    assert spm.ltre(result, VOLES, control, control).change.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("function", "treated", "message"),
    [
        (_r0, {"muu": 1}, "Did you mean 'mu'"),
        (_r0, {"mu": [1, 2]}, "shape"),
        (lambda model, p: p, TREATED, "gave a dict"),
        (VOLES, TREATED, "must be a function"),
    ],
)
def test_mistakes_are_named(function, treated, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.ltre(function, VOLES, CONTROL, treated)
