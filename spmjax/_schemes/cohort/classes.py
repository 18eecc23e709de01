"""Classes, as the members of a `vmap` over a whole step.

Every discrete axis of the model is a named axis of `vmap`. The rest of the scheme therefore sees
one class of each population, with its continuous axes alone, and is compiled once however many
classes there are. Whatever passes between classes is gathered along those named axes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.axes import HasAxes, class_index, class_positions
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import ByClass, KernelSources, Quadrature
from spmjax._language.model import Model, integral_shape
from spmjax._language.records import FlowRecord
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.kernels import total
from spmjax._numerics.selection import where

T = TypeVar("T")
# Some discrete axes of a population: by position in its `x`, the name that `vmap` knows each by.
Named = Mapping[int, str]
# By population, the dimension of its arrays along which one discrete axis runs, if it has that.
Dimensions = dict[str, int | None]


def named_axes(population: HasAxes, positions: Iterable[int] | None = None) -> Named:
    """All discrete axes, or those at `positions`. Equal axes of two populations are one."""
    pairs = enumerate(population.classes.items(), len(population.continuous))
    names = {k: f"{axis}: {classes!r}" for k, (axis, classes) in pairs}
    return names if positions is None else {k: names[k] for k in positions}


def mixed_axes(model: Model, name: str) -> Named:
    """The axes along which members of cohorts change class all the time.

    Those classes keep their cohorts at the same states, so that only numbers pass between them.
    """
    population = model.populations[name]
    changing = (f.each_class[0] for f in model.records if f.source == name and mixes(model, f))
    return named_axes(population, sorted(set(changing)))


def mixes(model: Model, flow: FlowRecord) -> bool:
    """Whether `flow` changes the class of members of cohorts all the time."""
    steady = flow.is_transition and not flow.is_pulse
    return steady and bool(model.populations[flow.source].continuous)


def sending_axes(model: Model, flow: FlowRecord) -> Named:
    """The source's discrete axes on which the arrivals need not keep their class."""
    if not (flow.source and flow.landing):
        return {}
    kept = {old for old, new in flow.landing.inherited if new not in flow.each_class}
    return {k: v for k, v in named_axes(model.populations[flow.source]).items() if k not in kept}


def sorts(model: Model, flow: FlowRecord) -> bool:
    """Whether the arrivals in a class are other than those that this class sends."""
    return bool(flow.landing and (flow.landing.into or sending_axes(model, flow)))


def in_every_class(
    model: Model, function: Callable[..., T], layouts: Callable[[Dimensions], tuple[Any, Any]]
) -> Callable[..., T]:
    """`function`, mapped over all discrete axes. `layouts` gives `in_axes` and `out_axes`.

    A population's arrays have the dimensions of its classes ahead of their own.
    """
    populations, counts = model.populations, dict[str, int]()
    own = {name: list(named_axes(each).values()) for name, each in populations.items()}
    for name, each in populations.items():
        counts |= dict(zip(own[name], each.class_shape, strict=True))
    inner: set[str] = set()
    for axis, count in counts.items():
        inner.add(axis)
        left = {name: [each for each in axes if each in inner] for name, axes in own.items()}
        dimensions = {n: axes.index(axis) if axis in axes else None for n, axes in left.items()}
        function = jax.vmap(function, *layouts(dimensions), axis_name=axis, axis_size=count)
    return function


def own_classes(axes: Named) -> tuple[jax.Array, ...]:
    """The class of the present member on each of these axes."""
    return tuple(map(jax.lax.axis_index, axes.values()))


def gathered(tree: T, axes: Named) -> T:
    """The arrays of every class on these axes, along one new first dimension."""

    def of_all(values: Array) -> jax.Array:
        found = functools.reduce(jax.lax.all_gather, [*axes.values()][::-1], jnp.asarray(values))
        return found.reshape(math.prod(found.shape[: len(axes)]), *np.shape(values))

    return jax.tree.map(of_all, tree)


def pooled(values: Any, axes: Named, combine: Callable[[jax.Array, int], Any] = jnp.sum) -> Any:
    """`values` summed over the classes of these axes, or else combined."""
    return combine(gathered(values, axes), 0) if axes else values


class OwnClass(System):
    """A system for use within `in_every_class`, whose `x` may leave out the classes."""

    def __init__(self, system: System) -> None:
        vars(self).update(vars(system))

    def axes_of(self, name: str) -> Named:
        return named_axes(self.model.populations[name]) if name else {}

    def _whole(self, name: str, x: Coordinates) -> Coordinates:
        if not name or len(x) == len(self.model.populations[name].axes):
            return x
        ones = (1,) * max(map(np.ndim, x), default=0)
        return (*x, *(k.astype(self.dtype).reshape(ones) for k in own_classes(self.axes_of(name))))

    def growth(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        return super().growth(name, self._whole(name, x), c)[: len(x)]

    def mortality(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        return super().mortality(name, self._whole(name, x), c)

    def weight(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        return super().weight(name, self._whole(self.model.integrals[name].population, x), c)

    def rate(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        rate = super().rate(flow, self._whole(flow.source, x), c)
        if flow.source or not flow.each_class:
            return rate
        entered = named_axes(self.model.populations[flow.target], flow.each_class)
        return jnp.asarray(rate)[own_classes(entered)]

    def rate_by_landing(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        return super().rate_by_landing(flow, self._whole(flow.source, x), c)

    def landings(
        self, flow: FlowRecord, x: Coordinates, c: Context
    ) -> list[tuple[Coordinates, int]]:
        return super().landings(flow, self._whole(flow.source, x), c)

    def received(
        self, flow: FlowRecord, source: Quadrature, c: Context, senders: Named | None = None
    ) -> jax.Array:
        """How many of the events of `source`, in any class, bring individuals to this class.

        Given `senders`, there is a row for each class on those axes, with a value for each point.
        """
        events = self.rate_by_landing(flow, source.x, c) * source.numbers
        axes = sending_axes(self.model, flow) if senders is None else senders
        target, place = self.axes_of(flow.target), self.landings(flow, source.x, c)[0][0]
        given = dict(flow.landing.into if flow.landing else ())
        entered = {
            k: class_index(place[k]).reshape(np.shape(place[k])[flow.is_transition :])
            for k in target
            if k in given or (target[k] in axes.values() and k not in flow.each_class)
        }
        if senders is None and all(each.size == 1 for each in entered.values()):
            events = jax.vmap(total)(events) if flow.is_transition else total(events)
            entered = {k: each.reshape(()) for k, each in entered.items()}
        shape = events.shape[flow.is_transition :]
        entered = {k: jnp.broadcast_to(each, shape) for k, each in entered.items()}
        events, entered = gathered((events, entered), axes)
        if flow.is_transition:
            events = events[:, jax.lax.axis_index(target[flow.each_class[0]])]
        for k, each in entered.items():
            events = where(each == jax.lax.axis_index(target[k]), events, 0)
        return jnp.sum(events) if senders is None else events

    def integrals(self, t: Any, env: Values, measure: Any, quadratures: Any = None) -> Values:
        def of_all(name: str, c: Context) -> Array:
            if not self.axes_of(self.model.integrals[name].population):
                return measure(name, c)
            sums = self._by_class(name, measure(name, c)).sum(1)
            return sums.reshape(integral_shape(self.model, name))

        return super().integrals(t, env, of_all, quadratures)

    def kernel_sum(self, name: str, quadratures: Sequence[Quadrature], c: Context) -> Any:
        population = self.model.integrals[name].population
        whole = [each._replace(x=self._whole(population, each.x)) for each in quadratures]
        return super().kernel_sum(name, whole, c)

    def for_each_class(
        self, name: str, summed: Callable[..., Any], states: list[Coordinates], amounts: list[Array]
    ) -> Any:
        own = summed(*amounts)
        if not self.axes_of(self.model.integrals[name].population):
            return own
        parts = self._by_class(name, own)
        if isinstance(own, KernelSources):
            parts = jax.tree.map(lambda values: values.reshape(len(values), -1), parts)
        if integral_shape(self.model, name):
            return ByClass(parts)
        return jax.tree.map(lambda values: values[0], parts)

    def _by_class(self, name: str, tree: T) -> T:
        """Gathered along two dimensions: the classes that an integral keeps apart, and the rest."""
        integral = self.model.integrals[name]
        population = self.model.populations[integral.population]
        apart = named_axes(population, class_positions(population, integral.by))
        others = {k: axis for k, axis in named_axes(population).items() if k not in apart}
        return gathered(gathered(tree, others), apart)
