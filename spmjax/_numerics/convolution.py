"""Convolution: term by term if it is short, and otherwise by the fast Fourier transform.

One transform of a whole signal has a rounding error in proportion to its greatest value. That
would swamp the far end of a size spectrum. In blocks, each part errs in proportion to itself (the
partitioned overlap-save method).
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from spmjax._numerics.arrays import Array
from spmjax._numerics.direct_convolution import convolved
from spmjax._numerics.kernels import in_memory
from spmjax._tracing import on_cpu

# More blocks keep more digits, but from eight on XLA takes twice as long over them.
_BLOCKS = 7
# Up to so many pairs of an input and an output, a CPU adds them up as fast, and compiles sooner.
_FEW_PAIRS = 2**16


def convolution(
    kernel: Callable[[np.ndarray], Array], inputs: int, outputs: int, pooled: tuple[int, ...] = ()
) -> Callable[[jax.Array], jax.Array]:
    """The map from a to the sums of kernel(i - j) a[j] over j, along the last axis.

    `kernel` takes a vector of whole numbers. Its other dimensions broadcast against those of a.
    The dimensions in `pooled` are summed too, which spares their inverse transforms.
    """
    values = jnp.asarray(kernel(np.arange(1 - inputs, outputs)))
    if on_cpu() and inputs * outputs <= _FEW_PAIRS:
        return lambda a: convolved(values, a).sum(pooled, keepdims=True)
    size = next_fast_len(-(-max(inputs, outputs) // _BLOCKS), real=True)
    taken, given = -(-inputs // size), -(-outputs // size)
    lags = size * np.arange(1 - taken, given)[:, None] + np.roll(np.arange(-size, size), size)
    is_used = (-inputs < lags) & (lags < outputs) & (np.arange(2 * size) != size)
    blocks = values[..., np.where(is_used, lags + inputs - 1, 0)]
    spectra = jnp.fft.rfft(jnp.where(is_used[(None,) * (values.ndim - 1)], blocks, 0))
    is_positive = jnp.all(values >= 0)

    def apply(a: jax.Array) -> jax.Array:
        padded = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, taken * size - inputs)])
        parts = jnp.fft.rfft(padded.reshape(*a.shape[:-1], taken, size), 2 * size)
        products = (
            spectra[..., taken - 1 - k : taken - 1 - k + given, :] * parts[..., k : k + 1, :]
            for k in range(taken)
        )
        spectrum = sum(products, next(products))
        spectrum = in_memory(spectrum).sum(pooled, keepdims=True) if pooled else spectrum
        sums = jnp.fft.irfft(spectrum)[..., :size]
        sums = sums.reshape(*sums.shape[:-2], -1)[..., :outputs]
        # Rounding must not make a rate negative where the sum is 0.
        is_noise = is_positive & (jnp.min(padded) >= 0) & (sums < 0)
        return sums - jax.lax.stop_gradient(jnp.where(is_noise, sums, 0))

    return apply
