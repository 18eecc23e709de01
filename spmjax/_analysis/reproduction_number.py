"""R0, of a population or of an infection."""

from __future__ import annotations

from collections.abc import Sequence

import jax

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.demography.growth import births_r0
from spmjax._analysis.demography.problem import OneOfEach, checked_problem
from spmjax._analysis.epidemics import infection_r0
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._results.by_class import By
from spmjax._schemes.base import Scheme


@identifying
def r0(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    flow: str | Sequence[str] | None = None,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    by: By = None,
    period: Rate | None = None,
    rtol: float = TOLERANCE,
) -> jax.Array:
    """The factor by which a population grows in a generation; with one birth state, its offspring.

    `Birth` and `Division` make new individuals, and other flows move them. The arguments are those
    of `growth_rate`. With a `period`, it is the number by which all births would have to be
    divided for the population to stay as it is.

    With `flow`, it is that of an infection. The flow of that name, or those of several names, make
    the new cases, and all else is at its equilibrium without infection. A population without births
    or inflow is as it starts, with its first cases counted as healthy.

    Example:
        >>> import spmjax as spm
        >>> people = {"S": spm.Population(initial=990), "I": spm.Population(initial=10)}
        >>> cases = spm.Jump("S", lambda x, c: 3e-4 * c.integrals["I"], to="I", name="infection")
        >>> model = spm.Model(people, [cases, spm.Removal("I", 0.1)], {"I": spm.Integral("I")})
        >>> round(float(spm.r0(model, {}, flow="infection")), 3)
        3.0
    """
    if flow is None:
        return births_r0(checked_problem(model, params, env, scheme, pop, period, where, by), rtol)
    others = {"env": env, "pop": pop, "where": where, "by": by, "period": period}
    for name, value in others.items():
        if value is not None:
            raise ModelError(
                f"r0 with flow holds the whole model at its equilibrium, so it takes no {name}."
            )
    return infection_r0(model, params, flow, scheme, rtol)
