"""How far runs are apart, in the quantities that `rtol` speaks of."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spmjax._language.model import Model
from spmjax._numerics.arrays import ratio
from spmjax._results.distribution import Distribution

Series = Float[Array, "times quantities"]

# A value that is below this share of its greatest is measured against that share instead.
FLOOR = 1e-2
# The most times at which distributions are compared.
COMPARED_TIMES = 12


def series_scales(
    values: Series,
    changes: Series,
    sizes: Float[Array, " quantities"],
    is_total: Bool[np.ndarray, " quantities"],
    dwindling: float = FLOOR,
) -> Series:
    """What the `changes` in `values` are relative to; infinite where they mean nothing.

    Args:
        values: Each quantity at each time.
        changes: How far they are from those of another run.
        sizes: The greatest gross size of each, also between those times.
        is_total: Which of them are totals.
        dwindling: The floor for a total that is past its peak.
    """
    absolute, eps = jnp.abs(values), jnp.finfo(values.dtype).eps
    greatest = absolute.max(0)
    # What changes sign has no relative error near its zeros.
    swings = jnp.minimum(-values.min(0), values.max(0)) > FLOOR * greatest
    past_peak = is_total & (jnp.arange(len(values))[:, None] > absolute.argmax(0))
    floor = jnp.where(past_peak, dwindling, jnp.where(swings, 1, FLOOR)) * greatest
    # What is zero at every requested time holds nothing but error.
    is_zero = greatest <= 3 * jnp.abs(changes).max(0) + 100 * eps * sizes
    floor = jnp.maximum(floor, is_zero * max(dwindling, FLOOR / 10) * sizes)
    return jnp.where(greatest > 100 * eps * sizes, jnp.maximum(absolute, floor), np.inf)


def shape_changes(
    model: Model, runs: list[dict[str, Distribution]]
) -> dict[str, Float[Array, " others"]]:
    """How far each later run is from the first, in means and in shares below any size."""
    found = {}
    for name, population in model.populations.items():
        for axis, label in enumerate(population.continuous):
            stacks = [each[name] for each in runs]
            means, shares = _along(stacks, axis, len(population.axes))
            found[f"the mean {label} of {name!r}"] = means
            found[f"the distribution of {label} in {name!r}"] = shares
    return found


def _along(
    stacks: list[Distribution], axis: int, axes: int
) -> tuple[Float[Array, " others"], Float[Array, " others"]]:
    """For one axis of one population, where `stacks` holds it by group, time and run."""

    def summary(each: Distribution, bins: Float[Array, " edges"]) -> Float[Array, " numbers"]:
        """The total, the mean, and the shares below the edges."""
        (x, numbers), counts = (
            each.sample(),
            each.counts([bins if k == axis else None for k in range(axes)]),
        )
        total = jnp.sum(numbers)
        below = jnp.sum(np.tri(len(counts), dtype=bool) * counts[None], 1)
        return jnp.concatenate(
            [total[None], ratio(jnp.append(jnp.sum(x[axis] * numbers), below), total)]
        )

    def at_one_time(*groups: Distribution) -> tuple[Array, ...]:
        low, high = _extent(jax.tree.map(lambda leaf: leaf[0], groups[0]), axis)
        bins = jnp.append(-np.inf, _edges(low, high))
        runs = jnp.concatenate([jax.vmap(summary, (0, None))(each, bins) for each in groups])
        changes = jnp.abs(runs[1:] - runs[0])
        # A cohort of one exact size is on either side of a single edge by chance.
        gaps = jnp.minimum(changes[:, 3:], changes[:, 2:-1]).max(1)
        scale = jnp.maximum(jnp.abs(runs[0, 1]), (high - low) / 4)
        return jnp.abs(runs[0, 0]), scale, changes[:, 1], gaps

    totals, scales, means, gaps = jax.vmap(at_one_time)(*stacks)
    # Where hardly anybody is present the shape matters little, unless the many descend from them.
    ancestors = (totals[0] > 0) & (totals > 0) & (np.arange(len(totals)) < totals.argmax())
    weights = jnp.where(ancestors, 1, jnp.minimum(ratio(totals, FLOOR * totals.max()), 1))
    weighed = lambda values: jnp.where(weights > 0, weights * values.T, 0).max(-1)
    scales = jnp.maximum(scales, FLOOR * weighed(scales))
    return weighed(ratio(means, scales[:, None])), weighed(gaps)


def _extent(distribution: Distribution, axis: int) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The stretch of an axis that holds all but the tails."""
    x, numbers = distribution.sample()
    counts = jnp.abs(numbers) >= 3e-3 * jnp.abs(numbers).max()
    return jnp.where(counts, x[axis], np.inf).min(), jnp.where(counts, x[axis], -np.inf).max()


def _edges(low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, " edges"]:
    # Slightly uneven, so that they do not all fall on the edges of a grid.
    steps = (np.linspace(0, 1, 48) ** 1.01).astype(low.dtype)
    margin = jnp.maximum(0.1 * jnp.maximum(jnp.abs(low), jnp.abs(high)) - (high - low), 0) / 2
    even = low - margin + (high - low + 2 * margin) * steps
    return jnp.where((low > 0) & (high > 100 * low), low * ratio(high, low) ** steps, even)


def outer_share(model: Model, distributions: dict[str, Distribution]) -> Float[Array, ""] | float:
    """The greatest share of a population's mass in the last cells before an unbounded side."""
    found = []
    for name, population in model.populations.items():
        x, numbers = distributions[name].sample()
        for axis, (lower, upper) in enumerate(population.continuous.values()):
            if np.isinf(upper - lower):
                mass = jnp.moveaxis(jnp.abs(numbers * x[axis]), axis, 0)
                few = max(len(mass) // 20, 1)
                ends = mass[:few].sum() * np.isinf(lower) + mass[-few:].sum() * np.isinf(upper)
                found.append(ratio(ends, mass.sum()))
    return jnp.max(jnp.stack(found)) if found else 0.0
