"""Reads from a rate's trace what its values cannot tell: where it switches, and its form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

_COMPARISONS = {"gt", "ge", "lt", "le"}
_COPIES = {"convert_element_type", "broadcast_in_dim", "copy"}
_SUMS = {"add", "sub", "neg"}
_POSITION, _PARAMETER, _OTHER = "position", "parameter", "other"

# Rates as a function of a position on one axis, the parameters, and everything else.
Rates = Callable[[Any, Any, Any], Any]


class Thresholds(NamedTuple):
    """The points at which comparisons such as `x > c.p["maturity"]` or `x > 0.6` switch.

    Autodiff sees no derivative in a comparison, so a grid or quadrature that ignored the moving
    ones would give the right value and a wrong gradient.
    """

    fixed: list[float]
    moving: list[jax.Array]


def find_thresholds(rates: Rates, params: Any, other: Any, dtype: Any) -> Thresholds:
    """Comparisons of `x` with a number, and those linear in `x` that involve only `params`."""
    zero = jnp.zeros((), dtype)
    traced = jax.make_jaxpr(rates)(zero, params, other)
    sizes = len(jax.tree.leaves(params)), len(jax.tree.leaves(other))
    sources = [_POSITION] + [_PARAMETER] * sizes[0] + [_OTHER] * sizes[1]
    kept, sides = _linear_comparisons(traced.jaxpr, sources)
    fixed = _numbers_compared(traced.jaxpr)
    if not sides:
        return Thresholds(fixed, [])
    reduced = ClosedJaxpr(traced.jaxpr.replace(eqns=kept, outvars=sides), traced.consts)

    def gaps(x: jax.Array) -> list[jax.Array]:
        values = jaxpr_as_fun(reduced)(x, *jax.tree.leaves((params, other)))
        return [(a - b).reshape(()) for a, b in zip(values[::2], values[1::2], strict=True)]

    offsets, slopes = jax.jvp(gaps, (zero,), (zero + 1,))
    roots = [-a / jnp.where(b == 0, 1e-30, b) for a, b in zip(offsets, slopes, strict=True)]
    return Thresholds(fixed, roots)


def is_proportional(rate: Callable[[Any], Any], dtype: Any) -> bool:
    """Whether `rate(x)` is written as `x` times something that does not depend on it."""
    jaxpr = jax.make_jaxpr(rate)(jnp.zeros((), dtype)).jaxpr
    proportional = {id(jaxpr.invars[0]): True}
    for equation in jaxpr.eqns:
        name, known = equation.primitive.name, [proportional.get(id(v)) for v in equation.invars]
        moving = [each is not None for each in known]
        if any(moving):
            keeps = _scales(name, moving) or (name in _COPIES | _SUMS and all(moving))
            proportional |= {id(v): keeps and False not in known for v in equation.outvars}
    return proportional.get(id(jaxpr.outvars[0]), False)


def _scales(name: str, moving: list[bool]) -> bool:
    return (name == "mul" and not all(moving)) or (name == "div" and not moving[1])


def _numbers_compared(jaxpr: Any) -> list[float]:
    aliases, numbers = {id(jaxpr.invars[0])}, set()
    for equation in jaxpr.eqns:
        if any(id(v) in aliases for v in equation.invars):
            if equation.primitive.name in _COPIES:
                aliases.add(id(equation.outvars[0]))
            if equation.primitive.name in _COMPARISONS:
                numbers |= {float(v.val) for v in equation.invars if isinstance(v, Literal)}
    return sorted(numbers)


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
        if any(moving) and not (name in _COPIES | _SUMS or _scales(name, moving)):
            union.add(_OTHER)
        if _OTHER not in union:
            kept.append(equation)
        for index, var in enumerate(equation.outvars):
            depends[var] = union
            origin[var] = hash((name, index, str(equation.params), *origins))
    return kept, [var for pair in sides.values() for var in pair]
