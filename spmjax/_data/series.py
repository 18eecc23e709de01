"""Observed numbers other than histograms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_floats
from spmjax._data.samples import (
    Data,
    Setting,
    checked_clusters,
    checked_sample_times,
    checked_where,
)
from spmjax._results.by_class import By, Where


@dataclass(frozen=True, eq=False)
class Series(Data):
    """A quantity measured over time.

    Args:
        name: A population (for its total), an integral or an environment variable of the model.
            Or the name of a flow, for what it took in the interval that ends at each time. One
            entry of an array is named as in tables: "food[2]".
        values: One for each time; NaN where it is missing. Classes are then summed. Or a table
            with a row for each time, and a column for each class or each entry of an array.
        times: When each was measured, in the model's unit.
        likelihood: "lognormal", "normal", "student" (4 degrees of freedom, for series with
            outliers), "poisson" or "negative-binomial".
        noise: The likelihood's scale: that of the logarithm for "lognormal", and the d of the
            variance m + d m² for "negative-binomial". A number, a mark or `f(c)`; by default it
            is estimated. For a table, any of these may have one number for each column.
        effort: What is measured for each unit in the model: a number, one for each time, a mark
            or `f(c)`. For a table, any of these may have one number for each column, and numbers
            that change with time have the shape (times, 1) or that of the table.
        clusters: A label for each time, such as its flask or plot. Errors within a cluster may
            be related, and intervals allow for that.
        weight: For a flow, what one individual counts for: `f(x, c)`, or the name of an `Integral`
            whose weight it is. By default individuals are counted.
        period: For a flow, the length of the intervals: one for all, or one for each. By default
            each begins at the time before. The first is as long as the second if the times are
            about evenly spaced, and otherwise begins with the run.
        where: The classes that were measured, as in `{"lake": "north"}`. For a flow, they are the
            classes of those who undergo it. A list of classes gives a table's columns, in order.
        by: The axes of classes that a table's columns stand for. By default all on which `where`
            does not name one class.
        labels: The headings of a table's columns, which a data frame brings along. If they are
            names of classes, they say which column is which.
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
    where: Where = None
    by: By = None
    labels: tuple[str, ...] = ()

    observed: ClassVar[tuple[str, ...]] = ("values",)

    def __post_init__(self) -> None:
        headings = map(str, self.labels or getattr(self.values, "columns", ()))
        values = np.atleast_1d(checked_floats("values", self.values))
        self._set(labels=tuple(headings), where=checked_where(self.where))
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                f"The values of {self.name!r} must be finite numbers, with NaN only where "
                "one is missing."
            )
        self._set(values=values, times=checked_sample_times(self.times, len(values)))
        self._set(clusters=checked_clusters(self.clusters, len(values)))
        if not (self.weight is None or callable(self.weight) or isinstance(self.weight, str)):
            raise ValueError("weight must be a function f(x, c), or the name of an Integral.")
        if self.period is not None:
            period = checked_floats("period", self.period)
            if period.shape not in ((), values.shape[:1]) or not np.all(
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
