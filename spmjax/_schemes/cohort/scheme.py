"""The public face of the cohort scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from spmjax._checks import checked_count
from spmjax._language.flows import Division, Jump
from spmjax._language.model import Model
from spmjax._language.system import System
from spmjax._schemes.base import FLOWS, Scheme
from spmjax._schemes.cohort.dynamics import CohortDynamics


@dataclass(frozen=True)
class Cohort(Scheme):
    """Follows cohorts along their life histories: fourth order, with no numerical diffusion.

    It takes any number of axes, bounded or not, and has no Courant limit. Where cohorts cross a
    break or leave through a bound it is of second order or better. Individuals must enter at
    points, so only compartments may jump or divide.

    Each step adds a cohort and merges the two neighbours that differ least, keeping their number
    and three moments. Memory is therefore fixed, and cost grows linearly with time.

    Args:
        cohorts: How many are kept for each place where individuals enter.
    """

    cohorts: int = 128

    order: ClassVar[int] = 4
    positive: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = FLOWS - {"Outflow"} | {
        "compartments",
        "one axis",
        "two axes",
        "three or more axes",
        "unbounded axes",
        "entry away from the lower bounds",
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "cohorts", checked_count("cohorts", self.cohorts, 4))

    def refined(self) -> Cohort:
        return Cohort(2 * self.cohorts)

    def _refusal(self, model: Model) -> str | None:
        for flow in model.flows:
            if isinstance(flow, Jump | Division) and model.populations[flow.source].axes:
                return f"{type(flow).__name__} from a population with an axis"
        return super()._refusal(model)

    def _bind(self, system: System) -> CohortDynamics:
        return CohortDynamics(system, self.cohorts)
