"""How a result responds to each parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, updated
from spmjax._numerics.arrays import pytree
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import element_names, is_printable, shown, table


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
        if not is_printable(self):
            return "Sensitivities(traced)"
        rows = ((name, slope, self.elasticities[name]) for name, slope in self.derivatives.items())
        lines = table(("parameter", "derivative", "elasticity"), rows, 8)
        return "\n".join([f"Sensitivities of {shown(self.value)}", *lines])

    def _columns(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The name, the derivative and the elasticity of each number in the parameters."""
        shapes = {name: v.shape[self.value.ndim :] for name, v in self.derivatives.items()}
        in_a_row = lambda by_name: np.concatenate(
            [np.reshape(by_name[name], (*self.value.shape, -1)) for name in shapes], -1
        )
        names = [each for name, shape in shapes.items() for each in element_names(name, shape)]
        return names, in_a_row(self.derivatives), in_a_row(self.elasticities)

    def _contents(self) -> Contents:
        own = tuple(f"value_{k}" for k in range(self.value.ndim))
        (names, derivative, elasticity), rows = self._columns(), (*own, "parameter")
        contents = Contents(rows).coordinates(("parameter",), parameter=names)
        contents.variables(own, value=self.value)
        return contents.variables(rows, derivative=derivative, elasticity=elasticity)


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
    read = dependencies(model, params).parameters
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
