"""The formulas of the length-frequency recipe, for its model in JAX and its search in NumPy.

Each takes the parameters `p`, and `xp`, which is `numpy` or `jax.numpy`. A part of the model is
left out by leaving out its parameters. Times are in years.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm

Values = dict[str, Any]
Array = TypeVar("Array", np.ndarray, jax.Array)

# Gauss-Hermite nodes carry this share of the variance of log K. The rest blurs each node, so that
# together they make a smooth distribution.
_SHARE_IN_NODES = 0.75
_DEVIATES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NODES = list(zip(_DEVIATES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))


@dataclass(frozen=True)
class WeakPrior:
    """Normal in the logarithm if it has a median, and else around zero."""

    sd: float
    median: float | None = None

    def __call__(self, value: jax.Array) -> jax.Array:
        deviation = value if self.median is None else jnp.log(value / self.median)
        return -((deviation / self.sd) ** 2) / 2


def check_lengths(data: spm.Histograms, recipe: str) -> None:
    """Refuses what is not plain length frequencies."""
    if not isinstance(data, spm.Histograms):
        raise TypeError(
            f"{recipe} takes Histograms, not a {type(data).__name__}. Read a file or a table with "
            "read_histograms."
        )
    if data.joint:
        raise ValueError(f"{recipe} needs histograms of length alone.")
    for name in "selectivity", "key", "flow", "formula":
        if getattr(data, name) is not None:
            raise ValueError(f"{recipe} sets the {name} itself. To use your own, call fit.")
    occupied = np.flatnonzero(data.counts.sum(0))
    if len(occupied) < 5 or data.edges[occupied[0] + 1] <= 0:
        raise ValueError(f"{recipe} needs positive lengths, in at least five bins.")


def season(t: Array, p: Values, xp: ModuleType) -> Array:
    """Growth relative to its yearly mean. See Somers (1988), Fishbyte 6(1):8."""
    if "season_amplitude" not in p:
        return xp.ones_like(t)
    return 1 + p["season_amplitude"] * xp.cos(2 * np.pi * (t - p["season_peak"]))


def growing_time(t: Array, p: Values, xp: ModuleType) -> Array:
    """The integral of `season` over time."""
    if "season_amplitude" not in p:
        return t
    return t + p["season_amplitude"] * xp.sin(2 * np.pi * (t - p["season_peak"])) / (2 * np.pi)


def recruitment(t: Array, p: Values, xp: ModuleType) -> Array:
    """One or two yearly pulses shaped as von Mises densities, in year classes that may differ."""
    concentration = (2 * np.pi * p["pulse_width"]) ** -2
    pulse = lambda peak: xp.exp(concentration * (xp.cos(2 * np.pi * (t - peak)) - 1))
    rate = pulse(p["pulse_time"])
    if "second_pulse_time" in p:
        rate = rate + p["second_pulse_size"] * pulse(p["second_pulse_time"])
    if "year_classes" in p:
        rate = rate * xp.exp(xp.interp(t, p["year_class_times"], xp.pad(p["year_classes"], 1)))
    return rate


def selectivity(length: Array, t: Array, p: Values, xp: ModuleType) -> Array:
    """Logistic, from 50% at `L50` to 95% at `L50 + L95_less_L50`; or all from `smallest` on.

    Each change of gear multiplies both lengths from its time on, as another mesh would.
    """
    if "L50" not in p:
        return xp.where(length > p["smallest"], 1.0, 0.0)
    if "gear_changes" in p:
        has_changed = xp.asarray(t)[..., None] > p["gear_change_times"]
        length = length / xp.where(has_changed, p["gear_changes"], 1).prod(-1)
    return xp.exp(-xp.logaddexp(0, -np.log(19) * (length - p["L50"]) / p["L95_less_L50"]))


def share_below(
    length: Array, remaining: Array, p: Values, xp: ModuleType, normal: Callable[[Array], Array]
) -> Array:
    """Of individuals of one age, the share that is shorter than `length`.

    An individual with the mean K has the share `remaining` of its Linf still to grow. One with k
    times that K has `remaining**k`, whatever the seasons. Linf and K are independent and lognormal.
    `normal` is the normal distribution function.
    """
    # The variances of their logarithms.
    of_Linf, of_K = xp.log1p(p["cv_Linf"] ** 2), xp.log1p(p["cv_K"] ** 2)
    log_length = xp.log(xp.maximum(length / p["Linf"], 1e-9)) + of_Linf / 2
    share = xp.zeros_like(log_length)
    for deviate, weight in _NODES:
        exponent = -xp.log(remaining) * xp.exp(xp.sqrt(_SHARE_IN_NODES * of_K) * deviate - of_K / 2)
        grown = -xp.expm1(-exponent)
        # Within a node, the log length is a parabola in log K with this slope and curvature.
        slope, blur = exponent * (1 - grown) / grown, (1 - _SHARE_IN_NODES) * of_K
        centre = xp.log(grown) + slope * (1 - exponent - slope) * blur / 2
        share = share + weight * normal((log_length - centre) / xp.sqrt(of_Linf + slope**2 * blur))
    return share
