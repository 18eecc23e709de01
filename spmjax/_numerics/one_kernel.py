"""Has XLA compile a whole time loop as one CPU kernel.

Its CPU runtime otherwise dispatches every fused operation apart, which takes most of the time of a
step on a few hundred cells. A tag on the call prevents that, but a loop that holds certain
operations then fails to compile, or even stops the process. So the tag is only set after looking
at the loop, and again whenever `vmap` rewrites it. Derivatives use the plain form.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

T = TypeVar("T")

# Operations that XLA writes out in place: with no call to its runtime, and no loop of their own.
_INLINE = frozenset(
    """abs add add_any and argmax argmin atan atan2 broadcast_in_dim cbrt ceil clamp closed_call
    concatenate cond convert_element_type copy copy_p cos cosh cummax cummin cumsum custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem remat2 reshape rev round rsqrt select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xor""".split()  # noqa: SIM905
)
# XLA makes a kernel of a loop over fewer bytes by itself, and aborts on one kernel inside another.
_FEWEST_BYTES = 1024
# Larger operations gain more from the runtime's threads than they lose by being dispatched.
_MOST_NUMBERS = 2**18


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the same values and derivatives."""

    def call(*arguments: Any) -> T:
        if not is_available():
            return function(*arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _run(traced, jax.tree.leaves(arguments))
        )

    return call


@functools.cache
def is_available() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__ >= (0, 10)


def _run(traced: ClosedJaxpr, leaves: list[Any]) -> list[jax.Array]:
    count = len(traced.consts)

    def plain(*inputs: Any) -> list[jax.Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs[:count]))(*inputs[count:])

    if not all(map(_fits, _equations(traced.jaxpr))):
        return plain(*traced.consts, *leaves)

    @jax.custom_batching.custom_vmap
    def tagged(*inputs: Any) -> list[jax.Array]:
        from jax.experimental.xla_metadata import set_xla_metadata

        outputs = jax.jit(plain)(*inputs)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    @tagged.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> tuple[list[jax.Array], list[bool]]:
        axes = [0 if each else None for each in batched]
        outputs = as_one_kernel(jax.vmap(plain, axes, axis_size=size))(*inputs)
        return outputs, [True] * len(outputs)

    outer = jax.custom_jvp(tagged)

    @functools.partial(outer.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        # Only what moves is differentiated, as it would be without the tag.
        moving = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        partial = lambda some: plain(*(some.get(k, each) for k, each in enumerate(primals)))
        return jax.jvp(partial, ({k: primals[k] for k in moving},), (moving,))

    return outer(*traced.consts, *leaves)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for option in jax.tree.leaves(equation.params):
            inner = getattr(option, "jaxpr", option)
            if isinstance(inner, Jaxpr):
                yield from _equations(inner)


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    results: list[Any] = [var.aval for var in equation.outvars]
    if name in ("scan", "while"):
        carried = results[: equation.params.get("num_carry", len(results))]
        return sum(each.size * each.dtype.itemsize for each in carried) > _FEWEST_BYTES
    if name == "dot_general":  # A product of two matrices is a call to a library.
        return results[0].ndim < 2
    return name in _INLINE and all(each.size <= _MOST_NUMBERS for each in results)
