"""What a model expects of marked individuals that were measured twice.

This is Fabens's method (1965, Growth 29:265) for any growth g and diffusion D. The last size is
normal, with the mean x and the variance v of the linear noise approximation,

    x' = g(x) + D'(x),    v' = 2 g'(x) v + 2 D(x).

Errors of measurement and lasting differences between individuals add to that variance.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.increments import Increments
from spmjax._errors import ModelError
from spmjax._inference.likelihoods import FOR_SERIES
from spmjax._inference.observations.base import Observation, Option, Solves, option
from spmjax._inference.observations.binding import Binder, sampled_population
from spmjax._inference.parameters.marks import Positive
from spmjax._language.context import Context, NotConstant
from spmjax._language.model import is_zero
from spmjax._language.variation import is_varied
from spmjax._numerics.arrays import larger, pytree, ratio, static
from spmjax._numerics.runge_kutta import runge_kutta


def bind(data: Increments, binder: Binder) -> ObservedIncrements:
    name = sampled_population(binder.model, data.population, "Increments")
    population, used = binder.model.populations[name], data._complete
    if len(population.axes) > 1 and not is_varied(population):
        raise ModelError(
            f"Increments give one size, so they cannot place anyone on both axes of {name!r}."
        )
    axis, (lower, upper) = next(iter(population.bounds.items()))
    first, last, noise = data.first[used], data.last[used], data.noise
    if np.mean((first < lower) | (first > upper)) > 0.5:
        raise ModelError(
            f"Most of the first sizes lie outside axis {axis!r} ({lower:g} to {upper:g}). "
            "Check the units, or widen it."
        )
    if noise is None and data.error is None:
        noise = Positive(float(np.std(last - first) or np.abs(last).max() or 1))
    if noise is None and not callable(data.error) and np.all(np.equal(data.error, 0)):
        raise ValueError("An error of 0 leaves no scatter. Leave it out to have that estimated.")
    return ObservedIncrements.of(
        data,
        last,
        used,
        likelihood=FOR_SERIES["normal"],
        noise=np.zeros(()) if noise is None else binder.option(noise, "noise", "increments"),
        first=first,
        released=None if data.released is None else data.released[used],
        elapsed=data.elapsed[used],
        error=binder.option(data.error, "error", "increments"),
        population=name,
        axis=axis,
    )


@pytree
class ObservedIncrements(Observation):
    """Its values are the last sizes.

    Attributes:
        first: The sizes at release.
        released: The times of release, if they were given.
        elapsed: The times at large.
        error: The standard deviation of measuring a size, if that is given or marked.
    """

    first: np.ndarray
    released: np.ndarray | None
    elapsed: np.ndarray
    error: Option | None
    population: str = static()
    axis: str = static()

    needs_solve: ClassVar[bool] = False
    # The scatter is seldom just what the model says, and the individuals are many.
    always_robust: ClassVar[bool] = True

    def expected(self, run: Solves) -> jax.Array:
        """The mean of each last size, and then its standard deviation."""
        c, dtype = run.context(), run.system.dtype
        released = jnp.zeros_like(self.first) if self.released is None else self.released
        starts = [v.astype(dtype) for v in (*self._true_first(c), released, self.elapsed)]
        follow = lambda deviate: jax.vmap(lambda *start: self._grown(run, deviate, *start))(*starts)
        # Gauss-Hermite quadrature over a growth parameter that varies: exact to the ninth degree.
        nodes = 5 if is_varied(run.model.populations[self.population]) else 1
        deviates, shares = np.polynomial.hermite_e.hermegauss(nodes)
        shares = (shares / shares.sum())[:, None]
        try:
            sizes, variances = jax.vmap(follow)(jnp.asarray(deviates, dtype))
        except NotConstant:
            raise ModelError(
                f"The growth of {self.population!r} reads the time, the environment or an "
                "integral. Increments can follow the time if they are given the times of release "
                "as released=. Put a measured environment in params as a Forcing."
            ) from None
        mean = (shares * sizes).sum(0)
        variance = (shares * (variances + (sizes - mean[None]) ** 2)).sum(0)
        if self.error is not None:
            variance += option(self.error, (mean,), c, "error") ** 2
        variance += option(self.noise, None, c, "noise") ** 2
        # Without this floor an individual that cannot have grown would have no variance at all.
        least = 1e-6 * jnp.abs(self.values - self.first).mean()
        return jnp.append(mean, jnp.sqrt(variance + least**2)).astype(dtype)

    def read_options(self, run: Solves, c: Context) -> list[object]:
        return [super().read_options(run, c), self._true_first(c)]

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        fitted = expected[: len(self.first)] - self.first
        grown = {"observed": self.values - self.first, "expected": fitted, "first": self.first}
        return {"kind": "increments", "name": self.axis, **grown}

    def _true_first(self, c: Context) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of each true first size, by regression calibration.

        Errors widen the measured sizes. Taking them as true would flatten the relation of last to
        first size, and so overstate how fast growth slows. See Carroll, Ruppert, Stefanski and
        Crainiceanu (2006), Measurement Error in Nonlinear Models.
        """
        first = jnp.asarray(self.first)
        if self.error is None:
            return first, jnp.zeros_like(first)
        variance = option(self.error, (first,), c, "error") ** 2 + jnp.zeros_like(first)
        reliability = 1 - ratio(variance, larger(first.var() - variance.mean(), 0) + variance)
        return first.mean() + reliability * (first - first.mean()), reliability * variance

    def _grown(
        self, run: Solves, deviate: jax.Array, *start: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One individual's x and v at recapture. `start` is x, v, the release and the duration."""
        (size, variance, released, elapsed), system = start, run.system
        population = run.model.populations[self.population]
        steps = 64 if self.released is None else 256  # Seasons need more than a smooth curve does.
        dt, others = elapsed / steps, (deviate,) if is_varied(population) else ()

        def rates(state: jax.Array, t: jax.Array) -> jax.Array:
            c, (x, v) = Context(run.params, None if self.released is None else t), state
            along = lambda rate: lambda x: rate(self.population, (x, *others), c)[0] + 0 * x
            with_slope = lambda rate: jax.jvp(along(rate), (x,), (jnp.ones_like(x),))
            growth, slope = with_slope(system.growth)
            # The flux -D du/dx also carries individuals towards where D is greater.
            D, drift = (0, 0) if is_zero(population.diffusion) else with_slope(system.diffusion)
            return jnp.stack([growth + drift, 2 * (slope * v + D)])

        def step(state: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
            slope = lambda state, share: dt * rates(state, released + (index + share) * dt)
            return state + runge_kutta(slope, state)[0], None

        indices = jnp.arange(steps, dtype=size.dtype)
        size, variance = jax.lax.scan(step, jnp.stack([size, variance]), indices)[0]
        return size, variance
