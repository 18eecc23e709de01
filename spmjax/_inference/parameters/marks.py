"""What users put in `params` to say that something is to be estimated."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TypeGuard

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.parameters.transforms import (
    Elementwise,
    Linear,
    Logarithmic,
    Logistic,
    SplineTransform,
    Transform,
)

Prior = Callable[[jax.Array], jax.typing.ArrayLike]
_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}


class Mark:
    """Something to estimate."""

    start: PyTree
    prior: Prior | None

    def __post_init__(self) -> None:
        self._check_prior()
        self._transformed()

    def _check_prior(self) -> None:
        if not (self.prior is None or callable(self.prior)):
            raise ModelError(
                "prior must be a log-density, such as "
                "lambda value: jax.scipy.stats.norm.logpdf(value, 1.0, 0.5)."
            )

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        """Its transform, and the coordinates of its start."""
        raise NotImplementedError

    def _between(self, lower: float, upper: float) -> tuple[Transform, np.ndarray]:
        try:
            start = np.asarray(self.start, float)
        except (TypeError, ValueError):
            start = np.asarray(np.nan)
        if not start.size or not np.all((lower < start) & (start < upper)):
            raise ModelError(
                f"{type(self).__name__} needs a start strictly between {lower:g} and {upper:g}, "
                f"not {self.start!r}. Give a rough guess of the value."
            )
        transform: Elementwise = Linear(np.where(start == 0, 1, np.abs(start)).ravel(), start.shape)
        if np.isfinite(lower) and np.isfinite(upper):
            transform = Logistic(lower, upper - lower, start.shape)
        elif np.isfinite(lower) or np.isfinite(upper):
            bound, side = (lower, 1) if np.isfinite(lower) else (upper, -1)
            transform = Logarithmic(bound, side, start.shape)
        return transform, transform.coordinates(start)


@dataclass(frozen=True, eq=False)
class Positive(Mark):
    """A positive parameter to estimate.

    Args:
        start: A rough guess: a number, or an array for an array of parameters.
        prior: The log-density of a prior, as a JAX function of the value.
    """

    start: ArrayLike
    _: KW_ONLY
    prior: Prior | None = None

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        return self._between(0.0, np.inf)


@dataclass(frozen=True, eq=False)
class Bounded(Mark):
    """A parameter to estimate between two bounds.

    Args:
        start: A rough guess between them: a number or an array.
        lo: The lower bound, which may be infinite.
        hi: The upper bound, which may be infinite.
        prior: The log-density of a prior, as a JAX function of the value.
    """

    start: ArrayLike
    lo: float
    hi: float
    _: KW_ONLY
    prior: Prior | None = None

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        if np.ndim(self.lo) or np.ndim(self.hi) or not self.lo < self.hi:
            raise ModelError(
                f"Bounded(start, lo, hi) needs two numbers with lo below hi, but the bounds "
                f"{self.lo} and {self.hi} are reversed or not numbers."
            )
        return self._between(float(self.lo), float(self.hi))


@dataclass(frozen=True, eq=False)
class Free(Mark):
    """A parameter of either sign to estimate, or all the weights of a network.

    Args:
        start: A rough guess: a number or an array. Its size, or 1 if it is 0, is taken as the
            parameter's scale. It may also be any pytree of arrays, such as a dict of weights or
            an equinox module, whose floating-point leaves are then all estimated.
        prior: The log-density of a prior, as a JAX function of the value.
    """

    start: PyTree
    _: KW_ONLY
    prior: Prior | None = None

    def __post_init__(self) -> None:
        if not self._is_tree():
            super().__post_init__()
            return
        self._check_prior()
        weights = [leaf for leaf in jax.tree.leaves(self.start) if is_weight(leaf)]
        if not weights or not all(np.isfinite(leaf).all() for leaf in weights):
            raise ModelError(
                "Free needs a start with floating-point numbers in it, all of them finite, not "
                f"{self.start!r}."
            )

    def _is_tree(self) -> bool:
        if isinstance(self.start, list | tuple) and not hasattr(self.start, "_fields"):
            try:
                np.asarray(self.start, float)
            except (TypeError, ValueError):
                return True
            return False
        return isinstance(self.start, Mapping) or not jax.tree_util.all_leaves([self.start])

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        return self._between(-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Scaled(Mark):
    """Numbers of either sign with one given scale: a leaf of a `Free` tree, or a random effect."""

    start: ArrayLike
    scale: float
    network: bool = False
    prior: Prior | None = None

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        start = np.asarray(self.start, float)
        transform = Linear(np.array(self.scale, float), start.shape, self.network)
        return transform, start.ravel() / self.scale


def is_weight(leaf: object) -> TypeGuard[np.ndarray | jax.Array | float]:
    """Whether a leaf of a `Free` tree is estimated."""
    if isinstance(leaf, np.ndarray | jax.Array):
        return bool(jax.dtypes.issubdtype(leaf.dtype, np.floating) and leaf.size)
    return isinstance(leaf, float | np.floating)


@dataclass(frozen=True, eq=False)
class Random(Mark):
    """A parameter that differs between experiments, with a normal distribution.

    If `params["mu"]` is one, the fit's "mu" is its mean, "mu_sd" its standard deviation, and
    "warm.mu" its value in the experiment called "warm".

    Args:
        mean: A number, or a mark to estimate it. Every experiment's value keeps to its bounds.
        sd: The standard deviation: a positive number, or a mark such as `Positive(0.1)`.
    """

    mean: float | Positive | Bounded | Free
    sd: float | Positive | Bounded

    def __post_init__(self) -> None:
        for name, part in ("mean", self.mean), ("sd", self.sd):
            value = part.start if isinstance(part, Positive | Bounded | Free) else part
            array = np.asarray(value if jax.tree_util.all_leaves([value]) else None)
            if array.ndim or array.dtype.kind not in "fiu" or not np.isfinite(array):
                raise ModelError(
                    f"Random's {name} must be one number, or a mark of one number, not {part!r}."
                )
        if isinstance(self.sd, Mark):
            positive = isinstance(self.sd, Positive) or getattr(self.sd, "lo", -1) >= 0
        else:
            positive = self.sd > 0
        if not positive:
            raise ModelError("Random's sd must be positive. To estimate it, pass Positive(start).")


@dataclass(frozen=True, eq=False)
class Smooth(Mark):
    """An unknown function to estimate, as a penalised cubic spline.

    A rate calls it: `lambda x, c: c.p["division"](x)`. Outside `span` it is constant.

    Args:
        start: A rough guess: a number, one for each knot, or a function of an array.
        span: The range of its argument, which may be a state, the time or anything else.
        knots: How many, evenly spaced. The penalty decides the smoothness, so err on the high side.
        positive: Whether the function is. The spline is then that of its logarithm.
        monotone: None, "increasing" or "decreasing".
        smoothing: The weight of the penalty on departures from a straight line; by default the
            one that maximises the marginal likelihood.
        prior: A further log-density, as a JAX function of the function.
    """

    start: ArrayLike | Callable[[np.ndarray], ArrayLike]
    span: tuple[float, float]
    _: KW_ONLY
    knots: int = 8
    positive: bool = True
    monotone: str | None = None
    smoothing: float | None = None
    prior: Prior | None = None

    def _transformed(self) -> tuple[Transform, np.ndarray]:
        span = np.asarray(self.span, float)
        if span.shape != (2,) or not -np.inf < span[0] < span[1] < np.inf:
            raise ModelError(f"Smooth needs a finite span (lower, upper), not {self.span!r}.")
        checked_count("knots", self.knots, 2)
        if self.monotone not in _DIRECTIONS:
            raise ModelError(unknown_name("monotone", self.monotone, ["increasing", "decreasing"]))
        if not (self.smoothing is None or self.smoothing >= 0):
            raise ModelError("smoothing cannot be negative. Leave it out to have it chosen.")
        knots = np.linspace(span[0], span[1], self.knots)
        values = np.zeros(self.knots) + np.asarray(
            self.start(knots) if callable(self.start) else self.start, float
        )
        if not np.all(np.isfinite(values) & ((values > 0) | (not self.positive))):
            raise ModelError(
                "Smooth needs a start that is finite and positive over its whole span. For a "
                "function of either sign, pass positive=False."
            )
        scale = 1.0 if self.positive else float(np.abs(values).max()) or 1.0
        u = np.log(values) if self.positive else values / scale
        u, direction = np.pad(u, 1, "reflect", reflect_type="odd"), _DIRECTIONS[self.monotone]
        curve = SplineTransform(span, scale, self.positive, direction, u.shape)
        if direction:
            # The coordinates are the logarithms of the steps, so the spline cannot start flat.
            steps = np.log(np.maximum(direction * np.diff(u), 0.1))
            u = np.insert(steps, curve.middle, u[curve.middle])
        return curve, u
