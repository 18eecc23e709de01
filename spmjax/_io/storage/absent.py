"""Stand-ins for what a file cannot hold, because it is code."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

import jax
from numpy.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.axes import Bounds, Classes, HasAxes
from spmjax._language.model import Integral, Model

Axes = Mapping[str, Bounds | Classes]


class NotSaved(ModelError, AttributeError):
    """A loaded result was asked for something that needs code."""


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Absent:
    """A function, or an object of the user's own class. It prints as that did, and no more.

    Attributes:
        text: How it printed.
        arrays: The arrays that it held, such as a network's weights, by their paths.
    """

    text: str
    arrays: Mapping[str, ArrayLike] | None = None

    def __repr__(self) -> str:
        return self.text

    def __call__(self, *_: object) -> NoReturn:
        raise self._refusal()

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("__") else self._refusal()

    def _refusal(self) -> NotSaved:
        return NotSaved(
            f"This needs {self.text}, which was not saved, since a file holds no code. Put it "
            "back, as with data.replace(selectivity=...), or compute the result again."
        )


@dataclass(frozen=True)
class PopulationOutline(HasAxes):
    axes: Axes


@dataclass(frozen=True, eq=False, repr=False)
class ModelOutline:
    """What a result needs of its model in order to be read.

    Attributes:
        axes: Those of each population.
        by_class: For each integral that is by class, its population and its `by`.
    """

    axes: Mapping[str, Axes]
    by_class: Mapping[str, tuple[str, str | tuple[str, ...]]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model | ModelOutline) -> ModelOutline:
        by_class = {k: (each.population, each.by) for k, each in model.integrals.items() if each.by}
        return cls({name: dict(each.axes) for name, each in model.populations.items()}, by_class)

    @property
    def integrals(self) -> dict[str, Integral]:
        """Those that are by class, without their weights."""
        weight = Absent("the weight of an Integral")
        return {name: Integral(pop, weight, by=by) for name, (pop, by) in self.by_class.items()}

    @property
    def populations(self) -> dict[str, PopulationOutline]:
        return {name: PopulationOutline(axes) for name, axes in self.axes.items()}

    def __repr__(self) -> str:
        return f"The outline of a model, without its rates: {dict(self.axes)}"

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise NotSaved("A file does not hold the model's rates. Pass the model: load(path, model).")
