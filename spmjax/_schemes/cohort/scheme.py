"""The public face of the cohort scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from spmjax._checks import checked_count
from spmjax._language.model import Model
from spmjax._language.system import System
from spmjax._schemes.base import ANY_AXES, COMMON, Scheme
from spmjax._schemes.cohort.dynamics import CohortDynamics
from spmjax._schemes.cohort.refusals import refusal


@dataclass(frozen=True)
class Cohort(Scheme):
    """An escalator boxcar train of fourth order, with no numerical diffusion.

    Cohorts follow the characteristics x' = growth, N' = -mortality N, and the newborn form new ones
    (de Roos 1988, Numer. Methods Partial Differ. Equ. 4:173). Here each cohort is two weighted
    individuals in place of one mean, and takes classical Runge-Kutta steps.

    It takes any number of axes, bounded or not, and has no Courant limit. Where cohorts cross a
    break or leave through a bound it is of second order or better. Individuals must stay
    points, so it has no `Spread`, and those on an axis may jump or divide only in pulses. They
    may change class at any time, if that does not change their growth.

    Each step adds a cohort and merges the two neighbours that differ least, keeping their number
    and three moments. Memory is therefore fixed, and cost grows linearly with time.

    Args:
        cohorts: How many are kept for each class and place where individuals enter.
    """

    cohorts: int = 128

    order: ClassVar[int] = 4
    positive: ClassVar[bool] = True
    can_repeat_steps: ClassVar[bool] = True
    moves_each_class: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = COMMON | ANY_AXES | {"Classes"}

    def __post_init__(self) -> None:
        object.__setattr__(self, "cohorts", checked_count("cohorts", self.cohorts, 4))

    def refined(self) -> Cohort:
        return Cohort(2 * self.cohorts)

    def _refusal(self, model: Model) -> str | None:
        return refusal(model) or super()._refusal(model)

    def _bind(self, system: System) -> CohortDynamics:
        return CohortDynamics(system, self.cohorts)
