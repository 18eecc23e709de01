"""Prepares a user's model for compiled code, at the start of every public function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax

from spmjax._fingerprint import fingerprint
from spmjax._language.axes import Classes
from spmjax._language.class_tables import check_class_tables
from spmjax._language.context import Context
from spmjax._language.delays import checked_delay
from spmjax._language.evaluation import Coordinates
from spmjax._language.listings import all_values
from spmjax._language.model import Model, delays, require_model
from spmjax._language.parameters import CAPTURED, Params, as_arrays, as_mapping
from spmjax._language.system import System
from spmjax._tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")


class _ReadingOnce(System):
    """Calls each weight once. A second call would show nothing new, and every solve waits."""

    def __init__(self, model: Model, params: Params) -> None:
        super().__init__(model, params)
        self._weights: dict[str, jax.Array] = {}

    def weight(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        if name not in self._weights:
            self._weights[name] = super().weight(name, x, c)
        return self._weights[name]


def identified(model: Model, params: Params) -> tuple[Model, dict[str, list[jax.Array]]]:
    """A copy of `model` that is known by what it computes, and what to add to the parameters.

    A traced value that a rate holds becomes a parameter, as compiled code and derivatives need.
    Raises ModelError for a mistake in the model. `params` comes from `as_arrays`.
    """
    require_model(model)
    if CAPTURED in params:
        return model, {}
    read = lambda model: lambda params: all_values(_ReadingOnce(model, params))[0]
    found, added = fingerprint(read(model), params), {}
    if found.tracers:
        added, original = {CAPTURED: found.tracers}, model
        model = _rewritten(model, found.tracers)
        vars(model)["_original"] = original
        found = fingerprint(read(model), {**params, **added})
    model = model.known_as(found)
    if any(population.classes for population in model.populations.values()):
        check_class_tables(model, {**params, **added})
    for name in delays(model):
        checked_delay(System(model, {**params, **added}), name)
    return model, added


def identifying(
    function: Callable[Concatenate[Model, Params, P], T],
) -> Callable[Concatenate[Model, Params, P], T]:
    """Makes a public function take its model through `identified`, and any pytree as `params`."""

    @functools.wraps(function)
    def call(model: Model, params: Params, *arguments: P.args, **options: P.kwargs) -> T:
        params = as_mapping(params)
        model, added = identified(model, as_arrays(params))
        return function(model, {**params, **added}, *arguments, **options)

    return call


def _rewritten(part: Any, tracers: list[jax.Array]) -> Any:
    """A part of a model, in which `tracers` are read from the parameters."""
    if callable(part):
        return _reading(part, tracers)
    if isinstance(part, Classes):
        return part
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        fields = (each.name for each in dataclasses.fields(part) if each.init)
        return dataclasses.replace(
            part, **{k: _rewritten(getattr(part, k), tracers) for k in fields}
        )
    if isinstance(part, Mapping):
        return {name: _rewritten(each, tracers) for name, each in part.items()}
    is_plain = lambda leaf: not callable(leaf) and not dataclasses.is_dataclass(leaf)
    if is_traced(part) and all(map(is_plain, jax.tree.leaves(part))):
        # It needs one argument, as f(c) does, and takes those of a rate too.
        return _reading(lambda first, second=None, third=None: part, tracers)
    if isinstance(part, tuple | list):
        return tuple(_rewritten(each, tracers) for each in part)
    return part


def _reading(function: Callable[..., T], tracers: list[jax.Array]) -> Callable[..., T]:
    """Closure conversion: `function` is traced, and run with other values for its `tracers`."""

    @functools.wraps(function, assigned=(), updated=())
    def call(*arguments: Any) -> T:
        c: Context = arguments[-1]
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        places = {id(tracer): k for k, tracer in enumerate(tracers)}
        if not any(id(each) in places for each in traced.consts):
            return function(*arguments)  # This leaves known numbers known.
        constants = [c._captured[places[id(v)]] if id(v) in places else v for v in traced.consts]
        results = jax.core.eval_jaxpr(traced.jaxpr, constants)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
