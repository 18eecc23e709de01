"""Loop-invariant code motion, which XLA does not do on a CPU."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

T = TypeVar("T")


def in_two_stages(
    function: Callable[..., T], fixed: PyTree, *changing: PyTree
) -> Callable[[PyTree], Callable[..., T]]:
    """`function` curried, so that what its first argument alone decides is computed once.

    It is traced here, for the shapes of the arguments given.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, *changing)
    whole, count = _without_repeats(traced), len(jax.tree.leaves(fixed))
    changes, first, second = set(whole.invars[count:]), list[JaxprEqn](), list[JaxprEqn]()
    variables = lambda atoms: [atom for atom in atoms if not isinstance(atom, Literal)]
    for equation in whole.eqns:
        is_late = equation.effects or changes.intersection(variables(equation.invars))
        (second if is_late else first).append(equation)
        changes.update(equation.outvars if is_late else ())
    used = variables([*(atom for each in second for atom in each.invars), *whole.outvars])
    kept = list(dict.fromkeys(each for each in used if each not in changes))
    inputs = [*whole.constvars, *whole.invars[:count]]
    early = whole.replace(constvars=inputs, invars=[], eqns=first, outvars=kept)
    late = whole.replace(constvars=[*kept, *whole.invars[count:]], invars=[], eqns=second)

    @jax.jit
    def first_stage(fixed: PyTree) -> list[jax.Array]:
        return jax.core.eval_jaxpr(early, [*traced.consts, *jax.tree.leaves(fixed)])

    @jax.jit
    def second_stage(known: list[jax.Array], *changing: PyTree) -> Any:
        results = jax.core.eval_jaxpr(late, [*known, *jax.tree.leaves(changing)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return lambda fixed: jax.tree_util.Partial(second_stage, first_stage(fixed))


def deferred(function: Callable[..., T], *like: PyTree) -> Callable[..., T]:
    """`function` as a pytree that a compiled program can return, for arguments of these shapes.

    Its leaves are whatever it computes from the traced values that it holds (closure conversion).
    """
    return in_two_stages(lambda _, *arguments: function(*arguments), None, *like)(None)


def _without_repeats(traced: ClosedJaxpr) -> Jaxpr:
    """Common subexpression elimination. Rates often share a part, such as a feeding level.

    XLA would not see that two such parts are equal once their constants lie outside the loop.
    """
    seen: dict[Hashable, list[Var]] = {}
    same: dict[Var, Var] = {}

    def is_new(key: Hashable, variables: list[Var]) -> bool:
        same.update(zip(variables, seen.setdefault(key, variables), strict=True))
        return seen[key] is variables

    contents = lambda value, aval: (np.asarray(value).tobytes(), aval)
    renamed = lambda atoms: [v if isinstance(v, Literal) else same.get(v, v) for v in atoms]
    for variable, value in zip(traced.jaxpr.constvars, traced.consts, strict=True):
        if not isinstance(value, jax.Array):
            is_new(contents(value, variable.aval), [variable])
    equations = []
    for each in traced.jaxpr.eqns:
        operands = renamed(each.invars)
        inputs = (contents(v.val, v.aval) if isinstance(v, Literal) else v for v in operands)
        # A result that is not used has no name to go by.
        outputs = map(type, each.outvars)
        key = each.primitive, *each.params.items(), *inputs, *outputs
        if each.effects or is_new(key, list(each.outvars)):
            equations.append(each.replace(invars=operands))
    return traced.jaxpr.replace(eqns=equations, outvars=renamed(traced.jaxpr.outvars))
