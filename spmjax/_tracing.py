"""Whether numbers are known or being traced, and compilation that suits each case."""

from __future__ import annotations

import contextlib
import functools
import gc
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import ArrayLike

from spmjax._errors import SolverError, warn

P = ParamSpec("P")
T = TypeVar("T")

_caches: list[functools._lru_cache_wrapper[Any]] = []


def is_traced(tree: Any) -> bool:
    """Whether `tree` is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def yields_tracers(tree: Any) -> bool:
    """Whether what JAX computes from `tree` is traced, as inside `jit` it is even for constants."""
    return is_traced(tree) or is_traced(jax.lax.add(np.float32(0), np.float32(0)))


def known_values(tree: Any) -> Any:
    """The numbers in `tree`, which plain `grad` leaves known; None under `jit` or `vmap`."""
    values = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if yields_tracers(values) else values


def require_numbers(tree: Any, user: str) -> None:
    """Refuses to go on under any transformation, for what runs on the host."""
    if yields_tracers(tree):
        raise SolverError(f"{user} needs numbers: call it outside jit, vmap and grad.")


def warn_when_run(error: ArrayLike, rtol: float, message: str) -> None:
    """Warns if `error` is above `rtol`: now if it is known, or else each time the program runs.

    A batch warns once, with its largest error in the place of "{error}" in `message`, which may
    give a format as `str.format` does. NaN does not warn. An exported program has no warning.
    """
    error = jax.lax.stop_gradient(error) if is_traced(error) else error
    if is_traced(error):
        _warning.bind(_largest(jnp.asarray(error)), rtol=rtol, message=message)
    else:
        _warn_now(np.fmax.reduce(np.ravel(error), initial=0), rtol=rtol, message=message)


def _warn_now(error: ArrayLike, *, rtol: float, message: str) -> list[jax.Array]:
    if np.asarray(error) > rtol:
        warn(message.format(error=np.asarray(error).item()))
    return []


@jax.custom_batching.custom_vmap
def _largest(values: jax.Array) -> jax.Array:
    """The greatest value, over all the members of a `vmap` too."""
    return jnp.max(jnp.where(jnp.isnan(values), 0, values), initial=0)


_largest.def_vmap(lambda size, batched, values: (_largest(values), False))


def _lower_warning(context: mlir.LoweringRuleContext, error: object, **options: Any) -> Any:
    """Only at this stage is it known whether the program is exported, which forbids callbacks."""

    def if_above(error: jax.Array) -> list[jax.Array]:
        report: Callable[..., Any] = functools.partial(_warn_now, **options)
        tell = lambda: jax.debug.callback(report, error)
        jax.lax.cond(error > options["rtol"], tell, lambda: None)
        return []

    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(if_above)(context, error)


@functools.cache
def _callback_effects() -> Any:
    """What tells JAX to keep an operation that has no result."""
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


_warning = Primitive("accuracy_warning")
_warning.multiple_results = True
_warning.def_impl(_warn_now)
_warning.def_effectful_abstract_eval(lambda error, **options: ([], _callback_effects()))
mlir.register_lowering(_warning, _lower_warning)


def cached_by_shape(function: Callable[..., Any]) -> Callable[..., Any]:
    """Caches a function of hashable arguments and a last one, of which it sees only the shapes."""

    @functools.lru_cache(maxsize=256)
    def cached(static: tuple[Any, ...], structure: Any, shapes: tuple[Any, ...], _: Any) -> Any:
        return function(*static, jax.tree.unflatten(structure, shapes))

    _caches.append(cached)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[-1])
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cached(arguments[:-1], structure, shapes, jax.dtypes.canonicalize_dtype(float))

    return call


def make_room() -> None:
    """Forgets compiled code before there is too much of it.

    Every kernel takes memory maps of its own, and XLA crashes when Linux allows it no more. Some
    hundreds of models in one process are enough for that.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2:
            clear_caches()
            gc.collect()


def double_precision(on: bool) -> contextlib.AbstractContextManager[None]:
    """JAX's own context for float64, which has moved between its versions."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(on)


def with_present_settings(function: Callable[P, T]) -> Callable[P, T]:
    """`function` for another thread, which JAX's context managers would not reach."""
    switches = [each for each in vars(jax).values() if isinstance(each, type(jax.log_compiles))]
    settings = [(each, each.value) for each in switches]
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with double_precision(double), contextlib.ExitStack() as stack:
            for switch, value in settings:
                if switch.value != value:
                    stack.enter_context(switch(value))
            return function(*arguments, **options)

    return call


def on_cpu() -> bool:
    """Whether JAX computes on a CPU, and not on an accelerator."""
    return jax.default_backend() == "cpu"


def clear_caches() -> None:
    """Forgets all that has been traced and compiled."""
    jax.clear_caches()
    for cache in _caches:
        cache.cache_clear()


def compiled(
    function: Callable[..., Any], static: tuple[int, ...], *, brief: bool = False
) -> Callable[..., Any]:
    """`jit`, tuned for a CPU when called from the top: only there can one pass options.

    It uses the widest vectors, or for a `brief` function, which runs in less time than it
    compiles, the quickest compiler.
    """
    nested = jax.jit(function, static_argnums=static)
    quick = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
    wanted: dict[str, Any] = quick if brief else {"xla_cpu_prefer_vector_width": 512}

    @functools.cache
    def outermost() -> Callable[..., Any]:
        options = {name: value for name, value in wanted.items() if _accepted(name, value)}
        return jax.jit(function, static_argnums=static, compiler_options=options or None)

    def call(*arguments: Any) -> Any:
        return (nested if yields_tracers(arguments) else outermost())(*arguments)

    return call


@functools.cache
def _accepted(option: str, value: Any) -> bool:
    """Whether this build of XLA knows the option, as they come and go between its versions."""
    try:
        jax.jit(operator.neg).lower(np.float32(0)).compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return on_cpu()
