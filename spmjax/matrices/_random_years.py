"""Growth when each step's matrix is drawn from a set (Caswell 2001, chapter 14)."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import ModelError
from spmjax._numerics.arrays import Matrix, Vector, product, ratio
from spmjax._numerics.squaring import perron
from spmjax._results.stochastic_growth import StochasticGrowth
from spmjax._solving.randomness import typed_key
from spmjax._tracing import is_traced
from spmjax.matrices._checks import Numbers, nonnegative, square

# The spread of this many independent runs gives their standard error to about a tenth.
_RUNS = 64


def stochastic_growth_rate(
    matrices: Numbers,
    probabilities: Numbers | None = None,
    *,
    key: jax.Array | None = None,
    steps: int | None = None,
) -> StochasticGrowth:
    """log λs, the long-run rise in log numbers in a step, with its standard error, by simulation.

    It has derivatives in the matrices, which give the stochastic sensitivities.

    Args:
        matrices: One for each kind of year: a list, or the shape (..., kinds, n, n).
        probabilities: The chance of each kind; by default all are equally likely. For years that
            depend on the last, a matrix whose entry (i, j) is the chance that kind i follows j.
        key: A JAX random key.
        steps: The length of each of 64 runs, after a fifth as many to forget the start. By default
            10,000, and down to 250 for large matrices. Four times as many halve the error.
    """
    stack, key = square(matrices, "matrices"), typed_key(key, "stochastic_growth_rate")
    if stack.ndim < 3:
        raise ModelError("matrices must be a list of matrices. For a single one, use growth_rate.")
    batch, own = stack.shape[:-3], stack.shape[-3:]
    if steps is None:
        steps = int(np.clip(2e7 // own[-1] ** 2, 250, 10_000))
    follows = _markov_matrix(probabilities, own[0]).astype(stack.dtype)
    found = _simulated(stack.reshape(-1, *own), follows, key, checked_count("steps", steps, 10))
    return StochasticGrowth(*(each.reshape(batch) for each in found))


def _markov_matrix(probabilities: Numbers | None, kinds: int) -> np.ndarray:
    if is_traced(probabilities):
        raise ModelError("probabilities must be plain numbers: random draws have no derivative.")
    given = np.full(kinds, 1 / kinds) if probabilities is None else probabilities
    chances = np.asarray(nonnegative(given, "probabilities"), float)
    # Published probabilities are rounded.
    if chances.shape not in ((kinds,), (kinds, kinds)) or np.any(abs(chances.sum(0) - 1) > 0.02):
        raise ModelError(
            f"probabilities must be {kinds} chances that sum to 1, one for each matrix, or a "
            f"{kinds} x {kinds} matrix whose columns do."
        )
    return np.broadcast_to((chances / chances.sum(0)).reshape(kinds, -1), (kinds, kinds))


@functools.partial(jax.jit, static_argnums=3)
def _simulated(stacks: jax.Array, follows: Matrix, key: jax.Array, steps: int) -> tuple:
    """For each set of matrices, the rate, its error and the steps counted. All share the years."""
    usual, burn_in = perron(follows)[1], steps // 5

    def draw(kinds: jax.Array, key: jax.Array) -> tuple[jax.Array, tuple]:
        drawn = jax.random.categorical(key, jnp.log(follows.T[kinds]))
        return drawn, (kinds, drawn)

    keys = jax.random.split(key, burn_in + steps + 1)
    first = jax.random.categorical(keys[0], jnp.log(usual), shape=(_RUNS,))
    years = jax.lax.scan(draw, first, keys[1:])[1]

    def one(stack: jax.Array) -> tuple:
        mean = jax.lax.stop_gradient(jnp.tensordot(usual, stack, 1))
        stable, values = jax.lax.map(perron, jnp.stack([mean, mean.T]))[1]
        # Any positive weights give the same rate, and reproductive values the steadiest steps.
        weights = values + 1e-3 * values.mean()
        start, gains = stable + 1e-3 * stable.mean(), product(weights, stack)

        def step(numbers: Vector, year: tuple) -> tuple[Vector, jax.Array]:
            last, kind = year
            factors = product(gains, numbers)
            # This has the mean 0 whatever came before, and takes most of the noise with it.
            luck = ratio(factors[kind], expected := product(factors, follows[:, last])) - 1
            growth = jnp.log(factors[kind]) - jnp.where(expected > 0, luck, 0)
            return ratio(product(stack[kind], numbers), factors[kind]), growth

        run = lambda years: jax.lax.scan(
            jax.checkpoint(step), start / product(weights, start), years
        )
        rates = jax.vmap(run, 1)(years)[1][:, burn_in:].mean(1)
        error = jnp.nan_to_num(jax.lax.stop_gradient(rates).std(ddof=1)) / _RUNS**0.5
        return rates.mean(), error, _RUNS * steps

    return jax.vmap(one)(stacks)
