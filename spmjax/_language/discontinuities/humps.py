"""The parts of a model's functions that may rise and fall again, in time or along an axis.

Only these are searched for narrow peaks. Most models have none, and the rest seldom depend on the
parameters that scale them, so one search serves a whole ensemble.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spmjax._language.discontinuities.graph import Node, ancestry
from spmjax._language.discontinuities.interpreter import evaluate, is_affine, keeps_affine
from spmjax._language.discontinuities.model_graph import OTHER, TIME, axis_label, model_graph
from spmjax._language.discontinuities.roots import MONOTONE
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import Readable
from spmjax._tracing import cached_by_shape

# Steps and cells already end on the kinks that these make.
_CHOICES = frozenset({"select_n", "max", "min", "abs", "input"})


class Humps:
    """Those parts, by the label of the input that they follow. False if there are none."""

    def __init__(self, model: Model, params: Params) -> None:
        self._graph = model_graph(model, params)
        outputs = [node for node in self._graph.outputs if node not in self._graph.initial.values()]
        axes = [axis_label(name, axis) for name, p in model.populations.items() for axis in p.axes]
        self._parts: dict[Hashable, list[Node]] = {}
        for label in [TIME, *axes]:
            parts = dict.fromkeys(each for node in outputs for each in _parts(node, label))
            self._parts[label] = [part for part in parts if OTHER not in part.reads]

    def __bool__(self) -> bool:
        return any(self._parts.values())

    def along(
        self,
        label: Hashable,
        points: Float[Array | np.ndarray, " points"],
        params: Params,
        state: Readable,
        few: Mapping[Hashable, Float[np.ndarray, " few"]],
    ) -> Float[Array, "parts points"] | None:
        """Those parts at `points` of one input, and at a `few` of the other axes; None if none."""
        graph, parts = self._graph, self._parts[label]
        if not parts:
            return None
        shared = graph.at(params, jnp.asarray(state.t), state.env, state.integrals)

        def at(point: Array, others: Mapping[Hashable, Array]) -> Array:
            given = shared | graph.inputs({**others, label: point})
            values = evaluate(parts, given)
            return jnp.concatenate([jnp.ravel(values[node])[:16] for node in parts])

        others = {key: x for key, x in few.items() if any(key in p.reads - {label} for p in parts)}
        sampled = lambda others: jax.vmap(at, (0, None), 1)(jnp.asarray(points), others)
        return jax.vmap(sampled)(others).reshape(-1, len(points)) if others else sampled({})


humps = cached_by_shape(Humps)


def _parts(node: Node, label: Hashable) -> Iterator[Node]:
    """`node` without what only scales or bends it, unless it is straight between its kinks."""
    moving = [each for each in dict.fromkeys(node.operands) if label in each.smooth_in]
    if label not in node.smooth_in or not moving:
        return
    is_power = node.kind in ("pow", "integer_pow", "square")
    if len(moving) == 1 and is_power and is_affine(moving[0], label):
        return
    if len(moving) == 1 and keeps_affine(node, label) or node.kind in _CHOICES:
        yield from (part for each in moving for part in _parts(each, label))
    elif len(moving) == 1 and node.kind in MONOTONE and not _turns(moving[0], label):
        return
    elif not all(
        each.kind in _CHOICES or keeps_affine(each, label)
        for each in ancestry([node])
        if label in each.smooth_in
    ):
        yield node


def _turns(node: Node, label: Hashable) -> bool:
    """Whether `node` may have a peak or a dip, however wide: a function of it may be narrow."""
    moving = [each for each in node.operands if label in each.smooth_in]
    plain = len(moving) == 1 and (keeps_affine(node, label) or node.kind in MONOTONE)
    return node.kind != "input" and (not plain or _turns(moving[0], label))
