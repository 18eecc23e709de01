"""Sizes of individuals that were measured twice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from spmjax._data.columns import checked_columns, checked_states
from spmjax._data.samples import Data, Setting, checked_clusters


@dataclass(frozen=True, eq=False, repr=False)
class Increments(Data):
    """Tag and recapture, or tracked cells: two sizes of each individual, and the time between.

    They are compared with the population's growth and its `Jump`s. Last sizes scatter by those,
    by the model's diffusion and variation between individuals, and by `error` and `noise`. To learn
    from deaths too, use a `Census`.

    Args:
        first: Each individual's size at release.
        elapsed: The time until it was measured again: one for all, or one for each.
        last: Its size then. An individual with NaN in any of the three is set aside, and the
            summary counts those.
        error: The standard deviation of measuring a size, first or last: a number, a mark or
            `f(x, c)`.
        noise: The standard deviation of any further scatter in the last sizes: a number, a mark or
            `f(c)`. By default it is estimated, unless `error` is given or a Jump has a `Spread`.
        released: The time of release, for growth that changes with time or comes in pulses: one
            for all, or one for each.
        population: The population, if the model has several.
        clusters: A label for each individual, such as its tank or lineage. Individuals of one
            cluster may grow alike, and intervals allow for that.
        formula: The mean and the variance of one individual's last size, `f(first, elapsed, c)`,
            if they are known in closed form. `c.t` is its time of release, or else 0.
        states: By axis of `Classes`, the class of all or of each, as in `{"sex": column}`.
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
    formula: Callable[..., tuple[Any, Any]] | None = None
    states: Any = None

    observed: ClassVar[tuple[str, ...]] = ("last",)

    def __post_init__(self) -> None:
        if not (self.formula is None or callable(self.formula)):
            raise ValueError("formula must be a function f(first, elapsed, c).")
        given = {name: getattr(self, name) for name in ("first", "elapsed", "last", "released")}
        self._set(**checked_columns(given, may_be_one=("elapsed", "released")))
        for row in np.flatnonzero(self.elapsed < 0)[:1]:
            raise ValueError(
                f"elapsed[{row}] is {self.elapsed[row]:g}, but the time at large cannot be "
                "negative. The order is Increments(first, elapsed, last)."
            )
        if not np.any(self.elapsed[self._complete] > 0):
            raise ValueError("No individual has two sizes with some time between them.")
        self._set(clusters=checked_clusters(self.clusters, len(self.first)))
        self._set(states=checked_states(self.states, len(self.first)))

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
