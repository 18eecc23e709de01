"""The times at which a model's functions jump or have a kink, so that steps can end on them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import SolverError
from spmjax._language.discontinuities.graph import Node, switches_in
from spmjax._language.discontinuities.model_graph import (
    TIME,
    model_graph,
    only_parameters,
    parameter_names,
    parameters_among,
)
from spmjax._language.discontinuities.roots import Line, first_true, on_host
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape, is_traced

# The cells in which the search starts. It finds features far narrower than these.
_FIRST_CELLS = 512
# The search also halves cells around peaks, so it needs room for more of them than it finds.
_CELLS_PER_JUMP, _SPARE_CELLS = 4, 64
_MOST_JUMPS = 2**21

# The leaves of the parameters, with None for those that are not known or not needed.
Leaves = Sequence[Array | None]


class TimeSwitches:
    """The switches of a model that time and the parameters alone decide. False if there are none.

    Attributes:
        parameters: The dotted names of the parameters that move them.
    """

    def __init__(self, model: Model, params: Params) -> None:
        self._graph = graph = model_graph(model, params)
        timed = switches_in(graph.continuous, TIME)
        self._switches = [each for each in timed if only_parameters(each.reads - {TIME})]
        self.parameters = parameters_among(label for s in self._switches for label in s.reads)
        self._jumping = {each for each in self._switches if graph.is_jump(each)}
        self._solvable = set(filter(graph.line(TIME).is_solvable, self._switches))
        self._searches: dict[Hashable, Callable[..., Any]] = {}
        self._last: tuple[Hashable, Any] = None, None

    def __bool__(self) -> bool:
        return bool(self._switches)

    def traced(self, params: Params, t0: Array, t1: Array, capacity: int) -> tuple[Array, Array]:
        """See `time_jumps`."""
        leaves = jax.tree.leaves(params)
        parts, overflow = self._candidates_in_closed_form(self._switches, leaves, t0, t1, capacity)
        if searched := tuple(each for each in self._switches if each not in self._solvable):
            found, cells = self._candidates_by_search(searched, capacity, leaves, t0, t1)
            parts, overflow = [*parts, found], overflow | (cells > _room(capacity))
        times, kept = _merged(parts, t0, t1, jnp)
        chosen, real = first_true(kept, capacity)
        times = jnp.where(real, times[chosen], t1)
        # Coincident times come in the order of their ranks, which rounding must not upset.
        in_order = jnp.clip(jax.lax.cummax(jax.lax.stop_gradient(times)), t0, t1)
        times = jax.lax.stop_gradient(in_order) + (times - jax.lax.stop_gradient(times))
        return jnp.where(real, times, np.inf), overflow | (kept.sum() > capacity)

    def capacity(self, params: Params, t0: ArrayLike, t1: ArrayLike, steps: int) -> int:
        """See `time_jump_capacity`."""
        leaves = self._numbers(params)
        line, span = self._graph.line(TIME, leaves), (_number(t0), _number(t1))
        timed = span[0] is not None and span[1] is not None
        known = [each for each in self._switches if timed and line.knows(each)]
        lower, upper = map(float, span) if timed else (-math.inf, math.inf)  # type: ignore[arg-type]
        bounds = [line.most_points(s, lower, upper) for s in self._switches if s not in known]
        count = int(sum(n for n in bounds if n <= _MOST_JUMPS))
        count += steps * any(n > _MOST_JUMPS for n in bounds)
        if known:
            times, needed = self._known(known, leaves, lower, upper)
            count += max(len(times), needed)
        return count

    def are_known(self, params: Params) -> bool:
        """Whether nothing that moves the switches is traced, so that `known` gives all there is."""
        leaves = [None if is_traced(leaf) else leaf for leaf in jax.tree.leaves(params)]
        return all(map(self._graph.line(TIME, leaves).knows, self._switches))

    def known(self, params: Params, t0: float, t1: float) -> np.ndarray:
        """The times themselves, on the host, where the parameters that move them are numbers."""
        if not self:
            return np.zeros(0)
        return self._known(self._switches, self._numbers(params), float(t0), float(t1))[0].copy()

    def _numbers(self, params: Params) -> list[np.ndarray | None]:
        """The leaves of `params` that are known and move a switch; None for the others."""
        leaves = zip(parameter_names(params), jax.tree.leaves(params), strict=True)
        return [_number(leaf) if name in self.parameters else None for name, leaf in leaves]

    def _known(
        self, switches: list[Node], leaves: Leaves, t0: float, t1: float
    ) -> tuple[np.ndarray, int]:
        """The times, and the capacity that gives the search room to find them."""
        key = *switches, t0, t1, *(None if leaf is None else leaf.tobytes() for leaf in leaves)
        if self._last[0] != key:
            self._last = key, self._counted(switches, leaves, t0, t1)
        return self._last[1]

    def _counted(
        self, switches: list[Node], leaves: Leaves, t0: float, t1: float
    ) -> tuple[np.ndarray, int]:
        line = self._graph.line(TIME, leaves)
        floors = (s for s in switches if s in self._solvable and s.kind == "floor")
        most = _checked(max((line.most_points(s, t0, t1) / s.size for s in floors), default=0))
        (start, stop), needed = np.array([t0, t1], line.variable.dtype), 0
        with jax.ensure_compile_time_eval():
            parts, _ = self._candidates_in_closed_form(switches, leaves, start, stop, most)
        if searched := tuple(each for each in switches if each not in self._solvable):
            solved = sum(np.sum((t0 <= times) & (times <= t1)) for times, _ in parts)
            capacity = 2 ** max(6, int(solved).bit_length())
            while True:
                key = searched, capacity, jax.tree.structure(leaves)
                if key not in self._searches:
                    search = functools.partial(self._candidates_by_search, searched, capacity)
                    self._searches[key] = on_host(search, leaves, start, stop)
                found, cells = self._searches[key](leaves, start, stop)
                if int(cells) <= _room(capacity):
                    break
                capacity = _checked(8 * capacity)
            parts.append(found)
            needed = math.ceil((int(cells) - _SPARE_CELLS) / _CELLS_PER_JUMP)
        times, kept = _merged([tuple(map(np.asarray, part)) for part in parts], start, stop, np)
        return np.sort(np.clip(times[kept], start, stop)), needed

    def _candidates_in_closed_form(
        self, switches: Sequence[Node], leaves: Leaves, t0: Array, t1: Array, capacity: int
    ) -> tuple[list[tuple[Array, Array]], Array | np.bool_]:
        """Times and their ranks, and whether a `floor` has more than `capacity` of them."""
        line, overflow = self._graph.line(TIME, leaves), np.False_
        parts: list[tuple[Array, Array]] = []
        for switch in (each for each in switches if each in self._solvable):
            times = line.solved(switch, t0, t1, capacity + 1)
            if switch.kind == "floor":
                overflow |= (times.reshape(switch.size, -1)[:, -1] <= t1).any()
            rank = _rank(np.asarray(switch in self._jumping), np.asarray(line.moves(switch)))
            parts.append((times, np.full(times.shape, rank)))
        return parts, overflow

    def _candidates_by_search(
        self, switches: Sequence[Node], capacity: int, leaves: Leaves, t0: Array, t1: Array
    ) -> tuple[tuple[Array, Array], Array]:
        line: Line = self._graph.line(TIME, leaves)
        edges = jnp.linspace(t0, t1, _FIRST_CELLS + 1)
        found = line.searched(switches, self._jumping, edges, _room(capacity))
        return (found.points, _rank(found.jumps, found.moves)), found.cells


time_switches = cached_by_shape(TimeSwitches)


def time_jumps(system: System, t0: ArrayLike, t1: ArrayLike, capacity: int) -> tuple[Array, Array]:
    """The sorted times from `t0` to `t1` of every jump and kink, and whether some found no room.

    There are `capacity` of them, padded with infinity, with their derivatives in the parameters.
    Those that coincide are merged, except that a jump which a parameter moves stays apart and
    comes first.
    """
    switches = time_switches(system.model, system.params)
    if not switches:
        return jnp.full(capacity, np.inf, system.dtype), jnp.asarray(False)
    t0, t1 = (jax.lax.stop_gradient(jnp.asarray(t, system.dtype)) for t in (t0, t1))
    return switches.traced(system.params, t0, t1, capacity)


def time_jump_capacity(
    model: Model, params: Params, t0: ArrayLike, t1: ArrayLike, steps: int
) -> int:
    """The capacity that `time_jumps` needs: counted where the numbers are known, else a bound.

    Where nothing bounds the count, as for a season whose period is traced, it allows for `steps`.
    """
    switches = time_switches(model, params)
    return switches.capacity(params, t0, t1, steps) if switches else 0


def _room(capacity: int) -> int:
    return _CELLS_PER_JUMP * capacity + _SPARE_CELLS


def _checked(count: float) -> int:
    if not count <= _MOST_JUMPS:
        raise SolverError(
            f"A rate switches more than {_MOST_JUMPS // 2:,} times during this run. Check the "
            "units of c.t where it is rounded, divided with a remainder or put into a sine."
        )
    return int(count)


def _number(value: ArrayLike) -> np.ndarray | None:
    """`value` on the host, if it is known. Plain `grad` leaves it so."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def _rank(jumps: Array, moves: Array) -> Array:
    """2 for a jump that moves, 1 for a fixed one and 0 for a kink."""
    return jumps * (1 + moves.astype(np.int32))


def _merged(
    parts: Sequence[tuple[Array, ...]], t0: Array, t1: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """All times in order, and which to keep: of those that coincide, the ones of highest rank."""
    times, ranks = (xp.concatenate(each) for each in zip(*parts, strict=True))
    plain = times if xp is np else jax.lax.stop_gradient(times)
    rounding = lambda t: 2 * np.finfo(times.dtype).eps * (xp.abs(t) + (t1 - t0) / _FIRST_CELLS)
    inside = (plain >= t0 - rounding(t0)) & (plain <= t1 + rounding(t1))
    plain = xp.where(inside, plain, t1)
    order = xp.argsort(
        xp.where(inside, plain - ranks.astype(times.dtype) * rounding(plain), np.inf)
    )
    plain, ranks = plain[order], ranks[order]
    # A fixed jump beside a moving one must stay, since the two part.
    repeats = (xp.abs(xp.diff(plain)) <= 2 * rounding(plain[1:])) & (
        (ranks[1:] == 0) | ((ranks[1:] == 1) & (ranks[:-1] == 1))
    )
    return times[order], inside[order] & ~xp.pad(repeats, (1, 0))
