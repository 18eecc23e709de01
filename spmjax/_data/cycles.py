"""Cells that were followed from birth to division."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from spmjax._data.columns import checked_columns, checked_states, require_flags, require_rows
from spmjax._data.samples import Data, Setting, checked_clusters


@dataclass(frozen=True, eq=False, repr=False)
class Cycles(Data):
    """The sizes of tracked cells at birth and at division, for a model with a `Division`.

    The likelihood is that of the division rate along each cell's path, given its size at birth. It
    needs no grid. By default each cell that was born is taken to have been followed to its end. If
    slow cells are missing from the table, say why with `ended` or `tree`.

    Args:
        birth: Each cell's size at birth.
        division: Its size at division. NaN for a cell that was lost before it divided.
        duration: The time from its birth until it divided or was lost. With it growth can be
            estimated. A lost cell with neither this nor a last size is set aside.
        clusters: A label for each cell, such as its lineage. Intervals allow for those.
        error: The standard deviation of measuring a size: a number, a mark or `f(x, c)`.
        noise: How much cells differ in their pace: the standard deviation of the logarithm of a
            duration, given the two sizes. A number, a mark or `f(c)`; by default it is estimated.
        lost: True for a cell that was lost, if `division` holds the size at which it was last seen.
        born: The time of each birth, for `ended` or for rates that change with time.
        ended: When the film ended, for all cells or for each, if those that had not divided by then
            are missing. It needs `born` and `duration`.
        tree: True if these are the complete cycles of a growing colony and their times of birth are
            not known. Short cycles are then too common, since most cells were born recently.
        states: By name, the state at birth on any axis that daughters inherit, such as a class.
        axis: The axis measured. By default it is the one that daughters share, or the first.
        population: The population, if the model has several.
    """

    birth: Any
    division: Any
    duration: Any = None
    clusters: Any = None
    _: KW_ONLY
    error: Any = None
    noise: Setting | None = None
    lost: Any = None
    born: Any = None
    ended: Any = None
    tree: bool = False
    states: Any = None
    axis: str | None = None
    population: str | None = None

    observed: ClassVar[tuple[str, ...]] = ("division", "duration", "lost")

    def __post_init__(self) -> None:
        names = "birth", "division", "duration", "lost", "born", "ended"
        given = {name: getattr(self, name) for name in names}
        self._set(**checked_columns(given, may_be_one=("born", "ended")))
        count = len(self.birth)
        self._set(clusters=checked_clusters(self.clusters, count))
        self._set(states=checked_states(self.states, count))
        if self.duration is not None:
            require_rows(self.duration < 0, "duration", self.duration, "it cannot be negative")
        if self.lost is not None:
            require_flags("lost", self.lost)
        if not isinstance(self.tree, bool | np.bool_):
            raise ValueError("tree is True or False. Give the labels of lineages as clusters.")
        if self.ended is not None:
            self._check_film()
        divided = ~self._is_lost & ~np.isnan(self.birth)
        if not divided.any():
            raise ValueError("No cell has both a size at birth and a size at division.")
        if np.mean(self.division[divided] <= self.birth[divided]) > 0.5:
            raise ValueError(
                "Most cells divide at no more than their size at birth. The order is "
                "Cycles(birth, division, duration)."
            )

    def _check_film(self) -> None:
        if self.born is None or self.duration is None:
            raise ValueError("To allow for the film's end, give each cell's born and duration too.")
        if self.tree:
            raise ValueError("With born and ended a growing tree is allowed for. Leave tree out.")
        late = self.born + self.duration - self.ended > 1e-6 * self.duration + 1e-6 * abs(self.born)
        for row in np.flatnonzero(late)[:1]:
            raise ValueError(
                f"Cell {row} was born at {self.born[row]:g} and followed for "
                f"{self.duration[row]:g}, but the film ended at {self.ended[row]:g}. Give born, "
                "duration and ended in one unit."
            )

    @property
    def _is_lost(self) -> np.ndarray:
        return np.isnan(self.division) | (False if self.lost is None else self.lost == 1)

    def __repr__(self) -> str:
        lost, parts = self._is_lost, [f"Cycles: {len(self.birth)} cells"]
        parts += [f"{lost.sum()} lost before dividing"] * bool(lost.any())
        if self.clusters is not None:
            parts.append(f"{len(np.unique(self.clusters))} clusters")
        means = np.nanmean(self.birth[~lost]), self.division[~lost].mean()
        return ", ".join(parts) + "; mean size {:.3g} at birth, {:.3g} at division".format(*means)
