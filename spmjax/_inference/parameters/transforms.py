"""How each kind of unknown is written as unconstrained coordinates `u`.

The methods take NumPy or JAX arrays, and answer in kind.
"""

from __future__ import annotations

import numpy as np

from spmjax._inference.parameters.spline import Spline, difference_penalty
from spmjax._numerics.arrays import Array, namespace, pytree, static


class Transform:
    """A map from a vector of coordinates to a value. For numbers it is increasing."""

    shape: tuple[int, ...]
    scale: Array | float

    def value(self, u: Array) -> Array | Spline:
        raise NotImplementedError

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The map's derivative, for numbers."""
        return np.multiply(self.scale, np.exp(self.log_slope(u)))

    def log_slope(self, u: Array) -> Array:
        """The logarithm of the map's derivative over `scale`."""
        return 0 * u

    def convexity(self, u: np.ndarray) -> np.ndarray:
        """The map's second derivative over its first."""
        return np.zeros_like(u)

    def step_scale(self, u: np.ndarray) -> np.ndarray:
        """The change in each coordinate that makes a large change in the value."""
        return np.ones_like(u)


@pytree
class Linear(Transform):
    """In units of `scale`. The weights of a `network` mean nothing one by one."""

    scale: Array
    shape: tuple[int, ...] = static()
    network: bool = static(default=False)

    def value(self, u: Array) -> Array:
        return (self.scale * u).reshape(self.shape)

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        return value.ravel() / self.scale

    def step_scale(self, u: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(u), 1)


@pytree
class Logarithmic(Transform):
    """Above a bound if `side` is 1, and below it if -1."""

    bound: float
    side: int = static()
    shape: tuple[int, ...] = static()
    scale: float = static(default=1.0)

    def value(self, u: Array) -> Array:
        return (self.bound + self.side * namespace(u).exp(self.side * u)).reshape(self.shape)

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        return self.side * np.log(self.side * (value.ravel() - self.bound))

    def log_slope(self, u: Array) -> Array:
        return self.side * u

    def convexity(self, u: np.ndarray) -> np.ndarray:
        return np.full_like(u, self.side)


@pytree
class Logistic(Transform):
    """Between `lower` and `lower + scale`."""

    lower: float
    scale: float
    shape: tuple[int, ...] = static()

    def value(self, u: Array) -> Array:
        xp = namespace(u)
        return (self.lower + self.scale * xp.exp(-xp.logaddexp(0, -u))).reshape(self.shape)

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        return np.log((value - self.lower) / (self.lower + self.scale - value)).ravel()

    def log_slope(self, u: Array) -> Array:
        xp = namespace(u)
        return -xp.logaddexp(0, u) - xp.logaddexp(0, -u)

    def convexity(self, u: np.ndarray) -> np.ndarray:
        return -np.tanh(u / 2)


# Those whose value is a number, or an array of them, for each coordinate.
Elementwise = Linear | Logarithmic | Logistic


@pytree
class SplineTransform(Transform):
    """A spline's coefficients, in units of `scale`.

    With a `direction` of 1 or -1 it is monotone: the middle coordinate is the middle coefficient,
    and the others are the logarithms of the steps between neighbours.
    """

    span: Array
    scale: float
    positive: bool = static()
    direction: int = static()
    shape: tuple[int, ...] = static()

    @property
    def middle(self) -> int:
        return self.shape[0] // 2

    def value(self, u: Array) -> Spline:
        if self.direction:
            xp, middle = namespace(u), self.middle
            steps = self.direction * xp.exp(xp.concatenate([u[:middle], u[middle + 1 :]]))
            heights = xp.cumsum(xp.pad(steps, (1, 0)))
            u = u[middle] + heights - heights[middle]
        return Spline(self.scale * u, self.span, self.positive)

    def roughness(self) -> np.ndarray:
        """The matrix of a quadratic penalty on the coordinates that is zero for straight lines."""
        if not self.direction:
            return difference_penalty(self.shape[0], 2)
        steps = np.delete(np.eye(self.shape[0]), self.middle, axis=0)
        return steps.T @ difference_penalty(len(steps), 1) @ steps
