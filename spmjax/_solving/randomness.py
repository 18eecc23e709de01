"""What a random run asks of a call: a key, the paths of its parameters, and no derivatives."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import SolverError
from spmjax._language.fluctuation import (
    Fluctuating,
    Path,
    RandomParameter,
    fluctuating,
    interval_of,
)
from spmjax._language.parameters import Params, as_arrays, as_given, as_mapping, replaced, updated
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import is_stochastic
from spmjax._solving.schedule import checked_times
from spmjax._tracing import compiled, is_traced, known_values

T = TypeVar("T")

# A path begins this many intervals before its run, for rates that read it with a lag.
LAGS = 64


def typed_key(key: jax.Array | None, user: str) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    if key is not None and dtype == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if key is None or dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise SolverError(f"{user} needs one random key. Pass key=jax.random.key(0).")
    return key


def checked_key(
    scheme: Scheme | None, key: jax.Array | None, *, has_paths: bool = False
) -> jax.Array | None:
    """The key of a stochastic scheme. One that neither it nor any path would use is refused."""
    if scheme is not None and is_stochastic(scheme):
        return typed_key(key, repr(scheme))
    if key is not None and not has_paths:
        raise SolverError(
            "key has no effect, since the scheme is deterministic and no parameter is Fluctuating "
            "or Resampled. For a run of random individuals, pass scheme=Individuals(capacity)."
        )
    return None


def key_for(key: jax.Array, name: str) -> jax.Array:
    """A parameter's own key, so that adding another does not change its path."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


@pytree
class Drawing:
    """Parameters of which some are still to be drawn, over intervals that cover a run.

    Attributes:
        firsts: By the name of each of those, its first interval.
        windows: For each, its name, its number of intervals, and whether they are correlated.
    """

    params: Params
    key: jax.Array
    firsts: dict[str, Array]
    windows: tuple[tuple[str, int, bool], ...] = static()

    @classmethod
    def of(
        cls, params: Params, times: Array, key: jax.Array | None, rows: Params | None = None
    ) -> Drawing | None:
        """None if nothing is left to chance. `rows` holds the members' own values."""
        firsts, windows = {}, []
        known = known_values(times) if is_traced(times) else times
        of_members = fluctuating(updated(params, rows or {}))
        for name, each in fluctuating(params).items():
            if key is None and _is_known_throughout(each, known):
                continue
            is_fitted = isinstance(each, Fluctuating) and each.values is not None
            ends = ", whose values do not cover the run," * is_fitted
            key = typed_key(key, f"The {type(each).__name__} parameter {name!r}{ends}")
            firsts[name], count = _window(each, times if known is None else np.asarray(known))
            windows.append((name, count, of_members[name].is_correlated))
        return None if key is None or not windows else cls(params, key, firsts, tuple(windows))

    def paths(self) -> dict[str, Path]:
        return jax.tree.map(_on_host, _paths(self))

    def of_member(self, own: Params, index: ArrayLike) -> Params:
        """All parameters of one member of an ensemble."""
        params, key = updated(self.params, own), jax.random.fold_in(self.key, index)
        return replaced(params, Drawing(params, key, self.firsts, self.windows).paths())


@functools.partial(compiled, brief=True)
def _paths(drawing: Drawing) -> dict[str, Path]:
    found, paths = fluctuating(drawing.params), {}
    for name, count, correlated in drawing.windows:
        intervals = jnp.arange(count, dtype=np.int32) + drawing.firsts[name]
        paths[name] = found[name].drawn(key_for(drawing.key, name), intervals, correlated)
    return paths


def _on_host(leaf: Array) -> Array:
    return leaf if is_traced(leaf) else np.asarray(leaf)


def _is_known_throughout(each: RandomParameter, times: Array | None) -> bool:
    if not isinstance(each, Fluctuating) or each.values is None:
        return False
    if times is None:
        return True
    with jax.ensure_compile_time_eval():
        first, last = np.asarray(interval_of(np.asarray(times)[[0, -1]], each.every))
    return bool(each.first <= first and last < each.first + len(each.values))


def _window(each: RandomParameter, times: Array) -> tuple[Array, int]:
    """The first interval and their number, which takes few values since each is compiled."""
    if is_traced(times):  # As many as there is room for among the events of such a run.
        start = jax.lax.stop_gradient(times[0])
        return interval_of(start, each.every).astype(np.int32) - LAGS, 2048
    first, last = math.ceil(times[0] / each.every) - 2 - LAGS, math.ceil(times[-1] / each.every)
    if isinstance(each, Fluctuating) and each.start is not None:
        first = min(first, each.first)
    if last - first > 2**21 or max(-first, last) > 2**30:
        raise SolverError(
            f"A run from {times[0]:g} to {times[-1]:g} has too many intervals of {each.every:g}. "
            "Check that `every` and ts are in the same unit, and count time from near the start."
        )
    return np.asarray(first, np.int32), 2 ** (last - first + 8).bit_length()


def with_paths(params: Params, times: Array, key: jax.Array | None) -> Params:
    """`params` with a path in the place of each parameter that is left to chance."""
    drawing = Drawing.of(as_arrays(params), times, key) if fluctuating(params) else None
    return replaced(params, drawing.paths()) if drawing else params


def draw_paths(params: Params, ts: ArrayLike | Sequence[float], key: jax.Array) -> Params:
    """`params` with each `Fluctuating` and `Resampled` fixed at the path that `solve` would draw.

    Use it to see the values behind a run, or for a `stepper`. Member `i` of an ensemble has the
    paths of `jax.random.fold_in(key, i)`.

    Args:
        params: The parameters.
        ts: Increasing times, which the paths will cover.
        key: A JAX random key.

    Example:
        >>> import jax, spmjax as spm
        >>> drawn = spm.draw_paths({"s": spm.Fluctuating(0, 1)}, [0, 10], jax.random.key(0))
        >>> bool(drawn["s"](0.2) == drawn["s"](1.0) != drawn["s"](1.1))
        True
    """
    times, key = checked_times(ts, traceable=True), typed_key(key, "draw_paths")
    return as_given(with_paths(as_mapping(params), times, key))  # type: ignore[return-value]


@jax.custom_jvp
def without_derivatives(inputs: T) -> T:
    """`inputs`, or an error if they are being differentiated."""
    return inputs


@without_derivatives.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise SolverError(
        "A stochastic run has no derivative, since its events are random and discrete. Take "
        "gradients, and fit, with a deterministic scheme such as Cohort() or FiniteVolume()."
    )
