"""Tells when two thresholds lie too close together for a derivative in their positions.

Moving one of them changes the rates in the stretch between the two. A run that has no point in that
stretch cannot tell which rate belongs to which threshold, though its values are right.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.breaks import breaks_with_switches, may_break
from spmjax._language.discontinuities.in_time import time_switches
from spmjax._language.discontinuities.model_graph import axis_label, model_graph, parameters_among
from spmjax._language.model import delays
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Flag, Scalar, rounding
from spmjax._schemes.resolution import cells_of, is_on_grid
from spmjax._solving.adaptive.runs import Runs
from spmjax._solving.adaptive.state_events import Approach
from spmjax._solving.events import located_jumps
from spmjax._solving.schedule import Capacity


def coinciding(
    runs: Runs,
    approach: Approach | None,
    room: Capacity | None,
    moved: Collection[str],
    direction: Params | None,
) -> Scalar | None:
    """1 if the parameters `moved` part two such thresholds, or else 0; None if none could.

    `direction` is a change in them, and `room` is there if they may move jumps in time.
    """
    system, found = runs.main.system, list(_on_axes(runs, moved))
    if runs.switches and approach and len(set(runs.switches.movers)) > 1:
        parted = _differ([each.intersection(moved) for each in runs.switches.movers])
        found.append(jnp.any(approach.together & parted))
    if room and (
        delays(system.model)
        or (room.jumps > 1 and time_switches(system.model, system.params).parameters)
    ):
        found.append(_in_time(runs, room, direction))
    return jnp.any(jnp.stack(found)).astype(system.dtype) if found else None


def _differ(items: Sequence[object]) -> np.ndarray:
    return np.array([[a != b for a in items] for b in items], bool)


def _in_time(runs: Runs, room: Capacity, direction: Params | None) -> Flag:
    if direction is None:
        return jnp.asarray(False)
    system, (first, last) = runs.main.system, runs.control.knots.ends[np.array([0, -1])]
    bound = lambda params: System(system.model, params, system.earlier)
    jumps = lambda params: jnp.sort(located_jumps(bound(params), first, last, room))
    times, moves = jax.jvp(jumps, (system.params,), (direction,))
    meet = (jnp.diff(times) <= rounding(times[1:])) & (first < times[1:]) & (times[1:] < last)
    return jnp.any(meet & (jnp.abs(jnp.diff(moves)) > 1e-3 * jnp.abs(moves[1:])))


def _on_axes(runs: Runs, moved: Collection[str]) -> Iterator[Flag]:
    system, scheme = runs.main.system, runs.main.scheme
    model, graph = system.model, model_graph(system.model, system.params)
    for name, population in model.populations.items():
        for axis, (lower, upper) in population.continuous.items():
            breaks = [b for b in breaks_with_switches(system, name, axis, True) if b.switches]
            movers = [parameters_among(r for s in b.switches for r in s.reads) for b in breaks]
            if len(set(movers)) < 2:
                continue
            in_growth, in_losses = (
                may_break(rates[name], axis_label(name, axis), breaks)
                for rates in (graph.growth, graph.losses)
            )
            parted = _differ([each.intersection(moved) for each in movers])
            bends, cell = np.logical_or.outer(in_growth, in_growth), 0.0
            if is_on_grid(scheme):
                cells = cells_of(model, scheme) ** (1 / len(population.continuous))
                cell = np.nan_to_num((upper - lower) / cells, posinf=0)
            else:  # Cohorts meet a jump in mortality on their paths, and one in a weight apart.
                parted &= bends | ~_differ(in_losses)
            x = jnp.array([each.point for each in breaks], system.dtype)[:, None]
            close = jnp.abs(x - x.T) <= rounding(x) + (cell * bends).astype(x.dtype)
            yield jnp.any(parted & close & (lower < x) & (x < upper))
