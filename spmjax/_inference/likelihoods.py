"""How observed values `y` scatter around their expectation `m`.

`noise` is one number for a whole set of observations, and is ignored where there is none. A normal
likelihood may also have one for each observation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from spmjax._numerics.arrays import Array, larger, namespace

_STUDENT_DEGREES = 4


class Likelihood:
    """Attributes:
    counts: Whether it is for counts.
    relative: Whether each sample's total is taken as given.
    """

    counts: ClassVar[bool] = False
    relative: ClassVar[bool] = False

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        """Each observation's part of the `cost`."""
        raise NotImplementedError

    def cost(self, y: Array, m: Array, noise: Array) -> Array:
        """The negative log-likelihood less `constant`, which keeps it small enough for float32."""
        return jnp.sum(self.terms(y, m, noise))

    def constant(self, y: np.ndarray) -> float:
        raise NotImplementedError

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        raise NotImplementedError

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        """The Fisher information on each element of `m`, and on `noise`."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        raise NotImplementedError

    def first_noise(self, y: np.ndarray) -> float | None:
        """A generous start for the noise; None if the likelihood has none."""
        return None

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        """In standard deviations."""
        return (y - m) / np.sqrt(self.variance(y, m, noise))


def outlier_floor(y: Array) -> Array:
    """For each count, the expectation below which it is an outlier.

    That is a tenth of a large count, and much less of a small one, which chance could explain.
    It also stays far below the sample's mean count, so that only tails are ever set aside.
    """
    xp = namespace(y)
    improbable = y * xp.maximum(0.1 * (y / (y + 4)) ** 2, 1e-3)
    return xp.minimum(improbable, 0.02 * y.mean(-1, keepdims=True))


def _floored(y: Array, m: Array) -> Array:
    """`m` itself from twice the floor on. Below, it levels off, and the count stops pulling."""
    xp, floor = namespace(y, m), outlier_floor(y)
    floor = xp.where(floor > 1e-15, floor, 1e-15)
    low = xp.minimum(m, 2 * floor)
    return xp.where(m < 2 * floor, floor + low * (low / (4 * floor)), m)


def _rising(a: Array, y: Array) -> Array:
    """log(Γ(a + y) / (Γ(a) a^y)), by Stirling's series where the direct form would cancel."""
    small, large = jnp.where(a < 30, a, 30), jnp.where(a < 30, 30, a)
    direct = gammaln(small + y) - gammaln(small) - y * jnp.log(small)
    tail = lambda z: (1 / z) / 12 - (1 / z) ** 3 / 360
    series = (large + y - 0.5) * jnp.log1p(y / large) - y + tail(large + y) - tail(large)
    return jnp.where(a < 30, direct, series)


def _second_derivative(cost: Callable[[Array], Array], x: Array) -> Array:
    """Of a sum whose terms each depend on one element of `x`."""
    return jax.jvp(jax.grad(cost), (x,), (jnp.ones_like(x),))[1]


class Poisson(Likelihood):
    counts = True

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        seen = y > 1e-15
        ratio = jnp.where(seen, _floored(y, m), 1) / jnp.where(seen, y, 1)
        return m - y - y * jnp.log(ratio)

    def constant(self, y: np.ndarray) -> float:
        from scipy.special import gammaln, xlogy

        return float(np.sum(gammaln(y + 1) + y - xlogy(y, y)))

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        # The addition keeps ripples in an empty tail from passing as information.
        return _floored(y, m) + 1e-3 * namespace(y).minimum(y.mean(), 1)

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        on_noise = _second_derivative(lambda noise: self.cost(y, m, noise), noise)
        return 1 / self.variance(y, m, noise), jnp.abs(on_noise)

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        return rng.poisson(m)


class NegativeBinomial(Poisson):
    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        k, floored = 1 / noise, _floored(y, m)
        extra = (k + y) * jnp.log1p(floored * noise) - m - _rising(k, y)
        return super().terms(y, m, noise) + extra

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        return super().variance(y, m, noise) + noise * m**2

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        return rng.poisson(m * rng.gamma(1 / noise, noise, m.shape))

    def first_noise(self, y: np.ndarray) -> float:
        return 0.1


class Multinomial(Poisson):
    """Poisson counts, given each sample's total; `m` has been scaled to that total."""

    relative = True

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        # Where the model is empty, m could not be scaled, and its shortfall must earn nothing.
        return super().terms(y, m, noise) + y * (m.sum(-1, keepdims=True) == 0)

    def constant(self, y: np.ndarray) -> float:
        return super().constant(y) - super().constant(y.sum(-1))

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        shares = m + np.finfo(float).tiny
        totals = np.round(y.sum(-1)).astype(int)
        return rng.multinomial(totals, shares / shares.sum(-1, keepdims=True))


class DirichletMultinomial(Multinomial):
    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        totals = y.sum(-1, keepdims=True)
        shares = jnp.where(y > 1e-15, _floored(y, m) / larger(totals, 1e-15), 1)
        extra = _rising(1 / noise, totals) / y.shape[-1] - _rising(shares / noise, y)
        return super().terms(y, m, noise) + extra

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        inflation = (1 + noise * y.sum(-1, keepdims=True)) / (1 + noise)
        return super().variance(y, m, noise) * inflation

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        # The expected information has no closed form, so the observed one stands in.
        on_mean = _second_derivative(lambda m: self.cost(y, m, noise), m)
        return jnp.abs(on_mean), super().information(y, m, noise)[1]

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        shares = m / np.maximum(m.sum(-1, keepdims=True), np.finfo(float).tiny)
        return super().draw(rng, y, rng.gamma(shares / noise), noise)

    def first_noise(self, y: np.ndarray) -> float:
        return 0.01


class Normal(Likelihood):
    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        return ((y - m) / noise) ** 2 / 2 + jnp.log(noise)

    def constant(self, y: np.ndarray) -> float:
        return y.size * np.log(2 * np.pi) / 2

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        return noise**2 + 0 * m

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        return 1 / self.variance(y, m, noise), 2 * y.size / np.size(noise) / noise**2

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        return rng.normal(m, noise)

    def first_noise(self, y: np.ndarray) -> float:
        return float(y.std() or np.abs(y).max() or 1)


class Lognormal(Normal):
    """`m` is the median."""

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        return super().terms(0 * y, jnp.log(larger(m / y, 1e-15)), noise)

    def constant(self, y: np.ndarray) -> float:
        return super().constant(y) + float(np.log(y).sum())

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        return (noise * (m + 1e-15 * y)) ** 2

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        return m * rng.lognormal(0, noise, m.shape)

    def first_noise(self, y: np.ndarray) -> float:
        return 0.5

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        return -np.log(np.maximum(m / y, 1e-15)) / noise


class Student(Normal):
    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        squares = ((y - m) / noise) ** 2 / _STUDENT_DEGREES
        return (_STUDENT_DEGREES + 1) / 2 * jnp.log1p(squares) + jnp.log(noise)

    def constant(self, y: np.ndarray) -> float:
        from scipy.stats import t

        return -y.size * float(t.logpdf(0, _STUDENT_DEGREES))

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        (on_mean, on_noise), degrees = super().information(y, m, noise), _STUDENT_DEGREES
        return on_mean * (degrees + 1) / (degrees + 3), on_noise * degrees / (degrees + 3)

    def draw(self, rng: np.random.Generator, y: np.ndarray, m: np.ndarray, noise: Array) -> Array:
        return m + noise * rng.standard_t(_STUDENT_DEGREES, m.shape)

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        from scipy.stats import norm, t

        return np.sign(y - m) * norm.isf(t.sf(np.abs(y - m) / noise, _STUDENT_DEGREES))


class Given(Likelihood):
    """A cost that the user computes, and that arrives as `m`."""

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        return m

    def constant(self, y: np.ndarray) -> float:
        return 0.0

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        return np.nan * m

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        return 0 * m, 0 * noise


GIVEN = Given()
_COUNTS: dict[str, Likelihood] = {"poisson": Poisson(), "negative-binomial": NegativeBinomial()}
FOR_HISTOGRAMS = {
    "multinomial": Multinomial(),
    "dirichlet-multinomial": DirichletMultinomial(),
    **_COUNTS,
}
FOR_SERIES = {"lognormal": Lognormal(), "normal": Normal(), "student": Student(), **_COUNTS}
