"""A loop compiled as one kernel gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spmjax._numerics.one_kernel import as_one_kernel, is_available

START = np.linspace(0, 1, 300)
BODIES = {
    "elementwise": lambda x: jnp.sin(x) + jnp.roll(x, 1) / x.sum(),
    "scatter": lambda x: x.at[(7 * x).astype(int)].add(0.01 * x),
    "small inner loop": lambda x: x / jax.lax.fori_loop(0, 3, lambda k, s: s**0.5, x.sum()),
    # This is a scatter only once it is batched.
    "update": lambda x: jax.lax.dynamic_update_slice(x, x[:1] + 1, (x.argmin(),)),
}


@pytest.mark.parametrize("name", BODIES)
def test_both_forms_agree(name):
    plain = lambda a: jax.lax.scan(lambda x, _: (BODIES[name](a * x), None), START, length=5)[0]
    for transform, argument in (
        (lambda f: f, 0.9),
        (jax.vmap, np.array([0.8, 0.9])),
        (jax.jacrev, 0.9),
    ):
        found = jax.jit(transform(as_one_kernel(plain)))(argument)
        np.testing.assert_allclose(found, transform(plain)(argument), 1e-12, 1e-14)
    tagged = "xla_cpu_small_call" in jax.jit(as_one_kernel(plain)).lower(0.9).as_text()
    assert tagged == (is_available() and name in ("elementwise", "update"))
