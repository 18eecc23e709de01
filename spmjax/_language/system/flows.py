"""How often flows happen, and where they put individuals."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from spmjax._errors import ModelError
from spmjax._language.axes import class_index
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates, call, call_at, call_per_axis, shaped
from spmjax._language.rates import Every, Number, Rate, Spread, takes
from spmjax._language.records import FlowRecord
from spmjax._language.system.populations import (
    PopulationRates,
    Values,
    is_constant,
    looked_up,
    wrong_shape,
)
from spmjax._numerics.arrays import Array, along, mesh, namespace


class Periodic(NamedTuple):
    """The values of an `Every`."""

    period: Array
    first: Array


class FlowRates(PopulationRates):
    """The part of `System` that evaluates flows and pulses."""

    def flows_from(self, name: str) -> list[FlowRecord]:
        """The flows that individuals of a population cause at a rate."""
        return [f for f in self.flows if f.per_capita and f.source == name]

    def pulses_from(self, name: str) -> list[FlowRecord]:
        """The pulses that individuals of a population take part in."""
        return [f for f in self.pulses if f.per_capita and f.source == name]

    def losses(self, name: str, x: Coordinates, c: Context) -> list[jax.Array]:
        """Mortality, and then the rate of each flow that takes individuals out of the model."""
        removals = [self.rate(flow, x, c) for flow in self.flows_from(name) if not flow.landing]
        return [self.mortality(name, x, c), *removals]

    def vital_rates(self, name: str, x: Coordinates, c: Context, *, pulses: bool = False) -> Values:
        """Every rate at the states `x` of a population, under the name that messages use for it."""
        rates = {f"mortality of {name!r}": self.mortality(name, x, c)}
        axes = self.model.populations[name].continuous
        for axis, growth, diffusion in zip(
            axes, self.growth(name, x, c), self.diffusion(name, x, c), strict=False
        ):
            rates[f"growth of {name!r} along {axis!r}"] = growth
            rates[f"diffusion of {name!r} along {axis!r}"] = diffusion
        for flow in self.flows_from(name) + self.pulses_from(name) * pulses:
            label = f"rate of {flow.label} in flows[{flow.index}]"
            rates[label] = self.rate(flow, x, c)
        for flow in self.flows + self.pulses * pulses:
            if flow.is_density and flow.target == name:
                label = f"rate of {flow.label} in flows[{flow.index}]"
                rates[label] = self.spread_density(flow, x, (), c)
        return rates

    def rate(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        """How often a flow happens. An inflow has a dimension for each axis in `each_class`."""
        label = f"rate of {flow.label}"
        if flow.is_transition:
            return self.rate_by_landing(flow, x, c).sum(0)
        if flow.source:
            return self._of(flow.source, flow.rate, x, c, label)
        fixed = self.fixed_classes(flow.target) if flow.target else {}
        if not flow.each_class and not fixed:
            return self.number(flow.rate, None, c, label)
        rate = shaped(call(flow.rate, None, c, label), None, label, self.dtype)
        target = self.model.populations[flow.target]
        entered = [*fixed, *(list(target.bounds)[k] for k in flow.each_class)]
        axes = {axis: len(each) for axis, each in target.written.classes.items() if axis in entered}
        if rate.shape not in ((), shape := tuple(axes.values())):
            raise wrong_shape(label, rate.shape, shape)
        rate = namespace(rate, *fixed.values()).broadcast_to(rate, shape)
        return rate[tuple(fixed.get(axis, slice(None)) for axis in axes)]

    def rate_by_landing(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        """`rate`, but for a transition one for each class entered, along a new first dimension."""
        if not flow.is_transition:
            return self.rate(flow, x, c)
        [axis], [(after, _)] = flow.each_class, self.landings(flow, x, c)
        return self.transition_rate(flow, _with_first_dimension(x), after[axis], c)

    def transition_rate(self, flow: FlowRecord, x: Coordinates, to: Array, c: Context) -> jax.Array:
        """The rate of a transition into the class `to`, which broadcasts against `x`."""
        [axis], label = flow.each_class, f"rate of {flow.label}"
        population = self.model.populations[flow.source]
        name = list(population.bounds)[axis]
        place, count = list(population.written.axes).index(name), len(population.classes[name])
        own = self.as_written(flow.source, x)
        to = self.as_written(flow.source, (*x[:axis], to, *x[axis + 1 :]))[place]
        value = call_at(flow.rate, [own, (to,)], c, label)
        if is_constant(flow.rate) and np.ndim(value):
            value = looked_up(value, (own[place], to), (count, count), label)
        rate = shaped(value, np.broadcast_shapes(*map(jnp.shape, (*x, to))), label, self.dtype)
        return namespace(rate, to, own[place]).where(own[place] == to, 0, rate)

    def _classes_entered(self, flow: FlowRecord) -> list[np.ndarray]:
        """All the classes on each axis of `each_class`."""
        bounds = list(self.model.populations[flow.target].bounds.values())
        return [np.arange(round(bounds[k][1] + 0.5), dtype=self.dtype) for k in flow.each_class]

    def pair_rate(self, flow: FlowRecord, x: Coordinates, y: Coordinates, c: Context) -> jax.Array:
        """The kernel of an aggregation, where `x` and `y` broadcast against each other."""
        return self._of_pairs(flow.rate, x, y, c, f"rate of {flow.label}")

    def spread_axes(self, flow: FlowRecord) -> list[int]:
        """The axes of the destination along which `flow` spreads its arrivals."""
        parts = flow.places
        if flow.is_spread and len(parts) == 1:
            target = self.model.populations[flow.target]
            return list(range(len(target.axes if flow.is_density else target.continuous)))
        return [k for k, part in enumerate(parts) if isinstance(part, Spread)]

    def spread_density(
        self, flow: FlowRecord, y: Coordinates, x: Coordinates, c: Context
    ) -> jax.Array:
        """The density of arrivals from `x`, not normalised. `y` has an array for each of the
        `spread_axes`, which broadcast against `x`.
        """
        spreads = [part.density for part in flow.places if isinstance(part, Spread)]
        states = [y] if len(spreads) == 1 else [(each,) for each in y]
        if flow.is_density:
            density = self._of(flow.target, spreads[0], y, c, f"rate of {flow.label}")
            for k, chosen in self._classes_given(flow, x, c).items():
                density = density * (class_index(y[k]) == chosen)
            return density
        x, label = self.as_written(flow.source, x) if flow.source else (), f"Spread of {flow.label}"
        factors = (
            self.number(f, at, c, label) if takes(f, 2) else self._of_pairs(f, at, x, c, label)
            for f, at in zip(spreads, states, strict=True)
        )
        return functools.reduce(operator.mul, factors)

    def share_density(self, flow: FlowRecord, q: Array, x: Coordinates, c: Context) -> jax.Array:
        """The density, not normalised, of the share `q` that a daughter gets of a mother at `x`."""
        label = f"fraction of {flow.label}"
        if takes(flow.fraction, 3):
            return self._of_pairs(flow.fraction, (q,), self.as_written(flow.source, x), c, label)
        return self.number(flow.fraction, (q,), c, label)

    def shares(self, flow: FlowRecord, c: Context) -> list[tuple[Number, int]]:
        """The daughters' shares, each with its multiplicity. Random shares count as even."""
        if flow.has_random_shares:
            return [(1 / max(flow.copies, 2), flow.copies)]
        share = self.number(flow.fraction, None, c, f"fraction of {flow.label}")
        halves = isinstance(flow.fraction, float) and flow.fraction == 0.5
        if flow.copies == 2 and not halves:
            return [(share, 1), (1 - share, 1)]
        return [(share, flow.copies)]

    def landings(
        self, flow: FlowRecord, x: Coordinates, c: Context
    ) -> list[tuple[Coordinates, int]]:
        """Where one event at `x` puts individuals, and how many at each place.

        A coordinate that is carried over is the very object in `x`. On `spread_axes` the lower
        bound stands in for the density. Those in `each_class` have the dimensions of
        `rate_by_landing`.
        """
        landing = flow.landing
        if landing is None:
            return []
        if flow.is_transition:
            x = _with_first_dimension(x)
        target = self.model.populations[flow.target]
        count = len(target.continuous)
        place: list[Array] = [
            np.asarray(low, self.dtype)[()] for low, _ in target.continuous.values()
        ]
        if landing.place is not None and count:
            label = f"{'land' if flow.removes else 'at'} of {flow.label}"
            rule = landing.place
            where = self.as_written(flow.source, x) if landing.reads_source else None
            if flow.is_spread or isinstance(rule, tuple | list):
                rule = self._point_rules(flow, c, label)
            place = list(call_per_axis(rule, where, c, count, label, self.dtype))
        place += [np.zeros((), self.dtype)] * len(target.classes)
        for old, new in landing.inherited:
            place[new] = x[old]
        for new, chosen in self._classes_given(flow, x, c).items():
            place[new] = chosen
        for new, every in zip(flow.each_class, mesh(self._classes_entered(flow)), strict=True):
            place[new] = along(every, 0, np.ndim(x[0])) if flow.is_transition else every
        if landing.shared is None:
            return [(tuple(place), flow.copies)]
        old, new = landing.shared
        return [
            ((*place[:new], share * x[old], *place[new + 1 :]), count)
            for share, count in self.shares(flow, c)
        ]

    def _classes_given(self, flow: FlowRecord, x: Coordinates, c: Context) -> dict[int, Array]:
        """By axis of the target, the class that `into` gives. One beyond the last is the last."""
        bounds, found = list(self.model.populations[flow.target].bounds.values()), {}
        for axis, rule in flow.landing.into if flow.landing else ():
            label = f"into of {flow.label}"
            where = self.as_written(flow.source, x) if flow.source and not takes(rule, 1) else None
            chosen = self.number(rule, where, c, label)
            xp, last = namespace(chosen), bounds[axis][1] - 0.5
            found[axis] = xp.clip(chosen, 0, last).astype(self.dtype)
        return found

    def _point_rules(self, flow: FlowRecord, c: Context, label: str) -> list[Rate | Spread]:
        """`at` or `land` for each axis, where its parts are of different kinds."""
        lowest = [lower for lower, _ in self.model.populations[flow.target].continuous.values()]
        parts = flow.places
        if len(parts) == 1 and flow.is_spread:
            return [*lowest]
        for k in self.spread_axes(flow):
            parts[k] = lowest[min(k, len(lowest) - 1)]
        return [call(part, None, c, label) if takes(part, 1) else part for part in parts]

    def pulse_times(self, flow: FlowRecord) -> Periodic | Array:
        """When a pulse acts, in any order. Times written as numbers stay NumPy's float64."""
        label, times, c = f"times of {flow.label}", flow.times, self.constants
        try:
            if not isinstance(times, Every):
                return self._listed(times, c, label)
            period, first = (self._listed(part, c, label) for part in (times.period, times.first))
        except NotConstant:
            raise ModelError(f"The {label} may read c.p, but not time or the state.") from None
        if len(period) != 1 or len(first) != 1:
            raise ModelError(f"In the {label}, period and first must each be one number.")
        return Periodic(period[0], first[0])

    def pulse_shares(
        self, name: str, x: Coordinates, c: Context, firing: Bool[Array, " pulses"]
    ) -> dict[FlowRecord, jax.Array]:
        """For each pulse that takes from a population, its share at `x`; 0 unless it is firing."""
        return {
            flow: jnp.where(fires, self.rate(flow, x, c), 0)
            for flow, fires in zip(self.pulses, firing, strict=True)
            if flow.removes and flow.source == name
        }

    def impossible_shares(self, shares: Iterable[Array]) -> jax.Array:
        """Where the shares of one instant are negative, or add up to more than 1."""
        shares, slack = list(shares), 16 * np.finfo(self.dtype).eps
        too_many = jnp.asarray(sum(shares)) > 1 + slack
        return functools.reduce(jnp.logical_or, (share < -slack for share in shares), too_many)

    def reset(self, env: Values, c: Context, firing: Array | list[bool]) -> Values:
        """The environment after every `Reset` that is firing."""
        env = dict(env)
        for flow, fires in zip(self.pulses, firing, strict=True):
            if flow.variable is not None:
                label, old = f"value of {flow.label}", env[flow.variable]
                new = shaped(call(flow.rate, None, c, label), jnp.shape(old), label, self.dtype)
                env[flow.variable] = jnp.where(fires, new, old)
        return env


def _with_first_dimension(x: Coordinates) -> Coordinates:
    dimensions = 1 + max(map(np.ndim, x))
    padded = lambda each: (1,) * (dimensions - np.ndim(each)) + np.shape(each)
    return tuple(namespace(each).reshape(each, padded(each)) for each in x)
