"""How a result responds to each parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.verdict import shown
from spmjax._errors import ModelError
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, is_traced, updated
from spmjax._language.survey import survey
from spmjax._numerics.arrays import pytree
from spmjax._results.report import Contents, Report, Variables


@pytree
class Sensitivities(Report):
    """A quantity and its exact derivatives, by dotted parameter name.

    Attributes:
        value: The quantity.
        derivatives: Its change per unit of each parameter. Its own axes come first.
        elasticities: Its relative change per relative change in each parameter.
    """

    value: jax.Array
    derivatives: dict[str, jax.Array]
    elasticities: dict[str, jax.Array]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Sensitivities(traced)"
        rows = [("", "derivative", "elasticity")]
        rows += [(k, shown(v), shown(self.elasticities[k])) for k, v in self.derivatives.items()]
        width = max(len(row[0]) for row in rows)
        lines = [
            f"{name:<{width}} {slope:>16} {elasticity:>16}" for name, slope, elasticity in rows
        ]
        return "\n  ".join([f"Sensitivities of {shown(self.value)}", *lines])

    def _contents(self) -> Contents:
        own = tuple(f"value_{k}" for k in range(self.value.ndim))
        variables: Variables = {"value": (own, self.value)}
        for title, each in ("derivative", self.derivatives), ("elasticity", self.elasticities):
            columns = [np.reshape(v, (*self.value.shape, -1)) for v in each.values()]
            variables[title] = (*own, "parameter"), np.concatenate(columns, -1)
        shapes = {name: v.shape[len(own) :] for name, v in self.derivatives.items()}
        labels = [
            f"{name}{list(k) or ''}" for name, shape in shapes.items() for k in np.ndindex(shape)
        ]
        return Contents(variables, {"parameter": (("parameter",), labels)}, {}, (*own, "parameter"))


def sensitivities(
    quantity: Callable[..., Any], model: Model, params: Params, **options: Any
) -> Sensitivities:
    """The derivative and the elasticity of a quantity in every parameter that the model reads.

    Args:
        quantity: A function of `(model, params)` that gives a number or an array, such as
            `growth_rate`, `r0`, `generation_time`, `spectral_gap` or one of your own.
        model: The model.
        params: Its parameters.
        **options: Passed on to `quantity`.

    Example:
        >>> import spmjax as spm
        >>> found = spm.sensitivities(spm.r0, *spm.models.medfly())
        >>> round(float(found.elasticities["beta0"]), 4)
        1.0
    """
    if not callable(quantity):
        raise ModelError(
            "The first argument must be a function, as in sensitivities(r0, model, params)."
        )
    params = as_arrays(params)
    read = survey(model, params).parameters
    varied = {
        name: jnp.asarray(value)
        for name, value in flatten(params).items()
        if name in read and hasattr(value, "dtype") and value.dtype.kind == "f"
    }
    if not varied:
        raise ModelError("The model reads no parameter that could vary. Write its rates with c.p.")

    def twice(changes: Params) -> tuple[jax.Array, jax.Array]:
        value = quantity(model, updated(params, changes), **options)
        if not isinstance(value, jax.Array):
            raise ModelError(
                f"The quantity gave a {type(value).__name__}, but must give a JAX array. Pick one "
                "out, as in lambda model, params: equilibrium(model, params).total()."
            )
        return value, value

    derivatives, value = jax.jacfwd(twice, has_aux=True)(varied)
    elasticities = {
        name: slope * jnp.tensordot(1 / value, varied[name], 0)
        for name, slope in derivatives.items()
    }
    return Sensitivities(value, derivatives, elasticities)
