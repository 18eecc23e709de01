import jax
import jax.numpy as jnp
import numpy as np


def test_batched_small_products_are_right():
    """jax and jaxlib 0.10.2 get thousands of these wrong on a CPU (jax issue 39103)."""
    rng = np.random.default_rng(0)
    matrix, members = rng.random((3, 3)), rng.random((20_000, 3))
    sums = jax.jit(jax.vmap(lambda u: jnp.sum(jnp.asarray(matrix) @ u)))(members)
    np.testing.assert_allclose(sums, (members @ matrix.T).sum(1), rtol=1e-12)
