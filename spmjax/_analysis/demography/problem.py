"""Checks a call to an analysis in a constant environment."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from spmjax._analysis.base import Conditions, Method
from spmjax._analysis.choice import checked_grid, groups, method
from spmjax._errors import ModelError, unknown_name
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays
from spmjax._language.system import System, Values
from spmjax._schemes.finite_volume.scheme import FiniteVolume


class LinearProblem(NamedTuple):
    """What is static in such a call. `parts` are the groups that it is about."""

    model: Model
    parts: tuple[Model, ...]
    scheme: FiniteVolume | None

    def bind(self, params: Params, env: Values) -> tuple[list[Method], Conditions]:
        system = System(self.model, params)
        unread = system.start(0.0)[0], dict.fromkeys(self.model.integrals, 0.0)
        held = lambda name, value: jnp.asarray(env.get(name, jnp.zeros_like(value)), system.dtype)
        variables, integrals = ({k: held(k, v) for k, v in each.items()} for each in unread)
        return [method(part, params, self.scheme) for part in self.parts], (variables, integrals)


def checked_problem(
    model: Model, params: Params, env: Params | None, scheme: Any, pop: str | None
) -> tuple[LinearProblem, Params, Values]:
    params, held = as_arrays(params), as_arrays(env)
    dependencies(model, params)
    if not model.populations:
        raise ModelError("The model has no population. Use equilibrium and its eigenvalues.")
    if pop is not None and pop not in model.populations:
        raise ModelError(unknown_name("population", pop, model.populations))
    known = [*model.environment, *model.integrals]
    for name in held.keys() - known:
        raise ModelError(f"env: {unknown_name('environment variable or integral', name, known)}")
    parts = tuple(g for g in groups(model, measured=False) if pop is None or pop in g.populations)
    for part in parts:
        read = dependencies(part, params)
        if "t" in read.by_individuals:
            raise ModelError(
                "The rates read c.t, but this analysis needs a constant environment. Make the "
                "time a parameter, or use solve."
            )
        missing = [name for each in read.feedbacks if (name := each.partition(".")[2]) not in held]
        if missing:
            example = ", ".join(f"{name!r}: ..." for name in missing)
            raise ModelError(
                f"The model is nonlinear: its rates read {', '.join(map(repr, missing))}. Hold "
                f"the environment constant with env={{{example}}}, or use equilibrium."
            )
    return LinearProblem(model, parts, checked_grid(scheme)), params, held
