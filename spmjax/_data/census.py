"""Marked individuals at two censuses."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from spmjax._data.columns import checked_columns, checked_states, require_flags, require_rows
from spmjax._data.samples import Data, Setting, checked_clusters


@dataclass(frozen=True, eq=False, repr=False)
class Census(Data):
    """The fates of marked individuals over one period, for a model with pulses.

    The likelihood comes from the model's own flows, and needs no grid. Each census is taken just
    after any pulses of its time. For several years, give each individual a row for each year.

    Args:
        first: Each individual's size at the first census. NaN for a recruit.
        last: Its size a period later. NaN for one that died, unless `survived` says otherwise.
        survived: Whether it was alive then: 1 or 0, or NaN if its fate is not known.
        offspring: How many young it had in the period, or NaN if that is not known. Without this
            column, the number of recruits shows fecundity, so all their parents must have rows.
        clusters: A label for each row, such as its plot or individual. Intervals allow for those.
        error: The standard deviation of measuring a size: a number, a mark or `f(x, c)`.
        noise: The standard deviation of any further scatter in the last sizes: a number, a mark or
            `f(c)`. By default it is estimated if the model's growth has no randomness of its own.
        establishment: The share of `offspring` that the model counts as born, as where seeds were
            counted and the model has seedlings: a number, a mark or `f(c)`. The number of
            recruits then shows it.
        times: The time of the first census, for all rows or for each. It is needed for rates that
            change with time or with the population. By default the census is at time 0.
        period: The time between the censuses. By default it is that of the pulses.
        states: By name, the state at the first census on each further axis of the population.
        population: The population, if the model has several.
    """

    first: Any
    last: Any
    survived: Any = None
    offspring: Any = None
    _: KW_ONLY
    clusters: Any = None
    error: Any = None
    noise: Setting | None = None
    establishment: Setting | None = None
    times: Any = None
    period: float | None = None
    states: Any = None
    population: str | None = None

    observed: ClassVar[tuple[str, ...]] = ("last", "survived", "offspring")

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in ("first", *self.observed, "times")}
        self._set(**checked_columns(given, may_be_one=("times",)))
        count = len(self.first)
        self._set(clusters=checked_clusters(self.clusters, count))
        self._set(states=checked_states(self.states, count))
        if np.isnan(self.first).all():
            raise ValueError("No individual has a first size. The order is Census(first, last).")
        if self.survived is not None:
            require_flags("survived", self.survived)
            measured = (self.survived == 0) & ~np.isnan(self.last + self.first)
            require_rows(measured, "last", self.last, "that individual died. Give it NaN")
        if self.offspring is not None:
            require_rows(self.offspring < 0, "offspring", self.offspring, "it cannot be negative")
        elif self.establishment is not None:
            raise ValueError("establishment is a share of the offspring, so it needs that column.")
        if self.times is not None:
            require_rows(np.isnan(self.times), "times", self.times, "every row needs its time")
        if self.period is not None and (np.ndim(self.period) or not 0 < self.period < np.inf):
            raise ValueError(f"period must be one positive number, not {self.period!r}.")

    @property
    def _fates(self) -> np.ndarray:
        """1 for a survivor, 0 for one that died, and NaN for a recruit or an unknown fate."""
        unmeasured = 0 if self.survived is None else self.survived
        fates = np.where(np.isnan(self.last), unmeasured, 1)
        return np.where(np.isnan(self.first), np.nan, fates)

    def __repr__(self) -> str:
        marked, recruits = ~np.isnan(self.first), np.isnan(self.first) & ~np.isnan(self.last)
        return (
            f"Census: {marked.sum()} marked individuals, of which {np.sum(self._fates == 0)} died, "
            f"and {recruits.sum()} recruits"
        )
