"""Finds the points where a rate switches at a parameter, as in `where(x > c.p["maturity"], ...)`.

Autodiff sees no derivative in a comparison, so a grid or quadrature that ignored these points
would give the right value and a wrong gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

_COMPARISONS = {"gt", "ge", "lt", "le"}
_LINEAR = {"add", "sub", "neg", "convert_element_type", "broadcast_in_dim", "copy"}
_POSITION, _PARAMETER, _OTHER = "position", "parameter", "other"


def find_thresholds(
    rates: Callable[[Any, Any, Any], Any], params: Any, other: Any, dtype: Any
) -> list[jax.Array]:
    """The roots in `x` of the comparisons in `rates(x, params, other)`.

    Only comparisons that are linear in `x`, involve `params` and ignore `other` count. Each
    distinct comparison gives one root, so equal roots may repeat.
    """
    zero = jnp.zeros((), dtype)
    traced = jax.make_jaxpr(rates)(zero, params, other)
    sizes = len(jax.tree.leaves(params)), len(jax.tree.leaves(other))
    sources = [_POSITION] + [_PARAMETER] * sizes[0] + [_OTHER] * sizes[1]
    kept, sides = _linear_comparisons(traced.jaxpr, sources)
    if not sides:
        return []
    compared = jaxpr_as_fun(
        ClosedJaxpr(traced.jaxpr.replace(eqns=kept, outvars=sides), traced.consts)
    )

    def gaps(x: jax.Array) -> list[jax.Array]:
        values = compared(x, *jax.tree.leaves((params, other)))
        return [(a - b).reshape(()) for a, b in zip(values[::2], values[1::2], strict=True)]

    offsets, slopes = jax.jvp(gaps, (zero,), (zero + 1,))
    return [-a / jnp.where(b == 0, 1e-30, b) for a, b in zip(offsets, slopes, strict=True)]


def _linear_comparisons(jaxpr: Any, sources: list[str]) -> tuple[list[Any], list[Any]]:
    """The equations that are at most linear in the position, and the operands compared."""
    depends = {var: {source} for var, source in zip(jaxpr.invars, sources, strict=True)}
    origin: dict[Any, Any] = {}
    kept, sides = [], {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        inputs = [set() if isinstance(v, Literal) else depends.get(v, set()) for v in operands]
        origins = [str(v) if isinstance(v, Literal) else origin.get(v, id(v)) for v in operands]
        union = set().union(*inputs)
        moving = [_POSITION in entry for entry in inputs]
        scalar = all(v.aval.size == 1 for v in operands)
        if name in _COMPARISONS and scalar and union == {_POSITION, _PARAMETER}:
            sides[frozenset(origins)] = operands
        scaled = (name == "mul" and not all(moving)) or (name == "div" and not moving[1])
        if any(moving) and not (name in _LINEAR or scaled):
            union.add(_OTHER)
        if _OTHER not in union:
            kept.append(equation)
        for index, var in enumerate(equation.outvars):
            depends[var] = union
            origin[var] = hash((name, index, str(equation.params), *origins))
    return kept, [var for pair in sides.values() for var in pair]
