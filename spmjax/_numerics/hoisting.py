"""Loop-invariant code motion, which XLA does not do on a CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

T = TypeVar("T")


def in_two_stages(
    function: Callable[..., T], fixed: PyTree, *changing: PyTree
) -> Callable[[PyTree], Callable[..., T]]:
    """`function` curried, so that what its first argument alone decides is computed once.

    It is traced here, for the shapes of the arguments given.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, *changing)
    whole, count = traced.jaxpr, len(jax.tree.leaves(fixed))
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
