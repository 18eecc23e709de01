"""Sizes of individuals that were measured twice."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from spmjax._checks import checked_floats
from spmjax._data.samples import Data, Setting, checked_clusters


@dataclass(frozen=True, eq=False, repr=False)
class Increments(Data):
    """Tag and recapture, or tracked cells: two sizes of each individual, and the time between.

    They are compared with the population's growth alone. Last sizes scatter by the model's
    diffusion and variation between individuals, and by `error` and `noise`.

    Args:
        first: Each individual's size at release.
        elapsed: The time until it was measured again: one for all, or one for each.
        last: Its size then. An individual with NaN in any of the three is left out.
        error: The standard deviation of measuring a size, first or last: a number, a mark or
            `f(x, c)`.
        noise: The standard deviation of any further scatter in the last sizes: a number, a mark or
            `f(c)`. By default it is estimated, unless `error` is given.
        released: The time of release, for growth that changes with time: one for all, or one for
            each.
        population: The population, if the model has several.
        clusters: A label for each individual, such as its tank or lineage. Individuals of one
            cluster may grow alike, and intervals allow for that.
    """

    first: Any
    elapsed: Any
    last: Any
    error: Any = None
    _: KW_ONLY
    noise: Setting | None = None
    released: Any = None
    population: str | None = None
    clusters: Any = None

    observed: ClassVar[tuple[str, ...]] = ("last",)

    def __post_init__(self) -> None:
        count = np.size(self.first)
        for name in ["first", "elapsed", "last"] + ["released"] * (self.released is not None):
            values = checked_floats(name, getattr(self, name))
            if not values.ndim and name != "last":
                values = np.full(count, values)
            if np.atleast_1d(values).shape != (count,) or np.isinf(values).any():
                raise ValueError(
                    f"{name} needs one finite number, or NaN, for each of the {count} individuals."
                )
            self._set(**{name: np.atleast_1d(values)})
        for row in np.flatnonzero(self.elapsed < 0)[:1]:
            raise ValueError(
                f"elapsed[{row}] is {self.elapsed[row]:g}, but the time at large cannot be "
                "negative. The order is Increments(first, elapsed, last)."
            )
        if not np.any(self.elapsed[self._complete] > 0):
            raise ValueError("No individual has two sizes with some time between them.")
        self._set(clusters=checked_clusters(self.clusters, count))

    @property
    def _complete(self) -> np.ndarray:
        """For each individual, whether none of its numbers is missing."""
        released = 0 if self.released is None else self.released
        return ~np.isnan(self.first + self.elapsed + self.last + released)

    def __repr__(self) -> str:
        elapsed = self.elapsed[self._complete]
        return (
            f"Increments: {len(elapsed)} individuals, at large for {elapsed.min():g} to "
            f"{elapsed.max():g}"
        )
