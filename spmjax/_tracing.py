"""Whether numbers are known or being traced, and compilation that suits each case."""

from __future__ import annotations

import contextlib
import functools
import gc
import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence, Set
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spmjax._errors import SolverError, warn

P = ParamSpec("P")
T = TypeVar("T")

# A model takes about five programs, of some megabytes each.
_MOST_PROGRAMS = 160
# The latest in use come last.
_programs: OrderedDict[Hashable, Callable[..., object]] = OrderedDict()
_lock = threading.RLock()
_OBJECTS_PER_COLLECTION = 100_000
# An accelerator takes some 40 µs over a step however small, in which a core steps this many cells.
_FEWEST_FOR_ACCELERATOR = 2**14


def is_traced(tree: object) -> bool:
    """Whether `tree` is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def yields_tracers(tree: object) -> bool:
    """Whether what JAX computes from `tree` is traced, as inside `jit` it is even for constants."""
    return is_traced(tree) or is_traced(jax.lax.add(np.float32(0), np.float32(0)))


def known_values(tree: PyTree) -> PyTree:
    """The numbers in `tree`, which plain `grad` leaves known; None under `jit` or `vmap`."""
    values = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    if yields_tracers(values):
        return None
    # A Python number that grad is tracing comes back without the attributes of an array.
    return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "shape") else np.asarray(leaf), values)


def require_numbers(tree: object, user: str) -> None:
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


def _lower_warning(
    context: mlir.LoweringRuleContext, error: object, *, rtol: float, message: str
) -> Sequence[Any]:
    """Only at this stage is it known whether the program is exported, which forbids callbacks."""

    def if_above(error: jax.Array) -> list[jax.Array]:
        report: Callable[..., Any] = functools.partial(_warn_now, rtol=rtol, message=message)
        tell = lambda: jax.debug.callback(report, error)
        jax.lax.cond(error > rtol, tell, lambda: None)
        return []

    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(if_above)(context, error)


@functools.cache
def _callback_effects() -> Set[object]:
    """What tells JAX to keep an operation that has no result."""
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


_warning = Primitive("accuracy_warning")
_warning.multiple_results = True
_warning.def_impl(_warn_now)
_warning.def_effectful_abstract_eval(lambda error, **options: ([], _callback_effects()))
mlir.register_lowering(_warning, _lower_warning)


def cached_by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Caches a function of hashable arguments and a last one, of which it sees only the shapes."""

    @functools.lru_cache(maxsize=64)
    def cached(static: tuple, structure: PyTreeDef, shapes: tuple, precision: np.dtype) -> T:
        return function(*static, jax.tree.unflatten(structure, shapes))

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        leaves, structure = jax.tree.flatten(arguments[-1])
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cached(arguments[:-1], structure, shapes, jax.dtypes.canonicalize_dtype(float))

    return call


def make_room() -> None:
    """Forgets the programs that were used longest ago, before there are too many.

    Each holds memory, and every kernel takes memory maps of its own. XLA crashes when Linux allows
    it no more of those. Only spmjax's own programs are dropped, never the user's.
    """
    kept = _MOST_PROGRAMS
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2:
            kept = len(_programs) // 2
    for key in list(_programs)[: max(len(_programs) - kept, 0)]:
        _programs.pop(key, None)
    if kept < _MOST_PROGRAMS:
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


def devices() -> list[Any]:
    """Those that JAX computes on: all of its best kind, or what `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    """Whether JAX computes on a CPU, and not on an accelerator."""
    is_chosen = jax.config.values["jax_default_device"] is not None
    return (devices()[0].platform if is_chosen else jax.default_backend()) == "cpu"


def suited_device(numbers: float) -> contextlib.AbstractContextManager[object]:
    """Keeps a loop over few `numbers` on the CPU, unless the user has named a device."""
    is_free = jax.config.values["jax_default_device"] is None and jax.devices()[0].platform != "cpu"
    if is_free and numbers < _FEWEST_FOR_ACCELERATOR:
        with contextlib.suppress(RuntimeError):  # JAX may have been started without the CPU.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def compiled(
    function: Callable[..., T], static: tuple[int, ...] = (), *, brief: bool = False
) -> Callable[..., T]:
    """`jit`, tuned for a CPU when called from the top: only there can one pass options.

    It uses the widest vectors, or for a `brief` function, which runs in less time than it
    compiles, the quickest compiler.
    """

    def call(*arguments: object) -> T:
        with seldom_collecting():
            return cast(T, jitted(function, static, brief, arguments)(*arguments))

    return call


def _for_a_cpu(brief: bool) -> dict[str, Any]:
    return {
        # XLA's newer emitters take nearly twice as long over each kernel, and it runs no faster.
        "xla_cpu_use_fusion_emitters": False,
        # The first level compiles sooner than the usual second, and its code is as fast.
        "xla_backend_optimization_level": 0 if brief else 1,
        # Each of the usual 32 parts has a fixed cost, also if no core is free to compile it.
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
    } | ({} if brief else {"xla_cpu_prefer_vector_width": 512})


def jitted(
    function: Callable[..., object], static: tuple[int, ...], brief: bool, arguments: tuple
) -> Any:
    """The `jit` that `compiled` calls for arguments of this structure."""
    nested = yields_tracers(arguments)
    kinds = [v if k in static else jax.tree.structure(v) for k, v in enumerate(arguments)]
    key = function, static, brief, nested, on_cpu(), *kinds
    with _lock:  # The threads of an ensemble then share one program, and one compilation.
        if key not in _programs:
            make_room()
            asked = _for_a_cpu(brief) if on_cpu() and not nested else {}
            flags = os.environ.get("XLA_FLAGS", "")  # The user's own choice stands.
            options = {k: v for k, v in asked.items() if k not in flags and _accepted(k, v)}
            # JAX keeps compiled code as long as its function lives, so each has its own.
            own = functools.wraps(function)(lambda *arguments: function(*arguments))
            _programs[key] = jax.jit(own, static_argnums=static, compiler_options=options or None)
        _programs.move_to_end(key)
        return _programs[key]


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """Tracing makes many objects that last, which Python would keep searching for garbage."""
    usual = gc.get_threshold()
    is_outermost = 0 < usual[0] < _OBJECTS_PER_COLLECTION
    if is_outermost:
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        if is_outermost:
            gc.set_threshold(*usual)


@functools.cache
def _accepted(option: str, value: Any) -> bool:
    """Whether this build of XLA knows the option, as they come and go between its versions."""
    try:
        jax.jit(operator.neg).lower(np.float32(0)).compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
