"""The parts of a model's functions that may rise and fall again, as one of their inputs grows.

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

# Steps and cells already end where these switch, except at a kink in the environment.
_KINKS = frozenset({"max", "min", "abs"})
_CHOICES = _KINKS | {"select_n", "input"}


class Humps:
    """Those parts, by the label of the input that they follow. False if there are none."""

    def __init__(self, model: Model, params: Params) -> None:
        self._graph = model_graph(model, params)
        outputs = [node for node in self._graph.outputs if node not in self._graph.initial.values()]
        axes = [
            axis_label(name, axis) for name, p in model.populations.items() for axis in p.continuous
        ]
        self._parts: dict[Hashable, list[Node]] = {}
        levels = [f"env.{name}" for name in model.environment]
        levels += [f"integrals.{name}" for name in model.integrals]
        for label in [TIME, *axes, *levels]:
            choices = _CHOICES - _KINKS if label in levels else _CHOICES
            parts = dict.fromkeys(p for node in outputs for p in _parts(node, label, choices))
            is_seen = lambda part, label=label: label in levels and _has_long_tails(part, label)
            self._parts[label] = [p for p in parts if OTHER not in p.reads and not is_seen(p)]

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
            return jnp.concatenate([_in_few_sums(jnp.ravel(values[node])) for node in parts])

        others = {key: x for key, x in few.items() if any(key in p.reads - {label} for p in parts)}
        sampled = lambda others: jax.vmap(at, (0, None), 1)(jnp.asarray(points), others)
        return jax.vmap(sampled)(others).reshape(-1, len(points)) if others else sampled({})


humps = cached_by_shape(Humps)


def _in_few_sums(values: Float[Array, " many"]) -> Float[Array, " few"]:
    """Each row is searched apart, so a long vector is added up in 16 groups."""
    groups = min(len(values), 16)
    return jnp.pad(values, (0, -len(values) % groups)).reshape(-1, groups).sum(0)


def _has_long_tails(part: Node, label: Hashable) -> bool:
    """Whether it is a plain ratio, such as S / (K + S) in nearly every feedback.

    Steps cannot miss that, unless a `max` cuts the tails off a product.
    """
    is_bend = lambda node: label in node.smooth_in and not keeps_affine(node, label)
    bends = lambda nodes: list(filter(is_bend, ancestry(nodes)))
    own = bends([part])
    clipped = bends([each for each in own if each.kind == "max"])
    is_ratio = {each.kind for each in own} <= {"input", "select_n", "max", "mul", "div"}
    return is_ratio and all(each.kind != "mul" for each in clipped)


def _parts(node: Node, label: Hashable, choices: frozenset[str]) -> Iterator[Node]:
    """`node` without what only scales or bends it, unless it is straight between its kinks."""
    moving = [each for each in dict.fromkeys(node.operands) if label in each.smooth_in]
    if label not in node.smooth_in or not moving:
        return
    is_power = node.kind in ("pow", "integer_pow", "square")
    is_single = _has_one_term(node, moving)
    if is_single and is_power and is_affine(moving[0], label):
        return
    if is_single and keeps_affine(node, label) or node.kind in choices:
        yield from (part for each in moving for part in _parts(each, label, choices))
    elif is_single and node.kind in MONOTONE and not _turns(moving[0], label):
        return
    elif not all(
        each.kind in choices or keeps_affine(each, label)
        for each in ancestry([node])
        if label in each.smooth_in
    ):
        yield node


def _has_one_term(node: Node, moving: list[Node]) -> bool:
    """Two monotone terms, such as sigmoids, can add up to a peak of any width."""
    return len(moving) == 1 and (node.kind != "reduce_sum" or moving[0].size == node.size)


def _turns(node: Node, label: Hashable) -> bool:
    """Whether `node` may have a peak or a dip, however wide: a function of it may be narrow."""
    moving = [each for each in node.operands if label in each.smooth_in]
    plain = _has_one_term(node, moving) and (keeps_affine(node, label) or node.kind in MONOTONE)
    return node.kind != "input" and (not plain or _turns(moving[0], label))
