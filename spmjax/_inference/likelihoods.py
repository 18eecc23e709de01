"""How observed values `y` scatter around their expectation `m`.

`noise` is one number for a whole set of observations, and is ignored where there is none. A normal
likelihood may also have one for each observation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import gammaln

from spmjax._inference.generator import Generator
from spmjax._numerics.arrays import Array, larger, namespace

A = TypeVar("A", np.ndarray, jax.Array)
Random = np.random.Generator | Generator


class Likelihood:
    """A family of distributions. Its cost is the negative log-likelihood, less `constant`.

    Attributes:
        counts: Whether it is for counts.
        relative: Whether each sample's total is taken as given.
    """

    counts: ClassVar[bool] = False
    relative: ClassVar[bool] = False

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        """Each observation's cost. Without the constant it is small enough for float32."""
        raise NotImplementedError

    def cost(self, y: Array, m: Array, noise: Array) -> Array:
        return jnp.sum(self.terms(y, m, noise))

    def constant(self, y: np.ndarray) -> float:
        raise NotImplementedError

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        raise NotImplementedError

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        """The Fisher information on each element of `m`, and on `noise`."""
        raise NotImplementedError

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        raise NotImplementedError

    def first_noise(self, y: np.ndarray) -> float | None:
        """A generous start for the noise; None if the likelihood has none."""
        return None

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        """In standard deviations."""
        return (y - m) / np.sqrt(self.variance(y, m, noise))


def split(expected: A, shape: tuple[int, ...]) -> tuple[A, A]:
    """The expected values in the shape of the observed ones, and the noise of all or of each."""
    size = math.prod(shape)
    noise = expected[size] if len(expected) == size + 1 else expected[size:].reshape(shape)
    return expected[:size].reshape(shape), noise


def weighted_cost(likelihood: Likelihood, y: Array, weights: Array, expected: Array) -> jax.Array:
    """The cost of one set of data, given what `Observation.expected` returns for it."""
    return jnp.sum(weights * likelihood.terms(y, *split(jnp.asarray(expected), y.shape)))


def outlier_floor(y: Array) -> Array:
    """For each count, the expectation below which it is an outlier.

    That is a tenth of a large count, and much less of a small one, which chance could explain.
    It also stays far below the sample's mean count, so that only tails are ever set aside.
    """
    xp = namespace(y)
    improbable = y * xp.maximum(0.1 * (y / (y + 4)) ** 2, 1e-3)
    return xp.minimum(improbable, 0.02 * y.mean(-1, keepdims=True))


def _floored(y: Array, m: Array) -> Array:
    """`m`, joined below twice the `outlier_floor` to a parabola that is flat at zero.

    An outlier then has a bounded cost, and next to no pull on the parameters.
    """
    xp, floor = namespace(y, m), outlier_floor(y)
    floor = xp.where(floor > 1e-15, floor, 1e-15)
    low = xp.minimum(m, 2 * floor)
    return xp.where(m < 2 * floor, floor + low * (low / (4 * floor)), m)


def _log_rising_factorial(a: Array, y: Array) -> Array:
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
        return float(np.sum(scipy.special.gammaln(y + 1) + y - scipy.special.xlogy(y, y)))

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        # In an empty tail 1 / variance would be huge, and the solver's errors pass as information.
        return _floored(y, m) + 1e-3 * namespace(y).minimum(y.mean(), 1)

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        on_noise = _second_derivative(lambda noise: self.cost(y, m, noise), noise)
        return 1 / self.variance(y, m, noise), jnp.abs(on_noise)

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        return rng.poisson(m)


class NegativeBinomial(Poisson):
    """A gamma mixture of Poisson counts, with the variance m + noise m²."""

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        k, floored = 1 / noise, _floored(y, m)
        extra = (k + y) * jnp.log1p(floored * noise) - m - _log_rising_factorial(k, y)
        return super().terms(y, m, noise) + extra

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        return super().variance(y, m, noise) + noise * m**2

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        return rng.poisson(m * rng.gamma(1 / noise, noise, m.shape))

    def first_noise(self, y: np.ndarray) -> float:
        return 0.1


class Multinomial(Poisson):
    """Poisson counts, given each sample's total; `m` has been scaled to that total."""

    relative = True

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        # Where the model is empty, m does not sum to the total, so the Poisson terms m - y no
        # longer cancel. Without this they would reward an empty model.
        return super().terms(y, m, noise) + y * (m.sum(-1, keepdims=True) == 0)

    def constant(self, y: np.ndarray) -> float:
        return super().constant(y) - super().constant(y.sum(-1))

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        shares = m + np.finfo(m.dtype).tiny
        totals = np.round(y.sum(-1)).astype(int)
        return rng.multinomial(totals, shares / shares.sum(-1, keepdims=True))


class DirichletMultinomial(Multinomial):
    """Shares are Dirichlet with the parameters m / (n noise), for a sample of n individuals.

    Those sum to 1 / noise whatever n is: the saturating form of Thorson, Johnson, Methot and Taylor
    (2017), Fisheries Research 192:84.
    """

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        totals = y.sum(-1, keepdims=True)
        shares = jnp.where(y > 1e-15, _floored(y, m) / larger(totals, 1e-15), 1)
        of_sample = _log_rising_factorial(1 / noise, totals) / y.shape[-1]
        return super().terms(y, m, noise) + (of_sample - _log_rising_factorial(shares / noise, y))

    def variance(self, y: Array, m: Array, noise: Array) -> Array:
        inflation = (1 + noise * y.sum(-1, keepdims=True)) / (1 + noise)
        return super().variance(y, m, noise) * inflation

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        # The expected information has no closed form, so the observed one stands in.
        on_mean = _second_derivative(lambda m: self.cost(y, m, noise), m)
        return jnp.abs(on_mean), super().information(y, m, noise)[1]

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        shares = m / (m.sum(-1, keepdims=True) + np.finfo(m.dtype).tiny)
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

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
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

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        return m * rng.lognormal(0, noise, m.shape)

    def first_noise(self, y: np.ndarray) -> float:
        return 0.5

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        return -np.log(np.maximum(m / y, 1e-15)) / noise


class Student(Normal):
    """Student's t with the scale `noise`. Its tails are heavy, but its variance is finite."""

    degrees: ClassVar[int] = 4

    def terms(self, y: Array, m: Array, noise: Array) -> Array:
        squares = ((y - m) / noise) ** 2 / self.degrees
        return (self.degrees + 1) / 2 * jnp.log1p(squares) + jnp.log(noise)

    def constant(self, y: np.ndarray) -> float:
        return -y.size * float(scipy.stats.t.logpdf(0, self.degrees))

    def information(self, y: Array, m: Array, noise: Array) -> tuple[Array, Array]:
        (on_mean, on_noise), degrees = super().information(y, m, noise), self.degrees
        return on_mean * (degrees + 1) / (degrees + 3), on_noise * degrees / (degrees + 3)

    def draw(self, rng: Random, y: np.ndarray, m: Array, noise: Array) -> Array:
        return m + noise * rng.standard_t(self.degrees, m.shape)

    def residuals(self, y: np.ndarray, m: np.ndarray, noise: Array) -> np.ndarray:
        tail = scipy.stats.t.sf(np.abs(y - m) / noise, self.degrees)
        return np.sign(y - m) * scipy.stats.norm.isf(tail)


class Given(Likelihood):
    """A cost that the observation computes itself, and that arrives as `m`. Nothing is drawn."""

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
