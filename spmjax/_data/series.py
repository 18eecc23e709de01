"""Observed numbers other than histograms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_floats
from spmjax._data.samples import Data, Setting, checked_clusters, checked_sample_times


@dataclass(frozen=True, eq=False)
class Series(Data):
    """A quantity measured over time.

    Args:
        name: A population (for its total), an integral or an environment variable of the model.
            Or the name of a flow, for what it took in the interval that ends at each time.
        values: One for each time; NaN where it is missing.
        times: When each was measured, in the model's unit.
        likelihood: "lognormal", "normal", "student" (4 degrees of freedom, for series with
            outliers), "poisson" or "negative-binomial".
        noise: The likelihood's scale: that of the logarithm for "lognormal", and the d of the
            variance m + d m² for "negative-binomial". A number, a mark or `f(c)`; by default it
            is estimated.
        effort: What is measured for each unit in the model: a number, one for each time, a mark
            or `f(c)`.
        clusters: A label for each value, such as its flask or plot. Errors within a cluster may
            be related, and intervals allow for that.
        weight: For a flow, what one individual counts for: `f(x, c)`, or the name of an `Integral`
            whose weight it is. By default individuals are counted.
        period: For a flow, the length of the intervals: one for all, or one for each. By default
            each begins at the time before. The first is as long as the second if the times are
            about evenly spaced, and otherwise begins with the run.
    """

    name: str
    values: Any
    times: Any
    _: KW_ONLY
    likelihood: str = "lognormal"
    noise: Setting | None = None
    effort: Setting = 1.0
    clusters: Any = None
    weight: str | Callable[..., ArrayLike] | None = None
    period: Any = None

    observed: ClassVar[tuple[str, ...]] = ("values",)

    def __post_init__(self) -> None:
        values = np.atleast_1d(checked_floats("values", self.values))
        if values.ndim != 1 or np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                f"The values of {self.name!r} must be a list of finite numbers, with NaN only "
                "where one is missing."
            )
        self._set(values=values, times=checked_sample_times(self.times, len(values)))
        self._set(clusters=checked_clusters(self.clusters, len(values)))
        if not (self.weight is None or callable(self.weight) or isinstance(self.weight, str)):
            raise ValueError("weight must be a function f(x, c), or the name of an Integral.")
        if self.period is not None:
            period = checked_floats("period", self.period)
            if period.shape not in ((), values.shape) or not np.all(
                (period > 0) & (period < np.inf)
            ):
                raise ValueError(
                    f"period must be one positive length of time, or one for each of the "
                    f"{len(values)} values."
                )
            self._set(period=period)


@dataclass(frozen=True)
class GrowthRate(Data):
    """A measured rate of exponential population growth, with its standard error.

    It sets the time scale, which a sample of the stable distribution leaves free.
    """

    value: float
    error: float

    observed: ClassVar[tuple[str, ...]] = ("value",)

    def __post_init__(self) -> None:
        if not (np.isfinite(self.value) and 0 < self.error < np.inf):
            raise ValueError("GrowthRate needs a finite value and a positive standard error.")
