"""Those born at one place during a step, who become the escalator boxcar train's boundary cohort.

Each stage's births are one weighted individual. The paths of those born at the start and in the
middle of the step are followed through the remaining stages, and a quadrature over the time of
birth then gives the new cohort.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import Quadrature
from spmjax._numerics.arrays import Array, larger, smaller
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._numerics.selection import where
from spmjax._numerics.trees import tree_where
from spmjax._schemes.cohort.classes import pooled
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair
from spmjax._schemes.cohort.motion import Motion, Stage
from spmjax._schemes.cohort.transitions import net_arrivals

# Each stage yields three paths: the place of birth, and the slopes of whoever was born first and
# in the middle of the step. Every other path is a sum of those twelve, with the weights below.
_PLACE, _FIRST, _MIDDLE = np.eye(12).reshape(4, 3, 12).transpose(1, 0, 2)
_CURVATURE = (_FIRST[1] - _FIRST[0]) / 4

# By stage, where those two are when their slopes are read.
_FIRST_BORN = _PLACE[0] + np.array([0 * _FIRST[0], _FIRST[0] / 2, _FIRST[1] / 2, _FIRST[2]])
_MIDDLE_BORN = np.array([*_PLACE[:3], _PLACE[2] + _MIDDLE[2] / 2 + _CURVATURE])
# By stage, where those born at the stage before count towards integrals. The last is put ahead, to
# cancel the error of the Euler step in the second.
_COUNTED = np.array([_PLACE[0], _FIRST_BORN[1], _PLACE[1], _MIDDLE_BORN[3] + _CURVATURE])
# At the end of the step: those born at its start, in its middle and at its end.
_AT_END = np.array(
    [
        _PLACE[0] + (_FIRST[0] + 2 * _FIRST[1] + 2 * _FIRST[2] + _FIRST[3]) / 6,
        # The trapezoid rule over the second half, corrected by the first-born's second difference.
        (_PLACE[1] + _PLACE[2]) / 2
        + (_MIDDLE[1] + _MIDDLE[2] + 2 * _MIDDLE[3]) / 8
        - (_FIRST[0] - _FIRST[1] - _FIRST[2] + _FIRST[3]) / 24,
        _PLACE[3],
    ]
)
# By stage, the paths that it reads: those two, who counts, and the place of the latest births.
_READ = np.stack([_FIRST_BORN, _MIDDLE_BORN, _COUNTED, _PLACE[[0, 0, 1, 2]]], 1)
# By stage and by each of its three paths, the weights in all of these sums.
_SUMS = np.concatenate([*_READ, _AT_END]).T.reshape(4, 3, -1, 1)
# In a chain of transitions a far class may fall below 0, by at most this share of all classes.
_UNDERSHOOT = 1e-2

# Three-point rules over the time of birth, padded to the four points that merging works on.
_NODES, _WEIGHTS = gauss_legendre(3)
_WEIGHTS, _SIMPSON = np.append(_WEIGHTS, 0), np.array([1, 4, 1, 0]) / 6
_AT_SIMPSON = np.eye(3)[[0, 1, 2, 2]]
_AT_GAUSS = _AT_SIMPSON @ np.vander(_NODES) @ np.linalg.inv(np.vander([0, 1 / 2, 1]))


class Newborn(NamedTuple):
    """What the stages so far have recorded.

    Attributes:
        paths: The sums of `_SUMS`. Each is a state on every axis, a hazard, and a number. That
            starts as the births in a whole step at the rate of the moment, and only transitions
            change it.
    """

    paths: Float[jax.Array, "sums axes+2"]

    @classmethod
    def none(cls, axes: int, dtype: np.dtype) -> Newborn:
        return cls(jnp.zeros((_SUMS.shape[2], axes + 2), dtype))

    def quadrature(self, stage: Stage, motion: Motion) -> Quadrature:
        """Those born before a stage, as one weighted individual."""
        first, _, (*x, hazard, births), last = _read_at(stage, self.paths)
        # Before the first stage there is nobody, and so no place; any within the bounds serves.
        pairs = zip(x, motion.start.x, strict=True)
        x = [where(stage.number > 0, a, b[0, -1]) for a, b in pairs]
        span = smaller(first[0], last[0]), larger(first[0], last[0])
        alive = stage.time * births * jnp.exp(-hazard)
        return Quadrature(motion.boundaries.inside(tuple(x)), alive, span)

    def after(
        self, stage: Stage, motion: Motion, c: Context, rate: jax.Array, place: Coordinates
    ) -> Newborn:
        """The record after a stage at which `rate` individuals are born at `place`."""
        weights = jnp.asarray(_SUMS, self.paths.dtype)[stage.number]
        paths = self.paths + weights[0] * jnp.array([[*place, 0, motion.dt * rate]], weights.dtype)
        *x, hazard, numbers = _read_at(stage, paths)[:2].T
        moves, gains = motion.slopes(tuple(x), c), jnp.zeros_like(numbers)
        if motion.boundaries.mixed:
            sample = motion.boundaries.off_breaks(tuple(x)), numbers * jnp.exp(-hazard)
            gains = motion.dt * net_arrivals(motion.boundaries, sample, hazard, c)
        slopes = jnp.stack([jnp.broadcast_to(slope, (2,)) for slope in (*moves, gains)], 1)
        return Newborn(paths + weights[1] * slopes[:1] + weights[2] * slopes[1:])

    def points(self, motion: Motion) -> Cohorts:
        """All of them at the end of the step, by quadrature over the time of birth."""
        ends, births = self.paths[-3:, :-1], self.paths[-3:, -1:]
        infants, dt = motion.infants, motion.dt
        if mixed := motion.boundaries.mixed:
            is_slight = -births < _UNDERSHOOT * pooled(births, mixed)
            births = where((births < 0) & is_slight, 0, births)
        hazards = ends[:, -1:] if infants is None else where(infants.applies, 0, ends[:, -1:])
        alive = births * jnp.exp(-hazards)
        # Gauss's nodes give the cohort its true skew. Simpson's stay positive in a sudden pulse.
        gauss = _mixed(_AT_GAUSS, alive)
        smooth = (gauss[0] >= 0) & (gauss[2] >= 0)
        at, weights = tree_where(smooth, (_AT_GAUSS, _WEIGHTS), (_AT_SIMPSON, _SIMPSON))
        x, numbers = _mixed(at, ends[:, :-1]), _mixed(weights[:, None] * at, alive)[:, 0]
        born = Cohorts(tuple(x.T), numbers, dt, jnp.zeros_like(dt))
        if infants is None:
            return born
        # The two individuals are chosen before any deaths. Each then lives its whole life exactly,
        # so the rule sums survival to a later time, which is smooth in the time of birth.
        ages = jnp.asarray(at[:, 0] + at[:, 1] / 2, dt.dtype)
        nodes, numbers = gauss_pair([*born.x, ages], numbers)
        pair, ages = nodes[:-1], nodes[-1]
        numbers *= jnp.exp(-infants.since_birth(tuple(ends[2, :-1]), pair, ages))
        padded = tuple(jnp.pad(each, (0, 2), "edge") for each in pair), jnp.pad(numbers, (0, 2))
        return tree_where(infants.applies, born._replace(x=padded[0], numbers=padded[1]), born)


def _read_at(stage: Stage, paths: jax.Array) -> Float[jax.Array, "4 axes+2"]:
    return jax.lax.dynamic_slice_in_dim(paths, 4 * stage.number, 4)


def _mixed(weights: Array, rows: jax.Array) -> jax.Array:
    """`weights @ rows`, which at this size is quicker fused than as a matrix product."""
    weights = weights.astype(rows.dtype)
    first, *others = (row * weights[..., k, None] for k, row in enumerate(jnp.unstack(rows)))
    return sum(others, first)
