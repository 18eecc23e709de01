"""A cohort is two weighted individuals: the Gauss rule of a stretch of the population.

Two points keep the number and three moments, so integrals of smooth weights are of fourth order.
Where a cohort must be cut, it is read as a linear density of a coordinate u that runs from -1 to 1
through it, called its label. A cohort is sharp if all of its members have one state.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._numerics.arrays import clipped, larger, rounding
from spmjax._numerics.division import quotient
from spmjax._numerics.selection import where

# The skewness of the density (1 + tilt * u) / 2 on (-1, 1), per unit of a small tilt.
_SKEW_PER_TILT = -0.4 * 3**0.5
# Neighbouring cohorts do not meet exactly. Blurring their ends over this much of the label keeps
# derivatives right when a break or a bin edge falls between two of them.
_BLUR = 0.1

PerCohort = Float[jax.Array, " cohorts"]
Pairs = Float[jax.Array, "2 cohorts"]


class Cohorts(NamedTuple):
    """Cohorts from oldest to youngest, along the last axis.

    Attributes:
        x: For each axis, the states of the two individuals.
        numbers: How many each of them stands for.
        duration: How long the cohort took to be born; 0 for those present at the start.
        age: The time since its last member was born.
        edge: The relative jump in density that a pulse has left between this cohort and the next.
            None in a model without pulses.
        residues: What rounding has so far left out of `x` and `numbers`; None in float64.
    """

    x: tuple[Pairs, ...]
    numbers: Pairs
    duration: PerCohort
    age: PerCohort
    edge: PerCohort | None = None
    residues: tuple[tuple[Pairs, ...], Pairs] | None = None

    @property
    def sizes(self) -> PerCohort:
        return operator.add(*jnp.unstack(self.numbers))


def is_sharp(cohorts: Cohorts) -> jax.Array:
    """Whether all members of each cohort have one state."""
    return functools.reduce(operator.and_, (abs(x[1] - x[0]) <= rounding(x[0]) for x in cohorts.x))


def is_sizeable(value: jax.Array) -> jax.Array:
    """Whether `value` is far enough from underflow to divide by."""
    info = jnp.finfo(value.dtype)
    return jnp.abs(value) > info.tiny / info.eps


def gauss_pair(
    x: Sequence[Float[jax.Array, "points cohorts"]],
    numbers: Float[jax.Array, "points cohorts"],
    fallback: ArrayLike = 1,
) -> tuple[tuple[Pairs, ...], Pairs]:
    """Two points that stand for the points along the first axis, which lie in order on a curve.

    They keep the number and the first three moments along that curve. `fallback` weighs the
    points where there is nobody, which still matters to derivatives.
    """
    add = functools.partial(jnp.sum, axis=0)
    info, size = jnp.finfo(numbers.dtype), add(numbers)
    shares = where(is_sizeable(size), numbers, fallback)
    shares = quotient(shares, add(shares))

    def standardised(offsets: jax.Array, scale: ArrayLike) -> jax.Array:
        scale = jax.lax.stop_gradient(jnp.asarray(scale, offsets.dtype))
        offsets = offsets / where(is_sizeable(scale), scale, 1)
        floor = (16 * info.eps) ** 2  # A spread of a few rounding errors counts as none.
        return offsets * jax.lax.rsqrt(jnp.abs(add(shares * offsets**2)) + floor)

    means = [add(shares * each) for each in x]
    offsets = [each - mean for each, mean in zip(x, means, strict=True)]
    labels = [
        standardised(offset, abs(each[0]) + abs(each[-1])) * where(each[-1] < each[0], -1, 1)
        for each, offset in zip(x, offsets, strict=True)
    ]
    # With several axes the curve is taken to run along the sum of the standardised states.
    label = labels[0] if len(x) == 1 else standardised(sum(labels[1:], labels[0]), 1.0)
    upper = upper_node(add(shares * label**3))
    nodes = jnp.stack([-1 / upper, upper])
    points = tuple(m + add(shares * label * d) * nodes for m, d in zip(means, offsets, strict=True))
    return points, size / (1 + nodes**2)


def upper_node(skew: jax.Array) -> jax.Array:
    """The upper node u of the two-point Gauss rule for mean 0, variance 1 and a given skewness.

    The nodes solve u² - skew u - 1 = 0, so the other is -1/u. Each has the weight 1 / (1 + u²).
    """
    half = skew / 2
    far = where(half < 0, -half, half) + jnp.sqrt(1 + half**2)
    return where(half < 0, 1 / far, far)


class LinearDensity:
    """Each cohort as a linear density of a label u in (-1, 1), with the same moments.

    Attributes:
        tilt: The density is proportional to 1 + tilt * u. It follows from the pair's skewness.
    """

    def __init__(self, numbers: Pairs) -> None:
        first, second = jnp.unstack(numbers)
        self.sizes = first + second
        present = is_sizeable(self.sizes)
        self._share = quotient(where(present, second, 1), where(present, self.sizes, 2))
        variance = larger(self._share * (1 - self._share), 1e-12)
        skew = (1 - 2 * self._share) * jax.lax.rsqrt(variance)
        self.tilt = clipped(skew * (1 / _SKEW_PER_TILT), -1, 1)
        self._reach = jnp.sqrt(variance / (1 / 3 - self.tilt**2 * (1 / 9)))

    def line(self, values: Pairs) -> tuple[PerCohort, PerCohort]:
        """A quantity known at the two individuals, as `middle + slope * u`."""
        first, second = jnp.unstack(values)
        gap = second - first
        slope = gap * self._reach
        return first + self._share * gap - slope * self.tilt * (1 / 3), slope

    def between(self, low: jax.Array, high: jax.Array) -> jax.Array:
        """The number with labels from `low` to `high`."""
        return self.sizes * (high - low) / 2 * (1 + self.tilt * (low + high) / 2)


def label_at(middle: jax.Array, slope: jax.Array, level: ArrayLike = 0) -> jax.Array:
    """The label, within (-1, 1), at which `middle + slope * u` reaches `level`."""
    gap = level - middle
    inside = jnp.abs(gap) < (1 + _BLUR) * jnp.abs(slope)
    label = quotient(where(inside, gap, 0), where(inside, slope, 1))
    blurred = larger(0, jnp.abs(label) - (1 - _BLUR)) ** 2 * (1 / (4 * _BLUR))
    blurred = label - where(label < 0, -blurred, blurred)
    # The value is the exact label and the derivative the blurred one's. A tiny share of the blur
    # stays in the value, so that a cohort with a derivative also counts as cut.
    exact, margin = clipped(label, -1, 1), jnp.finfo(label.dtype).eps ** 0.4
    label = blurred + jax.lax.stop_gradient((1 - margin) * (exact - blurred))
    return where(inside, label, where((gap > 0) == (slope >= 0), label.dtype.type(1), -1))
