"""Evaluates a function with its `where`, `maximum` and `abs` held on given branches.

Held like that, a rate is smooth, so it can be integrated at high order up to the point where a
branch changes. Locating that point gives the derivative that autodiff cannot see in a comparison.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

# For each primitive, whether it is true, or picks its first operand, when that is the larger.
_FIRST_IS_LARGER = {"gt": True, "ge": True, "max": True, "lt": False, "le": False, "min": False}
# Table look-ups, with the positions of the point and the knots among their operands.
_TABLES = {"_interp": (0, 1), "searchsorted": (1, 0)}


class Switched(NamedTuple):
    """A branch is right while it equals `gap > 0`."""

    values: list[jax.Array]
    varying: list[bool]
    gaps: jax.Array
    branches: jax.Array


class _Value(NamedTuple):
    array: Any
    varies: bool
    origin: Hashable  # Equal for values that are computed in the same way.


def switched(function: Callable[[jax.Array], Any], x: jax.Array) -> Callable[..., Switched]:
    """`function` as one of `x` and `branches`; without `branches` it takes those that are right."""
    traced = jax.make_jaxpr(function)(x)

    def evaluate(x: jax.Array, branches: jax.Array | None = None) -> Switched:
        run = _Run(branches)
        values = run.through(traced, [_Value(x, True, "x")])
        return Switched(
            [jnp.asarray(value.array) for value in values],
            [value.varies for value in values],
            jnp.concatenate([x[:0], *run.gaps]),
            jnp.concatenate([x[:0] > 0, *run.taken]),
        )

    return evaluate


class _Run:
    def __init__(self, branches: jax.Array | None) -> None:
        self._branches = branches
        self._met: dict[tuple[Hashable, Hashable], Any] = {}
        self.gaps: list[jax.Array] = []
        self.taken: list[jax.Array] = []

    def through(self, traced: ClosedJaxpr, arguments: list[_Value]) -> list[_Value]:
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, const in zip(jaxpr.constvars, traced.consts, strict=True):
            known[var] = _Value(const, False, id(const))
        read = lambda v: _Value(v.val, False, float(v.val)) if isinstance(v, Literal) else known[v]
        for equation in jaxpr.eqns:
            results = self._apply(jaxpr, equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, jaxpr: Any, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, options = equation.primitive.name, equation.params
        arrays, varies = [each.array for each in operands], any(each.varies for each in operands)
        origins = [each.origin for each in operands]
        origin = hash((name, *map(_fingerprint, options.values()), *origins))
        if name in ("jit", "pjit") and options["name"] not in _TABLES:
            return self.through(options["jaxpr"], operands)
        if varies and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            if name in ("jit", "pjit"):
                point, knots = (operands[k] for k in _TABLES[options["name"]])
                self._above(point, knots, point.array > knots.array)
            elif (held := self._held(name, equation, operands)) is not None:
                return [_Value(held, name in ("max", "min", "abs"), origin)]
        if "call_jaxpr" in options:  # A custom derivative, which only JAX knows how to bind.
            inputs = {v: a for v, a in zip(equation.invars, arrays, strict=True) if _named(v)}
            alone = jaxpr.replace(
                constvars=list(inputs), invars=[], eqns=[equation], outvars=equation.outvars
            )
            results = jaxpr_as_fun(ClosedJaxpr(alone, list(inputs.values())))()
        else:
            results = equation.primitive.bind(*arrays, **options)
            results = results if equation.primitive.multiple_results else [results]
        return [_Value(result, varies, (origin, k)) for k, result in enumerate(results)]

    def _held(self, name: str, equation: Any, operands: list[_Value]) -> Any:
        """The result of a primitive that switches; None for any other."""
        if name in ("abs", "sign"):
            value = operands[0].array
            size = value if name == "abs" else jnp.ones_like(value)
            return jnp.where(self._above(operands[0], _Value(0, False, 0), value >= 0), size, -size)
        if name not in _FIRST_IS_LARGER:
            return None
        first, second = (each.array for each in operands)
        inclusive = name in ("ge", "lt")
        above = self._above(
            operands[0], operands[1], first >= second if inclusive else first > second
        )
        holds = above if _FIRST_IS_LARGER[name] else ~above
        return jnp.where(holds, first, second) if name in ("max", "min") else holds

    def _above(self, first: _Value, second: _Value, rightly: Any) -> Any:
        """The branch of `first > second`, which every comparison of these two shares."""
        if (second.origin, first.origin) in self._met:
            return ~self._met[second.origin, first.origin]
        if (first.origin, second.origin) not in self._met:
            branch, done = jnp.asarray(rightly), sum(map(len, self.gaps))
            if self._branches is not None:
                branch = self._branches[done : done + branch.size].reshape(branch.shape)
            self.gaps.append(jnp.ravel(first.array - second.array))
            self.taken.append(branch.ravel())
            self._met[first.origin, second.origin] = branch
        return self._met[first.origin, second.origin]


def _named(var: Any) -> bool:
    return not isinstance(var, Literal)


def _fingerprint(option: Any) -> Hashable:
    return option if isinstance(option, Hashable) else id(option)
