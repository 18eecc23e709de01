"""How these tests compare a simulation with a known value."""

import jax
import numpy as np

import spmjax as spm


def assert_converges(measure, expected, *, cells, tolerance):
    """`measure(cells)` is within `tolerance` (relative), and a quarter of it at twice the cells."""
    for factor in 1, 2:
        np.testing.assert_allclose(measure(factor * cells), expected, rtol=tolerance / factor**2)


def run(entry, ts, cells, crossing):
    """Finite volumes with a step of `crossing` / cells, which halves with the cells."""
    return jax.device_get(spm.solve(*entry, ts, spm.FiniteVolume(cells), dt=crossing / cells))
