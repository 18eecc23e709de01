"""The public face of the stochastic scheme."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar

from spmjax._checks import checked_count
from spmjax._errors import ModelError
from spmjax._language.system import System
from spmjax._schemes.base import ANY_AXES, COMMON, DISPERSING, Scheme
from spmjax._schemes.individuals.dynamics import IndividualDynamics


@dataclass(frozen=True)
class Individuals(Scheme):
    """Runs the model as a stochastic population, in which every event befalls one individual.

    It takes every flow, on any number of axes, and needs a `key` from `jax.random.key`. Events
    happen at their own times within a step, and the bias is of second order in the step. Results
    are in the model's units, and approach the deterministic solution as `scale` grows. They have
    no derivatives.

    Args:
        capacity: The most individuals that a population can hold. A run that needs more fails
            with `Status.CAPACITY`. Time and memory grow in proportion to it.
        scale: How many individuals stand for one unit of the model's numbers. For a model of
            densities, that is the area or volume of the habitat.

    Example:
        >>> import jax, spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=1, initial=5)})
        >>> run = spm.solve(model, {}, [0, 30], spm.Individuals(5), key=jax.random.key(0))
        >>> run.total().tolist()
        [5.0, 0.0]
    """

    capacity: int
    scale: float = 1

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = True
    stochastic: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = COMMON | DISPERSING | ANY_AXES | {"Outflow", "Classes"}

    def __post_init__(self) -> None:
        object.__setattr__(self, "capacity", checked_count("capacity", self.capacity, 1))
        if not isinstance(self.scale, numbers.Real) or not 0 < self.scale < math.inf:
            raise ModelError(
                "scale is the number of individuals in one unit of the model's numbers, so it "
                f"must be a plain number above 0, not {self.scale!r}."
            )
        whole = isinstance(self.scale, numbers.Integral) and self.scale < 2**31
        object.__setattr__(self, "scale", int(self.scale) if whole else float(self.scale))

    def refined(self) -> Individuals:
        """The same population, since a larger one would be another process."""
        return self

    def _bind(self, system: System, implicit: bool = False) -> IndividualDynamics:
        """With `implicit`, the environment is stepped as `ImplicitEnvironment` promises."""
        return IndividualDynamics(system, self.capacity, float(self.scale), implicit)
