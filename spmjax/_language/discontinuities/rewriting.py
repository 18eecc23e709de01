"""Each way of writing a switch, in terms of comparisons, `floor` and `argmax`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from spmjax._numerics.arrays import larger, smaller

# Smooth functions of JAX that switch between formulas only to keep their digits.
SMOOTH = frozenset(
    {"softplus", "logaddexp", "logaddexp2", "_logaddexp", "log_sigmoid", "log_ndtr", "logsumexp"}
    | {"softmax", "_softmax", "log_softmax", "sinc", "hypot", "xlogy", "xlog1py", "i0", "expi"}
    | {"ndtr", "_ndtr", "_log_ndtr", "erfcx"}
)
# The most entries whose largest or smallest is found by comparing them in turn.
_MOST_COMPARED = 8


class Rule(NamedTuple):
    """A function that replaces an operation, and whether it is continuous."""

    function: Callable[..., Any]
    is_kink: bool = False


def _truncated(a: Array) -> Array:
    whole = jnp.floor(a)
    return whole + (whole < 0)


_RULES = {
    "max": Rule(larger, is_kink=True),
    "min": Rule(smaller, is_kink=True),
    "abs": Rule(lambda a: jnp.where(a >= 0, a, -a), is_kink=True),
    "clamp": Rule(lambda low, a, high: smaller(larger(a, low), high), is_kink=True),
    "sign": Rule(lambda a: -(a < 0).astype(a.dtype) + (a > 0).astype(a.dtype)),
    "ceil": Rule(lambda a: -jnp.floor(-a)),
    "round": Rule(lambda a: jnp.floor(a + 0.5)),
    "rem": Rule(lambda a, b: a - b * _truncated(a / b)),
}
# Written out by JAX, these would hold several switches where one is enough.
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "remainder": lambda a, b: a - b * jnp.floor(a / b),
    "floor_divide": lambda a, b: jnp.floor(a / b),
    "trunc": _truncated,
}
PRIMITIVES = frozenset(_RULES) | {"argmin", "reduce_max", "reduce_min"}


def of_primitive(equation: JaxprEqn) -> Rule | None:
    """The rule for a primitive that switches; None for any other."""
    name = equation.primitive.name
    if name in _RULES:
        return _RULES[name]
    if name not in PRIMITIVES | {"convert_element_type"}:
        return None
    operand: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    if name == "convert_element_type":
        whole = jnp.issubdtype(result.dtype, jnp.integer)
        return Rule(lambda a: _truncated(a).astype(result.dtype)) if whole else None
    if name == "argmin":
        return Rule(lambda a: jax.lax.argmax(-a, equation.params["axes"][0], result.dtype))
    if result.size == 1 and operand.size <= _MOST_COMPARED:
        pick = larger if name == "reduce_max" else smaller
        return Rule(lambda a: functools.reduce(pick, a.ravel()).reshape(result.shape), is_kink=True)
    return None


def of_function(name: str, equation: JaxprEqn) -> Rule | None:
    """The rule for a call of one of JAX's own functions; None if it is read as it is written."""
    result: Any = equation.outvars[0].aval
    if name == "_interp" and _is_guarded_interpolation(equation):
        cast = lambda values: (each.astype(result.dtype) for each in values)
        return Rule(lambda *values: _interpolated(*cast(values)), is_kink=True)
    if name not in _FUNCTIONS:
        return None
    return Rule(lambda *values: _FUNCTIONS[name](*(v.astype(result.dtype) for v in values)))


def _is_guarded_interpolation(equation: JaxprEqn) -> bool:
    """Whether it is `interp` with no options, in a JAX that adds switches to guard its digits."""
    avals: list[Any] = [var.aval for var in equation.invars]
    if jax.__version_info__ < (0, 11) or len(avals) != 3 or avals[1].size < 2:
        return False
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    usual = jax.make_jaxpr(jnp.interp)(*shapes).eqns[-1].params.get("jaxpr")
    return str(usual) == str(equation.params["jaxpr"])


def _interpolated(x: Array, knots: Array, values: Array) -> Array:
    right = jnp.clip(jnp.searchsorted(knots, x, side="right"), 1, len(knots) - 1)
    rise, run = values[right] - values[right - 1], knots[right] - knots[right - 1]
    inside = values[right - 1] + (x - knots[right - 1]) / jnp.where(run == 0, 1, run) * rise
    return jnp.where(x < knots[0], values[0], jnp.where(x > knots[-1], values[-1], inside))


def library_name(equation: JaxprEqn) -> str:
    """The name of the compiled function that is called, if it is JAX's and not the user's."""
    source = getattr(equation.params["jaxpr"].jaxpr.debug_info, "func_src_info", None) or ""
    return equation.params["name"] if "/jax/" in source.replace("\\", "/") else ""


def is_smooth_call(equation: JaxprEqn) -> bool:
    """Whether a function with its own derivative is among those known to be smooth."""
    body = equation.params.get("call_jaxpr")
    info = getattr(getattr(body, "jaxpr", body), "debug_info", None)
    return getattr(info, "func_name", "") in SMOOTH


def unrolled(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    """A `scan` as a function with its turns written out."""
    options = equation.params
    if "num_consts" in options:
        fixed, carried = options["num_consts"], options["num_carry"]
    elif "ft_in" in options:  # Newer versions of JAX group the inputs instead of counting them.
        fixed, carried, _ = map(len, options["ft_in"].unpack())
    else:
        return None
    body, step = jaxpr_as_fun(options["jaxpr"]), -1 if options["reverse"] else 1

    def loop(*values: Array) -> list[Array]:
        carry, rows = list(values[fixed : fixed + carried]), []
        for k in range(options["length"])[::step]:
            results = body(*values[:fixed], *carry, *(xs[k] for xs in values[fixed + carried :]))
            carry = results[:carried]
            rows.append(results[carried:])
        return [*carry, *map(jnp.stack, zip(*rows[::step], strict=True))]

    return loop
