"""Jumps that the environment or an integral sets off, for everybody at once: state events."""

from __future__ import annotations

from collections.abc import Hashable

import jax
import jax.numpy as jnp

from spmjax._language.discontinuities.graph import SWITCHES, Node, ancestry
from spmjax._language.discontinuities.interpreter import evaluate
from spmjax._language.discontinuities.model_graph import TIME, model_graph, only_parameters
from spmjax._language.model import Model, without_kernels
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._tracing import cached_by_shape

# The time, the environment and the integrals.
Moment = tuple[jax.Array, Values, Values]


class StateSwitches:
    """The switches behind a model's state events. False if there are none."""

    def __init__(self, model: Model, params: Params) -> None:
        self._model = model
        self._graph = graph = model_graph(model, params)
        shared: set[Hashable] = {f"env.{name}" for name in model.environment}
        shared |= {f"integrals.{n}" for n, each in model.integrals.items() if each.kernel is None}
        self._switches = [
            node
            for node in ancestry(graph.continuous)
            if node.kind in SWITCHES and not node.is_kink and not is_guard(node)
            if node.reads & shared and only_parameters(node.reads - shared - {TIME})
            if graph.is_jump(node)
        ]

    def __bool__(self) -> bool:
        return bool(self._switches)

    def thrown(self, params: Params, first: Moment, *others: Moment) -> jax.Array:
        """Whether any switch stands otherwise at one of `others` than at `first`."""

        def values_at(t: jax.Array, env: Values, integrals: Values) -> dict[Node, jax.Array]:
            totals = without_kernels(self._model, integrals)
            return evaluate(self._switches, self._graph.at(params, t, env, totals))

        here, *elsewhere = (values_at(*moment) for moment in (first, *others))
        changes = [jnp.any(here[s] != there[s]) for there in elsewhere for s in self._switches]
        return jnp.stack(changes).any()


state_switches = cached_by_shape(StateSwitches)


def is_guard(switch: Node) -> bool:
    """Whether it tests a total against 0, as before a division. A total does not cross 0."""
    total = switch.argument
    is_total = total.kind == "input" and all(str(s).startswith("integrals.") for s in total.reads)
    return switch.kind == "above" and is_total
