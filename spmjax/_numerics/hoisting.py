"""Loop-invariant code motion, which XLA does not do on a CPU."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from spmjax._tracing import compiled, jitted, with_present_settings

T = TypeVar("T")


def deferred(function: Callable[..., T], *like: PyTree) -> Callable[..., T]:
    """`function` as a pytree that a compiled program can return, for arguments of these shapes.

    Its leaves are whatever it computes from the traced values that it holds (closure conversion),
    so that is computed once.
    """
    # JAX would answer from its cache for a function that it has traced before.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    traced, shapes = trace(*like)
    whole = _without_repeats(traced)
    changes, first, second = set(whole.invars), list[JaxprEqn](), list[JaxprEqn]()
    variables = lambda atoms: [atom for atom in atoms if not isinstance(atom, Literal)]
    for equation in whole.eqns:
        is_late = equation.effects or changes.intersection(variables(equation.invars))
        (second if is_late else first).append(equation)
        changes.update(equation.outvars if is_late else ())
    used = variables([*(atom for each in second for atom in each.invars), *whole.outvars])
    kept = list(dict.fromkeys(each for each in used if each not in changes))
    early = whole.replace(constvars=list(whole.constvars), invars=[], eqns=first, outvars=kept)
    late = whole.replace(constvars=[*kept, *whole.invars], invars=[], eqns=second)

    @jax.jit
    def first_stage() -> list[jax.Array]:
        return jax.core.eval_jaxpr(early, traced.consts)

    @jax.jit
    def second_stage(known: list[jax.Array], *changing: PyTree) -> Any:
        results = jax.core.eval_jaxpr(late, [*known, *jax.tree.leaves(changing)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.tree_util.Partial(second_stage, first_stage())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """A program that an earlier one returns. It compiles while that is still being made."""

    function: Callable[..., Any]
    brief: bool = dataclasses.field(metadata={"static": True})
    compiling: threading.Event = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *like: PyTree, brief: bool = False) -> Stage:
        """`function`, `deferred` for arguments `like` these."""
        function = deferred(function, *like)
        abstract = lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type)
        shapes = jax.tree.map(lambda leaf: abstract(jax.typeof(leaf)), (function, *like))
        lower = lambda: jitted(_called, (), brief, shapes).lower(*shapes)
        # JAX takes the code from its cache at the call, and raises any error again there.
        pool, finished = ThreadPoolExecutor(1), threading.Event()
        lowered = pool.submit(with_present_settings(lower)).result()
        pool.submit(with_present_settings(lowered.compile))
        pool.submit(finished.set)
        pool.shutdown(wait=False)
        return cls(function, brief, finished)

    def __call__(self, *arguments: PyTree) -> Any:
        self.compiling.wait()
        return compiled(_called, brief=self.brief)(self.function, *arguments)


def _called(function: Callable[..., T], *arguments: object) -> T:
    return function(*arguments)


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
