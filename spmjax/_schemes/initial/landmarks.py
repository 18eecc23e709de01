"""What the formula of an initial density tells: where it jumps, bends or may have a peak."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from spmjax._language.context import Context
from spmjax._language.discontinuities.graph import SWITCHES, Node, ancestry, centres_in, switches_in
from spmjax._language.discontinuities.interpreter import evaluate, in_numpy
from spmjax._language.discontinuities.model_graph import axis_label, model_graph, only_parameters
from spmjax._language.discontinuities.on_axes import MOST_FIXED, fixed_points, search_edges
from spmjax._language.discontinuities.roots import Line, on_host
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, namespace
from spmjax._tracing import cached_by_shape, is_traced

# Each focus adds some sixty cells to the first probe of the density, so their number is capped.
_MOST_FOCI = 16
# The most points of a switch that has to be searched for while it moves.
_MOST_SEARCHED = 8
# How many values are computed at once on the host, where NumPy cannot do it.
_BATCH = 2**14


class Landmarks(NamedTuple):
    """Points of one axis, in no order. Those that do not exist are infinite.

    Attributes:
        edges: Wherever the density may jump or bend, or a square in it is zero.
        foci: The first few of them, around which there may be detail of any size.
        jumps: Those at which it may jump. They alone carry derivatives.
    """

    edges: Array
    foci: Array
    jumps: Array


class Formula:
    """The initial density of one population, as a graph.

    Attributes:
        is_fixed: Whether its shape is the same for all parameters, and NumPy can compute it.
    """

    def __init__(self, model: Model, name: str, params: Params) -> None:
        self._graph = graph = model_graph(model, params)
        axes = model.populations[name].bounds
        self._bounds, self._labels = list(axes.values()), [axis_label(name, a) for a in axes]
        self._variables = [graph.line(label).variable for label in self._labels]
        self._density = graph.initial[name]
        self._shape = _without_factors(self._density, set(self._labels))
        self.is_fixed = self._shape.reads <= set(self._labels) and self._suits_numpy(self._shape)
        switches = (each for each in ancestry([self._shape]) if each.kind in SWITCHES)
        self._jumps = set(filter(graph.is_jump, switches))
        self._switches = [self._switches_on(label) for label in self._labels]
        self._fixed = {
            switch: fixed_points(graph.line(label), switch, bounds)
            for label, bounds, switches in zip(
                self._labels, self._bounds, self._switches, strict=True
            )
            for switch in switches
            if switch.reads == {label}
        }
        self._search = jax.jit(self._searched, static_argnums=(0, 1))
        self._on_host: dict[str, Callable[..., Array]] = {}

    def inputs(self, system: System, c: Context) -> list[Array]:
        """The values that the density may read."""
        return self._graph.at_start(system.params, c)

    def landmarks(self, axis: int, inputs: Sequence[Array]) -> Landmarks:
        """The landmarks of one axis, in NumPy as far as they are known."""
        dtype = self._variables[axis].dtype
        found = {each: self._points(axis, each, inputs) for each in self._switches[axis]}
        xp = namespace(*found.values())
        in_one = lambda parts: xp.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)
        edges = in_one(sorted(found.values(), key=lambda points: len(points) > 2))
        edges = edges if xp is np else jax.lax.stop_gradient(edges)
        few = sum(len(points) for points in found.values() if len(points) <= 2)
        jumps = in_one(points for each, points in found.items() if each in self._jumps)
        return Landmarks(edges, edges[: min(few, _MOST_FOCI)], jumps)

    def shape(self, x: Sequence[Array]) -> np.ndarray:
        """The density up to a factor, if it `is_fixed`."""
        return self._in_numpy(self._shape, [np.asarray(each, float) for each in x], [])

    def traced_shape(self, x: Sequence[Array], inputs: Sequence[Array]) -> Array:
        """The density up to a factor, on an open mesh. It is there even if that factor is 0."""
        shape = lambda *x: self._at(x, inputs, self._shape)
        for k in reversed(range(len(x))):
            shape = jax.vmap(shape, [0 if j == k else None for j in range(len(x))])
        return shape(*(each.ravel() for each in x))

    def values(self, x: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> np.ndarray:
        """The density on the host, in float64 if NumPy can compute it."""
        if self._suits_numpy(self._density):
            return self._in_numpy(self._density, x, inputs)
        x = np.broadcast_arrays(*x)
        flat = np.stack([each.ravel() for each in x], 1).astype(self._variables[0].dtype)
        batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, len(x)))
        if "values" not in self._on_host:
            density = functools.partial(self._at, node=self._density)
            self._on_host["values"] = on_host(jax.vmap(density, (0, None)), batches[0], inputs)
        values = np.concatenate([self._on_host["values"](each, inputs) for each in batches])
        return values[: len(flat)].reshape(x[0].shape).astype(float)

    def _at(self, x: Iterable[Array], inputs: Sequence[Array], node: Node) -> Array:
        given = self._graph.given(inputs) | dict(zip(self._variables, x, strict=True))
        return evaluate([node], given)[node]

    def _suits_numpy(self, node: Node) -> bool:
        moving = (n for n in ancestry([node]) if n.operands and n.reads.intersection(self._labels))
        return all(in_numpy(each) and not each.shape for each in moving) and not any(
            each.kind == "constant" and each.reads for each in ancestry([node])
        )

    def _in_numpy(self, node: Node, x: Sequence[np.ndarray], inputs: Sequence[Array]) -> np.ndarray:
        def elementwise(each: Node, operands: list[Array]) -> Array | None:
            function = in_numpy(each) if each.reads.intersection(self._labels) else None
            return function(*map(np.asarray, operands)) if function else None

        given = self._graph.given(inputs) | dict(zip(self._variables, x, strict=True))
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return np.asarray(evaluate([node], given, elementwise)[node], float)

    def _switches_on(self, label: tuple[str, str]) -> list[Node]:
        """The centres of peaks, then the jumps, and those kinks that are known in closed form."""
        line = self._graph.line(label)
        switches = switches_in([self._shape], label)
        switches = [s for s in switches if line.is_solvable(s) or s in self._jumps]
        centres = [s for s in centres_in([self._shape], label) if s.argument is not line.variable]
        return [s for s in centres + switches if only_parameters(s.reads - {label})]

    def _points(self, axis: int, switch: Node, inputs: Sequence[Array]) -> Array:
        if switch in self._fixed:
            return self._fixed[switch]
        line, bounds = self._graph.line(self._labels[axis], inputs), self._bounds[axis]
        most = Line(line.variable, {}).most_points(switch, *bounds)
        if line.is_solvable(switch):
            lower, upper = np.array(bounds, line.variable.dtype)
            return line.solved(switch, lower, upper, int(min(most / switch.size, MOST_FIXED)))
        points = self._search(axis, switch, inputs)[: int(min(most, _MOST_SEARCHED))]
        return points if is_traced(points) else np.asarray(points)

    def _searched(self, axis: int, switch: Node, inputs: Sequence[Array]) -> Array:
        line = self._graph.line(self._labels[axis], inputs)
        edges = search_edges(self._bounds[axis], line.variable.dtype)
        return line.searched([switch], [switch], edges, 4 * _MOST_SEARCHED).points


formula = cached_by_shape(Formula)


def _without_factors(density: Node, axes: set[tuple[str, str]]) -> Node:
    """The density without the outer factors that are the same for everybody."""
    while density.kind in ("mul", "div"):
        varying = [each for each in density.operands if each.reads & axes]
        if len(varying) != 1 or (density.kind == "div" and varying[0] is not density.argument):
            break
        density = varying[0]
    return density
