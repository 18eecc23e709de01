"""What the functions of a model read from their `c`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import jax

from spmjax._errors import ModelError, unknown_name
from spmjax._language.context import Context, names_read
from spmjax._language.discontinuities.interpreter import is_proportional
from spmjax._language.forcing import record_arguments
from spmjax._language.listings import all_values
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._tracing import cached_by_shape


@dataclass(frozen=True)
class Dependencies:
    """The names that a model reads, written "t", "p.mu", "env.food" or "integrals.area"."""

    by_individuals: frozenset[str]
    by_environment: frozenset[str]
    by_weights: frozenset[str]
    at_start: frozenset[str]
    grow_exponentially: bool
    # Each Forcing that is called with c.t itself, and not with a size or a shifted time.
    forcings: tuple[str, ...]

    @property
    def parameters(self) -> list[str]:
        """The dotted names of the parameters read."""
        read = self.by_individuals | self.by_environment | self.by_weights | self.at_start
        return sorted(name[2:] for name in read if name.startswith("p."))

    @property
    def feedbacks(self) -> list[str]:
        """The environment variables and integrals that individuals respond to."""
        return sorted(n for n in self.by_individuals if n.startswith(("env.", "integrals.")))

    @property
    def reads_time(self) -> bool:
        return "t" in self.by_individuals | self.by_environment | self.by_weights

    def require_read(self, names: Iterable[str], purpose: str) -> None:
        """Refuses parameters that cannot affect the result, which are usually misspelt."""
        for name in names:
            if name not in self.parameters:
                hint = unknown_name("parameter", name, self.parameters)
                raise ModelError(f"{purpose} {name!r}, which the model never reads. {hint}")


def dependencies(model: Model, params: Params) -> Dependencies:
    """Raises ModelError for a mistake in the model. `params` comes from `as_arrays`."""
    require_model(model)
    return _dependencies(model, params)


@cached_by_shape
def _dependencies(model: Model, params: Params) -> Dependencies:
    found: list[Dependencies] = []

    def call(params: Params) -> None:
        system, calls = System(model, params), record_arguments(params)
        contexts = all_values(system)[1]
        individuals, environment, weights, start = map(names_read, contexts)
        start |= names_read(system.constants)
        c = contexts[0]
        exponential = all(_grows_exponentially(system, name, c) for name in model.populations)
        forcings = tuple(name for name in calls if any(each is c.t for each in calls[name]))
        found.append(Dependencies(individuals, environment, weights, start, exponential, forcings))

    jax.eval_shape(call, params)
    return found[0]


def _grows_exponentially(system: System, name: str, c: Context) -> bool:
    growth = lambda x: system.growth(name, (x,), c)[0]
    population = system.model.populations[name]
    is_plain = len(population.axes) == 1 and not population.classes
    return is_plain and is_proportional(growth, system.dtype)
