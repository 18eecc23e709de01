"""How fast the distribution of a periodic model settles: the ratio of its two largest multipliers.

Year classes give a companion matrix of their renewal equation, and other models their monodromy
matrix on two grids. Both are divided by the largest multiplier, which keeps their entries near 1.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import limit
from spmjax._analysis.choice import periodic_method
from spmjax._analysis.eigenvalues import confirmed, exponents
from spmjax._analysis.periodic.monodromy import monodromies
from spmjax._analysis.periodic.period import Period
from spmjax._analysis.periodic.renewal import PeriodicRenewal
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Matrix, Scalar, product


def relative_matrices(system: ResolvedSystem, period: Period, rate: Scalar) -> list[Matrix]:
    """At each resolution, the matrix of one period for numbers that are discounted at `rate`."""
    method, exponent = periodic_method(system, period), jax.lax.stop_gradient(rate * period.length)
    if isinstance(method, PeriodicRenewal):
        return method.companions(exponent)
    return [each.discounted(exponent) for each in monodromies(system, period)]


def log_damping_ratio(matrices: list[Matrix]) -> Scalar | None:
    """ln |λ1 / λ2|, with first derivatives; None unless the resolutions agree on λ2."""
    from scipy.linalg import eig

    spectra = [eig(np.asarray(jax.lax.stop_gradient(each)), left=True) for each in matrices]
    # Rounding turns a repeated multiplier of 0 into small ones.
    least = float(np.finfo(matrices[0].dtype).eps) ** 0.4
    logs = [exponents(values[abs(values) > least]) for values, _, _ in spectra]
    leading = confirmed(logs.__getitem__, len(logs), 2)
    if len(leading) < 2:
        return None

    def log_modulus(matrix: Matrix, spectrum: tuple, near: complex) -> Scalar:
        k = np.argmin(abs(spectrum[0] - np.exp(near)))
        value, left, right = spectrum[0][k], spectrum[1][:, k].conj(), spectrum[2][:, k]
        slopes = (np.outer(left, right) / (value * (left @ right))).real.astype(matrix.dtype)
        change = product(slopes.ravel(), jnp.ravel(matrix - jax.lax.stop_gradient(matrix)))
        return float(np.log(abs(value))) + change

    levels = zip(matrices, spectra, strict=True)
    return limit([log_modulus(*k, leading[0]) - log_modulus(*k, leading[1]) for k in levels])
