"""Has XLA compile a whole time loop as one CPU kernel.

Its CPU runtime otherwise dispatches every fused operation apart, which takes most of the time of a
step on a few hundred cells. The attribute `xla_cpu_small_call` on a call prevents that, but only
some operations can be compiled in this way. Which ones a loop holds is not known until `vmap` and
`grad` have rewritten it. So the loop is an ordinary `jit` between two marks. The marks follow it
through every transformation, and set the attribute last of all, on the StableHLO program.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

P = ParamSpec("P")
T = TypeVar("T")

# What XLA can compile in this way changes between its versions, and the rest is an error. So the
# attribute is only set on those that the tests run on.
_TESTED = "0.7.2", "0.8.3", "0.9.2", "0.10.1", "0.11.2", "0.12.1", "0.12.2"
_APPLIES = jax.__version__ in _TESTED


def as_one_kernel(loop: Callable[P, T]) -> Callable[P, T]:
    """`loop`, with the same values and derivatives."""
    if not _APPLIES or jax.config.values["jax_disable_jit"]:
        return loop

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        traced, shapes = jax.make_jaxpr(lambda: loop(*arguments, **options), return_shape=True)()

        def time_loop(inputs: list[jax.Array]) -> list[jax.Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, inputs)

        outputs = _marked(jax.jit(time_loop)(_marked(traced.consts)))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _marked(values: Sequence[jax.Array]) -> list[jax.Array]:
    is_real = lambda value: jnp.issubdtype(value.dtype, jnp.floating)
    return [_mark.bind(v) if isinstance(v, jax.core.Tracer) and is_real(v) else v for v in values]


# The identity on its first operand. Others only keep a loop marked whose own results are unused.
_mark = Primitive("one_kernel")
_mark.def_impl(lambda value, *others: value)
_mark.def_abstract_eval(lambda value, *others: value)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    value, tangent = _mark.bind(*primals), tangents[0]
    return value, tangent if isinstance(tangent, ad.Zero) else _mark.bind(tangent, value)


def _transpose(cotangent: Any, _: Any, *others: Any) -> list[Any]:
    marked = None if isinstance(cotangent, ad.Zero) else _mark.bind(cotangent, *others)
    return [marked, *[None] * len(others)]


ad.primitive_jvps[_mark] = _jvp
ad.primitive_transposes[_mark] = _transpose
if _APPLIES:
    from spmjax._numerics.one_kernel_lowering import lowered

    batching.primitive_batchers[_mark] = lambda operands, axes: (_mark.bind(*operands), axes[0])
    # A cached rule would be lowered in a function of its own, and so not see the call.
    mlir.register_lowering(_mark, lowered, cacheable=False)
