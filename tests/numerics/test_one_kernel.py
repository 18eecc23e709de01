"""A loop compiled as one kernel gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS

import spmjax as spm
from spmjax._numerics import one_kernel
from spmjax._numerics.one_kernel import as_one_kernel

pytestmark = pytest.mark.skipif(
    not one_kernel._APPLIES or jax.default_backend() != "cpu", reason="both forms are the same here"
)

START = np.linspace(0, 1, 300)
FITTING = {
    "elementwise": lambda x: jnp.sin(x) + jnp.roll(x, 1) / x.sum(),
    "inner loop": lambda x: x / jax.lax.fori_loop(0, 3, lambda k, s: s**0.5, x.sum()),
    "branch": lambda x: jax.lax.cond(x[9] > 0, jnp.sin, jnp.ones_like, x),
    "matrix times vector": lambda x: x + jnp.tile(np.outer(START[::10], START) @ x / 50, 10),
}
OTHERS = {
    "scatter": lambda x: x.at[(7 * x).astype(int)].add(0.01 * x),
    "sort": lambda x: jnp.sort(jnp.cos(5 * x)),
    "matrix product": lambda x: (x.reshape(15, 20) @ np.outer(START[:20], START[-20:])).ravel(),
    "linear solve": lambda x: x * jnp.linalg.solve(np.eye(2) + x[7], x[:2])[1],
    "long sum": lambda x: jnp.tanh(jnp.outer(x, x)).mean(0),
    # This becomes a scatter only once it is batched.
    "update": lambda x: jax.lax.dynamic_update_slice(x, x[:1] + 1, (x.argmin(),)),
}


def is_tagged(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("name", FITTING | OTHERS)
def test_both_forms_agree(name):
    body = (FITTING | OTHERS)[name]
    plain = lambda a: jax.lax.scan(lambda x, _: (body(a * x), None), START, length=5)[0]
    for transform, argument in (
        (lambda f: f, 0.9),
        (jax.vmap, np.array([0.8, 0.9])),
        (jax.jacfwd, 0.9),
        (lambda f: jax.grad(lambda a: f(a).sum()), 0.9),
    ):
        found = jax.jit(transform(as_one_kernel(plain)))(argument)
        np.testing.assert_allclose(found, transform(plain)(argument), 1e-11, 1e-14)
    fits = name in FITTING or name == "update"
    # This version alone hands a sum of 9,000 terms to a library.
    fits &= not (name == "matrix times vector" and jax.__version_info__[:2] == (0, 11))
    assert is_tagged(as_one_kernel(plain), 0.9) == fits


@pytest.mark.parametrize("terms", [2**12 - 128, 2**12, 2**14, 2**16])
def test_sums_in_single_precision_that_xla_may_hand_to_a_library(terms):
    x = np.linspace(0, 1, terms, dtype=np.float32).reshape(128, -1)
    step = lambda _, a: a * jnp.sin(a * x).mean() + jnp.tanh(a * x).max(1).min()
    plain = lambda a: jax.lax.fori_loop(0, 3, step, a)
    one = np.float32(1)
    np.testing.assert_allclose(jax.jit(as_one_kernel(plain))(one), plain(one), 1e-5)


def test_arguments_that_only_the_compiler_finds_to_be_unused():
    """XLA would abort the process for these."""
    loop = lambda k: jax.lax.fori_loop(0, 5, lambda _, x: x / 2 + 0 * k, START)
    np.testing.assert_allclose(jax.jit(as_one_kernel(loop))(3), START / 32)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [spm.Cohort(16), spm.FiniteVolume(32)])
def test_a_solve_and_its_gradient_agree_in_both_forms(scheme, monkeypatch):
    def food(mu):
        params = DAPHNIA_PARAMS | {"mu": mu}
        return spm.solve(DAPHNIA, params, [0, 1, 3], scheme, 0.03).env["food"][-1]

    assert is_tagged(food, 0.1)
    found = jax.jit(jax.value_and_grad(food))(0.1)
    monkeypatch.setattr(one_kernel, "_APPLIES", False)
    jax.clear_caches()
    assert not is_tagged(food, 0.1)
    np.testing.assert_allclose(found, jax.jit(jax.value_and_grad(food))(0.1), 1e-11)
    jax.clear_caches()
