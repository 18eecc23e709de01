"""What follows from a renewal equation, in a constant or in a periodic environment.

Entry (i, j) of the renewal matrix K(r) is the number that one individual who enters at j sends on
to i, each discounted by exp(-r age). The growth rate r makes the spectral radius of K(r) equal to
1. With one point of entry that is the Euler-Lotka equation (Metz and Diekmann 1986, The Dynamics
of Physiologically Structured Populations, section I.3.4).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import Abundance, Growth
from spmjax._language.system import Values
from spmjax._numerics.arrays import Matrix, Scalar, Vector, product, ratio
from spmjax._numerics.implicit import factored, implicit_root, solution
from spmjax._numerics.newton import newton
from spmjax._numerics.perron import spectral_radius
from spmjax._results.status import Status


class RenewalEquation(NamedTuple):
    """A renewal matrix, as a function of the discount.

    Attributes:
        matrix: Given True as a second argument, it gives only the part that is births.
        abundance: The population for some rates of entry and a discount. Given also the
            reproductive value at each point of entry, its numbers are times their own value.
    """

    matrix: Callable[[ArrayLike, bool], Matrix]
    abundance: Callable[[Vector, ArrayLike, Vector | None], Abundance]

    def log_radius(self, discount: Scalar) -> Scalar:
        """Convex and falling. It is undefined where the discount is too low for sums to end."""
        matrix = self.matrix(discount, False)
        radius = spectral_radius(matrix).root
        return jnp.where(jnp.isfinite(jnp.sum(matrix)), jnp.log(radius), np.nan)

    def root(self, start: Scalar, reach: ArrayLike) -> tuple[Scalar, jax.Array]:
        """The growth rate and a status.

        Nothing here may carry derivatives, and sums must end at the discount `|start| + reach`.
        """

        def step(rate: Scalar, _: None) -> tuple[Scalar, Scalar, None]:
            value, slope = jax.jvp(self.log_radius, (rate,), (jnp.ones_like(rate),))
            barren = (value == -np.inf) & (rate == start)
            size = jnp.where(jnp.isfinite(value / slope), abs(value), np.inf)
            return rate - value / slope, jnp.where(barren, np.nan, size), None

        limit = float(jnp.finfo(start.dtype).eps) ** 0.5 / 10
        # Backtracking halves a distance in each step, and may have to cover many decades.
        found = newton(step, start, None, limit, 100, safe=abs(start) + reach)
        barren = jnp.isnan(found.size)
        failure = jnp.where(barren, np.int32(Status.NO_ROOT), np.int32(Status.NO_CONVERGENCE))
        return jnp.where(barren, start, found.value), jnp.where(found.converged, 0, failure)

    def growth(self, rate: Scalar, status: jax.Array, accuracy: Accuracy) -> Growth:
        """The mode at the growth rate that `root` found, with derivatives."""
        slope = jax.jvp(self.log_radius, (rate,), (jnp.ones_like(rate),))[1]
        rate = implicit_root(self.log_radius, rate, factored(slope))
        matrix, by_rate = jax.jvp(lambda r: self.matrix(r, False), (rate,), (jnp.ones_like(rate),))
        _, entering, values, _ = spectral_radius(matrix)
        born = product(self.matrix(rate, True), entering)
        time = -product(values, product(by_rate, entering)) / product(values, born)
        abundance = self.abundance(entering, rate, None)
        pace = 1 / abundance.total

        def valued() -> Values:
            """Reproductive value averages 1 over the newborns, or without any over everyone."""
            found, newborn = self.abundance(entering, rate, values), product(values, born)
            unit = jnp.where(newborn > 0, ratio(newborn, jnp.sum(born)) / pace, found.total)
            return found.times(1 / unit).numbers

        return Growth(rate, pace, abundance.times(pace), lambda: time, valued, status, accuracy)

    def r0(self) -> Scalar:
        """The spectral radius of F (I - U)^-1, for the births F and the other moves U."""
        born = self.matrix(0, True)
        staying = jnp.eye(len(born), dtype=born.dtype) - (self.matrix(0, False) - born)
        return spectral_radius(solution(staying.T, born.T).T).root

    def sustained(self, inflow: Vector) -> Vector:
        """The steady rates of entry that an inflow keeps up."""
        return solution(jnp.eye(len(inflow), dtype=inflow.dtype) - self.matrix(0, False), inflow)
