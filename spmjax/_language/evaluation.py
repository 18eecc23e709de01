"""Calls a user's function, and turns what goes wrong into a message about that function."""

from __future__ import annotations

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._errors import ModelError
from spmjax._language.context import Context, MissingName, names_read
from spmjax._language.rates import required_arguments

# The states of some individuals: an array for each axis, all broadcasting against each other. They
# are NumPy's on a fixed grid and JAX's elsewhere, and the code that reads them takes both.
Coordinates = tuple[Float[Any, "*#individuals"], ...]

_USE_JAX = (
    "Rates run on JAX arrays: use jax.numpy instead of numpy or math, jnp.where(test, a, b) "
    "instead of `if`, and jnp.maximum or jnp.minimum instead of max or min."
)
_READ_AT_X = (
    "An integral with a kernel differs between individuals, so read it at their state, as "
    "c.integrals[name](x)."
)
# The classes of parameters that are functions of time.
_IN_TIME = r"\b(Forcing|Fluctuating|Resampled|Path|_Held)\b"
_READ_AT_T = "Read a Forcing, a Fluctuating or a Resampled at a time, as c.p[name](c.t)."


def call(rate: object, x: Coordinates | None, c: Context, label: str) -> Any:
    """`rate(x, c)`, or `rate(c)` when `x` is None, or `rate` itself when it is a number."""
    return call_at(rate, [] if x is None else [x], c, label)


def call_at(rate: object, states: list[Coordinates], c: Context, label: str) -> Any:
    """`rate(*states, c)`, or `rate` itself when it is a number."""
    if not callable(rate):
        return rate
    arguments = (*(x[0] if len(x) == 1 else x for x in states), c)
    try:
        with np.errstate(all="ignore"):
            return rate(*arguments)
    except MissingName as error:
        remedy = "Correct the name, or add it to params."
        if "Unknown parameter" not in str(error):
            remedy = "Only what the model defines, and has computed by then, can be read."
        raise MissingName(f"In the {label}: {error} {remedy}") from None
    except ModelError:
        raise
    except jax.errors.JAXTypeError:
        raise ModelError(f"The {label} needs plain Python numbers. {_USE_JAX}") from None
    except Exception as error:
        if "KernelIntegral" in str(error):
            raise ModelError(
                f"The {label} uses a kernel integral as a number. {_READ_AT_X}"
            ) from None
        if isinstance(error, TypeError) and re.search(_IN_TIME, str(error)):
            raise ModelError(f"The {label} uses a series as a number. {_READ_AT_T}") from None
        if "truth value" in str(error):
            raise ModelError(f"The {label} branches on an array. {_USE_JAX}") from None
        if required_arguments(rate) not in (None, len(arguments)):
            signature = ("f(c)", "f(x, c)", "f(x, y, c)")[len(states)]
            raise ModelError(f"The {label} must be a number or a function {signature}.") from None
        if "object is not callable" in str(error) and "integrals." in "".join(names_read(c)):
            raise ModelError(
                f"The {label} calls a number ({error}). Only an Integral with a kernel is read "
                "as c.integrals[name](x)."
            ) from error
        raise ModelError(
            f"The {label} raised {type(error).__name__}: {error}\nIt must work elementwise on "
            "x, which is an array for one axis, a tuple of arrays for several and () for none."
        ) from error


def shaped(value: object, shape: tuple[int, ...] | None, label: str, dtype: np.dtype) -> Any:
    """`value` as an array that broadcasts to `shape`. Known numbers stay in NumPy."""
    if isinstance(value, tuple | list) and shape is None:
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array | tuple | list) else np.asarray(value)
    if isinstance(array, tuple | list) or array.dtype.kind not in "fiub":
        kind = type(value).__name__
        if kind == "KernelIntegral":
            raise ModelError(f"The {label} gave a kernel integral, not a number. {_READ_AT_X}")
        if re.search(_IN_TIME, kind):
            raise ModelError(f"The {label} gave a series, not a number. {_READ_AT_T}")
        raise ModelError(f"The {label} gave a {kind}, but must give a number or an array.")
    if shape is not None and array.ndim:
        fits = array.ndim == len(shape) and all(
            size in (1, wanted) for size, wanted in zip(array.shape, shape, strict=True)
        )
        if not fits:
            raise ModelError(
                f"The {label} has shape {array.shape}, but must be one number or have shape "
                f"{shape}. Write it elementwise; to run many parameter values, use ensemble."
            )
    return array if array.dtype == dtype else array.astype(dtype)


def call_per_axis(
    rate: object, x: Coordinates | None, c: Context, axes: int, label: str, dtype: np.dtype
) -> Coordinates:
    """A value for each of `axes` axes, from a function that returns a tuple or a tuple of rates."""
    value = call(rate, x, c, label)
    if x is None and not isinstance(value, tuple | list) and np.shape(value) == (axes,):
        value = tuple(value)
    if not isinstance(value, tuple | list):
        value = (value,) * (1 if callable(rate) else axes)
    if len(value) != axes:
        raise ModelError(
            f"The {label} gave {len(value)} value(s), but needs one for each of {axes} axes. "
            "Return a tuple in axis order for several axes, and an array for one."
        )
    shape = np.broadcast_shapes(*map(jnp.shape, x or ()))
    parts = value if callable(rate) else [call(part, x, c, label) for part in value]
    return tuple(shaped(part, shape, label, dtype) for part in parts)
