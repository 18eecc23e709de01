"""How far two runs are apart, in the quantities that `rtol` speaks of."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from spmjax._language.system import Values
from spmjax._results.distribution import Distribution
from spmjax._results.solution import Solution
from spmjax._solving.trials import COMPARED_TIMES, Member, Trial
from spmjax._tracing import compiled

Floats = NDArray[np.float64]

# A value that is below this share of its greatest is measured against that share instead.
FLOOR = 1e-2
# The same for a total that has dwindled, where a shorter step alone makes it right.
DWINDLED = 1e-6
_EDGES = 48
_TAIL = 1e-3


class Difference(NamedTuple):
    """A relative difference or error, and the quantity in which it is greatest."""

    size: float
    quantity: str = ""

    def scaled(self, factor: float) -> Difference:
        return Difference(self.size * factor, self.quantity)


def difference(coarse: Trial, fine: Trial) -> Difference:
    """Over the totals, integrals, environment, mean states and cumulative distributions."""
    pairs = _comparable(coarse, fine)
    if not pairs:
        return Difference(math.inf)
    shapes = (each for a, b in pairs for each in _between_distributions(a, b))
    return max([series_difference(coarse, fine), *shapes])


def series_difference(coarse: Trial, fine: Trial, total_floor: float = FLOOR) -> Difference:
    """Over the totals, integrals and environment."""
    pairs = _comparable(coarse, fine)
    found = (each for a, b in pairs for each in _between_series(a, b, total_floor))
    return max(found, default=Difference(0.0 if pairs else math.inf))


def _comparable(coarse: Trial, fine: Trial) -> list[tuple[Member, Member]]:
    """The members that both runs solved; none if only one of the runs solved some."""
    pairs = list(zip(coarse.members, fine.members, strict=True))
    if any(bool(a.series.ok) != bool(b.series.ok) for a, b in pairs):
        return []
    return [(a, b) for a, b in pairs if b.series.ok]


def named_series(solution: Solution) -> dict[str, Floats]:
    """Each quantity with a row for each time, under the name that messages use."""
    found = _named(solution._totals, solution.integrals, solution.env, solution._removed)
    return {name: values.reshape(len(values), -1) for name, values in found.items()}


def _named(*groups: Values) -> dict[str, Floats]:
    kinds = "the total of", "the integral", "the environment variable", "the number removed by"
    return {
        f"{kind} {name!r}": np.asarray(values, float)
        for kind, group in zip(kinds, groups, strict=False)
        for name, values in group.items()
    }


def _between_series(coarse: Member, fine: Member, total_floor: float) -> Iterator[Difference]:
    before, (env, integrals) = named_series(coarse.series), fine.magnitudes
    lost = {name: values[-1] for name, values in fine.series.lost.items()}
    magnitudes = _named(lost, integrals, env)
    for name, values in named_series(fine.series).items():
        sizes, change = np.abs(values), np.abs(values - before[name])
        greatest = sizes.max(0)
        # What changes sign has no relative error near its zeros.
        swings = np.minimum(-values.min(0), values.max(0)) > FLOOR * greatest
        scale = np.maximum(sizes, np.where(swings, 1, FLOOR) * greatest)
        if name.startswith("the total"):
            past_peak = np.arange(len(sizes))[:, None] > sizes.argmax(0)
            scale = np.where(past_peak, np.maximum(sizes, total_floor * greatest), scale)
        # What is zero at every requested time holds nothing but error.
        magnitude = np.ravel(magnitudes.get(name, 0))
        rounding = 100 * np.finfo(fine.series.failed_at.dtype).eps * magnitude
        is_zero = greatest <= 3 * change.max(0) + rounding
        scale = np.maximum(scale, is_zero * max(total_floor, FLOOR / 10) * magnitude)
        yield Difference(_largest_ratio(np.where(greatest < rounding, 0, change), scale), name)


def _between_distributions(coarse: Member, fine: Member) -> Iterator[Difference]:
    for name, population in fine.series.model.populations.items():
        pair = coarse.distributions[name], fine.distributions[name]
        for axis, label in enumerate(population.axes):
            margins = [list(margins_of(each, axis)) for each in pair]
            totals = np.array([[numbers.sum() for _, numbers in each] for each in margins])
            # Where hardly anybody is left, the shape matters as little as the total does.
            weights = np.minimum(_ratio(totals[1], FLOOR * np.abs(totals[1]).max()), 1)
            means = _ratio(np.array([[x @ n for x, n in each] for each in margins]), totals)
            spans = np.array([_span(*each) for each in margins[1]])
            scale = np.maximum(np.abs(means[1]), (spans[:, 1] - spans[:, 0]) / 4)
            scale = np.maximum(scale, FLOOR * np.max(scale * weights))
            change = _largest_ratio(weights * (means[0] - means[1]), scale)
            yield Difference(change, f"the mean {label} of {name!r}")

            edges = np.array([_edges(*span) for span in spans])
            below = [
                _ratio(_numbers_below(each, axis, len(population.axes), edges), total[:, None])
                for each, total in zip(pair, totals, strict=True)
            ]
            gaps = np.abs(below[0] - below[1]) * weights[:, None]
            # A cohort of one exact size is on either side of a single edge by chance.
            change = float(np.minimum(gaps[:, 1:], gaps[:, :-1]).max())
            yield Difference(change, f"the distribution of {label} in {name!r}")


def margins_of(stack: Distribution, axis: int) -> Iterator[tuple[Floats, Floats]]:
    """At each time, a population as increasing points of one axis and the numbers there."""
    for k in range(len(jax.tree.leaves(stack)[0])):
        points, numbers = jax.tree.map(lambda leaf, k=k: leaf[k], stack).sample()
        x, numbers = np.asarray(points[axis], float), np.asarray(numbers, float)
        x = x.reshape((1,) * (numbers.ndim - x.ndim) + x.shape)
        numbers = numbers.sum(tuple(np.flatnonzero(np.array(x.shape) == 1)), keepdims=True)
        x, numbers = (each.ravel() for each in np.broadcast_arrays(x, numbers))
        order = np.argsort(x)
        yield x[order], numbers[order]


def _span(x: Floats, numbers: Floats) -> tuple[float, float]:
    """The stretch that holds all but the tails."""
    below = np.cumsum(np.abs(numbers))
    low, high = np.searchsorted(below, below[-1] * np.array([_TAIL, 1 - _TAIL]))
    return x[low], x[high]


def _edges(low: float, high: float) -> Floats:
    # Slightly uneven, so that they do not all fall on the edges of a grid.
    steps = np.linspace(0, 1, _EDGES) ** 1.01
    if low > 0 and high > 100 * low:
        return low * (high / low) ** steps
    margin = max(0.1 * max(abs(low), abs(high)) - (high - low), 0) / 2
    width = high - low + 2 * margin or 1.0
    return low - margin + width * steps


def _numbers_below(stack: Distribution, axis: int, axes: int, edges: Floats) -> Floats:
    # Always as many times, so that it compiles once for a scheme.
    index = np.minimum(np.arange(COMPARED_TIMES), len(edges) - 1)
    bins = np.pad(edges[index], [(0, 0), (1, 0)], constant_values=-np.inf)
    stack = jax.tree.map(lambda leaf: leaf[index], stack)
    bins = bins.astype(jax.tree.leaves(stack)[0].dtype)
    return np.cumsum(np.asarray(_counts(axis, axes, stack, bins), float), 1)[: len(edges)]


@functools.partial(compiled, static=(0, 1), brief=True)
def _counts(axis: int, axes: int, stack: Distribution, bins: jax.Array) -> jax.Array:
    count = lambda each, edges: each.counts([edges if k == axis else None for k in range(axes)])
    return jax.vmap(count)(stack, bins)


def _ratio(numerator: Floats, denominator: Floats | float) -> Floats:
    return np.where(denominator != 0, numerator / np.where(denominator != 0, denominator, 1), 0)


def _largest_ratio(change: Floats, scale: Floats) -> float:
    return float(np.max(np.abs(_ratio(change, scale)), initial=0))
