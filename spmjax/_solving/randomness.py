"""What a stochastic scheme asks of a call: a key, and no derivatives."""

from __future__ import annotations

from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp

from spmjax._errors import SolverError
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import is_stochastic

T = TypeVar("T")


def checked_key(scheme: Scheme | None, key: jax.Array | None) -> jax.Array | None:
    """`key` as a typed key, which a stochastic scheme needs and any other would ignore."""
    if scheme is None or not is_stochastic(scheme):
        if key is not None:
            raise SolverError(
                "key has no effect, since the scheme is deterministic. For a stochastic run, pass "
                "scheme=Individuals(capacity)."
            )
        return None
    dtype = getattr(key, "dtype", None)
    if key is not None and dtype == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if key is None or dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise SolverError(f"{scheme!r} needs one random key. Pass key=jax.random.key(0).")
    return key


@jax.custom_jvp
def without_derivatives(inputs: T) -> T:
    """`inputs`, or an error if they are being differentiated."""
    return inputs


@without_derivatives.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise SolverError(
        "A stochastic run has no derivative, since its events are random and discrete. Take "
        "gradients, and fit, with a deterministic scheme such as Cohort() or FiniteVolume()."
    )
