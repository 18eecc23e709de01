"""The times at which a model's functions jump or have a kink, so that steps can end on them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import SolverError
from spmjax._language.discontinuities.graph import Node
from spmjax._language.discontinuities.model_graph import (
    TIME,
    model_graph,
    parameter_names,
    parameters_among,
    switches_along,
)
from spmjax._language.discontinuities.roots import Searched, first_true, on_host
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape, is_traced

# The leaves of the parameters, with None for those that are not known or not needed.
Leaves = Sequence[Array | None]


class TimeSwitches:
    """The switches of a model that time and the parameters alone decide. False if there are none.

    Attributes:
        parameters: The dotted names of the parameters that move them.
    """

    # The cells in which the search starts. It finds features far narrower than these.
    first_cells = 512
    # The search also halves cells around peaks, so it needs room for more of them than it finds.
    cells_per_jump, spare_cells = 4, 64
    # More than this would not fit in memory, and come from a mistake in units.
    most_jumps = 2**21

    def __init__(self, model: Model, params: Params) -> None:
        self._graph = graph = model_graph(model, params)
        self._switches = switches_along(graph.continuous, TIME)
        self.parameters = parameters_among(label for s in self._switches for label in s.reads)
        self._jumping = set(filter(graph.is_jump, self._switches))
        self._searches: dict[Hashable, Callable[..., Searched]] = {}
        self._last: dict[Hashable, tuple[np.ndarray, int]] = {}

    def __bool__(self) -> bool:
        return bool(self._switches)

    def traced(self, params: Params, t0: Array, t1: Array, capacity: int) -> tuple[Array, Array]:
        """See `time_jumps`."""
        leaves, room = jax.tree.leaves(params), self._room(capacity)
        # A `floor` with too many times then gives too many, even if rounding loses its first.
        parts, searched = self._solved(self._switches, leaves, t0, t1, capacity + 2)
        cells: Array | int = 0
        if searched:
            *found, cells = self._search(searched, room, leaves, t0, t1)
            parts.append(found)
        times, kept = self._merged(parts, t0, t1, jnp)
        chosen, real = first_true(kept, capacity)
        times = jnp.where(real, times[chosen], t1)
        # Coincident times come in the order of their ranks, which rounding must not upset.
        in_order = jnp.clip(jax.lax.cummax(jax.lax.stop_gradient(times)), t0, t1)
        times = jax.lax.stop_gradient(in_order) + (times - jax.lax.stop_gradient(times))
        return jnp.where(real, times, np.inf), (cells > room) | (kept.sum() > capacity)

    def capacity(self, params: Params, t0: ArrayLike, t1: ArrayLike, steps: int) -> int:
        """See `time_jump_capacity`."""
        line, span = self._graph.line(TIME, self._numbers(params)), (_number(t0), _number(t1))
        timed = span[0] is not None and span[1] is not None
        known = [each for each in self._switches if timed and line.knows(each)]
        lower, upper = map(float, span) if timed else (-math.inf, math.inf)  # type: ignore[arg-type]
        bounds = [line.most_points(s, lower, upper) for s in self._switches if s not in known]
        count = int(sum(n for n in bounds if n <= self.most_jumps))
        count += steps * any(n > self.most_jumps for n in bounds)
        return count + (self._counted(known, params, lower, upper)[1] if known else 0)

    def are_known(self, params: Params) -> bool:
        """Whether nothing that moves the switches is traced, so that `known` gives all there is."""
        leaves = [None if is_traced(leaf) else leaf for leaf in jax.tree.leaves(params)]
        return all(map(self._graph.line(TIME, leaves).knows, self._switches))

    def known(self, params: Params, t0: float, t1: float) -> np.ndarray:
        """The times themselves, on the host, where the parameters that move them are numbers."""
        if not self:
            return np.zeros(0)
        return self._counted(self._switches, params, float(t0), float(t1))[0].copy()

    def _numbers(self, params: Params) -> list[np.ndarray | None]:
        """The leaves of `params` that are known and move a switch; None for the others."""
        leaves = zip(parameter_names(params), jax.tree.leaves(params), strict=True)
        return [_number(leaf) if name in self.parameters else None for name, leaf in leaves]

    def _counted(
        self, switches: list[Node], params: Params, t0: float, t1: float
    ) -> tuple[np.ndarray, int]:
        """The times, and the capacity that gives the search room to find them."""
        leaves = self._numbers(params)
        call = *switches, t0, t1, *(None if leaf is None else leaf.tobytes() for leaf in leaves)
        if (known := self._last.get(call)) is not None:
            return known
        line = self._graph.line(TIME, leaves)
        floors = (s for s in switches if line.is_solvable(s) and s.kind == "floor")
        most = self._checked(max((line.most_points(s, t0, t1) / s.size for s in floors), default=0))
        (start, stop), cells = np.array([t0, t1], line.variable.dtype), 0
        with jax.ensure_compile_time_eval():
            parts, searched = self._solved(switches, leaves, start, stop, most)
        parts = jax.device_get(parts)  # Under `jit`, any operation on a JAX array is traced.
        solved = sum(np.sum((t0 <= times) & (times <= t1)) for times, *_ in parts)
        capacity = 2 ** max(6, int(solved).bit_length())
        while searched:
            key = searched, capacity, jax.tree.structure(leaves)
            if key not in self._searches:
                search = functools.partial(self._search, searched, self._room(capacity))
                self._searches[key] = on_host(search, leaves, start, stop)
            *found, cells = jax.device_get(self._searches[key](leaves, start, stop))
            if cells <= self._room(capacity):
                parts.append(found)
                break
            capacity = self._checked(8 * capacity)
        times, kept = self._merged(parts, start, stop, np)
        needed = max(int(kept.sum()), math.ceil((cells - self.spare_cells) / self.cells_per_jump))
        self._last = {call: (known := (np.sort(np.clip(times[kept], start, stop)), needed))}
        return known

    def _solved(
        self, switches: Sequence[Node], leaves: Leaves, t0: Array, t1: Array, most: int
    ) -> tuple[list[Sequence[Array]], tuple[Node, ...]]:
        """The times known in closed form, as the search gives them, and the other switches."""
        line, parts = self._graph.line(TIME, leaves), list[Sequence[Array]]()
        for switch in filter(line.is_solvable, switches):
            times = line.solved(switch, t0, t1, most)
            flags = switch in self._jumping, line.moves(switch)
            parts.append([times, *(np.full(times.shape, flag) for flag in flags)])
        return parts, tuple(each for each in switches if not line.is_solvable(each))

    def _search(
        self, switches: Sequence[Node], room: int, leaves: Leaves, t0: Array, t1: Array
    ) -> Searched:
        edges = jnp.linspace(t0, t1, self.first_cells + 1)
        return self._graph.line(TIME, leaves).searched(switches, self._jumping, edges, room)

    def _room(self, capacity: int) -> int:
        return self.cells_per_jump * capacity + self.spare_cells

    def _checked(self, count: float) -> int:
        if not count <= self.most_jumps:
            raise SolverError(
                f"A rate switches more than {self.most_jumps // 2:,} times during this run. Check "
                "the units of c.t where it is rounded, divided with a remainder or put into a sine."
            )
        return int(count)

    def _merged(
        self, parts: Sequence[Sequence[Array]], t0: Array, t1: Array, xp: ModuleType
    ) -> tuple[Array, Array]:
        """All times in order, and which to keep: of those that coincide, the ones of highest rank.

        The rank is 2 for a jump that moves, 1 for a fixed one and 0 for a kink.
        """
        times, jumps, moves = (xp.concatenate(each) for each in zip(*parts, strict=True))
        ranks = jumps * (1 + moves.astype(times.dtype))
        plain = times if xp is np else jax.lax.stop_gradient(times)
        cell = (t1 - t0) / self.first_cells
        rounding = lambda t: 2 * np.finfo(times.dtype).eps * (xp.abs(t) + cell)
        inside = (plain >= t0 - rounding(t0)) & (plain <= t1 + rounding(t1))
        plain = xp.where(inside, plain, t1)
        order = xp.argsort(xp.where(inside, plain - ranks * rounding(plain), np.inf))
        plain, ranks = plain[order], ranks[order]
        # A fixed jump beside a moving one must stay, since the two part.
        repeats = (xp.abs(xp.diff(plain)) <= 2 * rounding(plain[1:])) & (
            (ranks[1:] == 0) | ((ranks[1:] == 1) & (ranks[:-1] == 1))
        )
        return times[order], inside[order] & ~xp.pad(repeats, (1, 0))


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


def jumps_in_time(system: System, delay: str) -> bool:
    """Whether the value of a delay has a switch in time."""
    return bool(switches_along(model_graph(system.model, system.params).of_delays[delay], TIME))


def time_jump_capacity(
    model: Model, params: Params, t0: ArrayLike, t1: ArrayLike, steps: int
) -> int:
    """The capacity that `time_jumps` needs: counted where the numbers are known, else a bound.

    Where nothing bounds the count, as for a season whose period is traced, it allows for `steps`.
    """
    switches = time_switches(model, params)
    return switches.capacity(params, t0, t1, steps) if switches else 0


def _number(value: ArrayLike) -> np.ndarray | None:
    """`value` on the host, if it is known. Plain `grad` leaves it so."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)
