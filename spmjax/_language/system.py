"""A model bound to parameter values: the one place where users' functions are called."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates, call, call_per_axis, shaped
from spmjax._language.flows import (
    Birth,
    Division,
    Flow,
    Inflow,
    Jump,
    Outflow,
    describe,
    destination,
    has_random_shares,
)
from spmjax._language.model import Model, shared_axis
from spmjax._language.parameters import Params, float_dtype

Values = dict[str, Any]
# A population as weighted points: where they are, and how many individuals each stands for.
Sample = tuple[Coordinates, Any]
T = TypeVar("T")


class System:
    """Evaluates a model's rates.

    Here `x` is always a tuple with one array for each axis. Results broadcast against it, and
    stay scalar where the rate does not depend on it.
    """

    def __init__(self, model: Model, params: Params) -> None:
        self.model, self.params, self.dtype = model, params, float_dtype(params)

    def context(self, t: Any, env: Values, integrals: Values) -> Context:
        return Context(self.params, t, env, integrals)

    def at(self, state: Any) -> Context:
        """The context of anything that has `t`, `env` and `integrals`."""
        return self.context(state.t, state.env, state.integrals)

    def hoisted(self, compute: Callable[[Context], T]) -> Callable[[Context], T]:
        """`compute`, done once now if it reads parameters alone, and otherwise at each call."""
        try:
            value = compute(Context(self.params))
        except NotConstant:
            return compute
        return lambda c: value

    def growth(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        rate = self.model.populations[name].growth
        return call_per_axis(rate, x, c, len(x), f"growth of {name!r}", self.dtype)

    def diffusion(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        rate = self.model.populations[name].diffusion
        return call_per_axis(rate, x, c, len(x), f"diffusion of {name!r}", self.dtype)

    def mortality(self, name: str, x: Coordinates, c: Context) -> Any:
        return self.number(self.model.populations[name].mortality, x, c, f"mortality of {name!r}")

    def initial(self, name: str, x: Coordinates, c: Context) -> Any:
        return self.number(self.model.populations[name].initial, x, c, f"initial of {name!r}")

    def weight(self, name: str, x: Coordinates, c: Context) -> Any:
        return self.number(self.model.integrals[name].weight, x, c, f"weight of integral {name!r}")

    def rate(self, flow: Birth | Inflow | Jump | Division, x: Coordinates, c: Context) -> Any:
        where = None if isinstance(flow, Inflow) else x
        return self.number(flow.rate, where, c, f"rate of {describe(flow)}")

    def share_density(self, flow: Division, shares: Any, c: Context) -> Any:
        """The density of a daughter's share as the user wrote it, not normalised."""
        return self.number(flow.fraction, (shares,), c, f"fraction of {describe(flow)}")

    def shares(self, flow: Division, c: Context) -> list[tuple[Any, int]]:
        """The daughters' shares, each with its multiplicity. Random shares count as even."""
        if has_random_shares(flow):
            return [(1 / max(flow.copies, 2), flow.copies)]
        share = self.number(flow.fraction, None, c, f"fraction of {describe(flow)}")
        halves = isinstance(flow.fraction, float) and flow.fraction == 0.5
        if flow.copies == 2 and not halves:
            return [(share, 1), (1 - share, 1)]
        return [(share, flow.copies)]

    def landings(self, flow: Flow, x: Coordinates, c: Context) -> list[tuple[Coordinates, int]]:
        """Where one event at `x` puts individuals, and how many at each place.

        A coordinate that is carried over is the very object in `x`.
        """
        target = self.model.populations[destination(flow)].axes
        source = {} if isinstance(flow, Inflow) else self.model.populations[flow.source].axes
        carried = dict(zip(source, x, strict=False))

        def place(known: Values) -> Coordinates:
            return tuple(known.get(axis, self.dtype.type(target[axis][0])) for axis in target)

        if isinstance(flow, Division):
            axis, kept = shared_axis(self.model, flow), {name: carried[name] for name in flow.keep}
            return [
                (place(kept | {axis: share * carried.get(axis, 0)}), count)
                for share, count in self.shares(flow, c)
            ]
        if isinstance(flow, Birth | Inflow):
            rule, where, label, carried = flow.at, None, f"at of {describe(flow)}", {}
        else:
            rule, where, label = flow.land, x, f"land of {describe(flow)}"
        if rule is not None and target:
            return [(call_per_axis(rule, where, c, len(target), label, self.dtype), 1)]
        if isinstance(flow, Outflow) and flow.to == flow.source:
            del carried[flow.axis]
        return [(place(carried), 1)]

    def entry_point(self, flow: Flow) -> Any:
        """Where a Birth or Inflow enters a single axis, if that is constant and written out."""
        if (
            getattr(flow, "at", None) is None
            or len(self.model.populations[destination(flow)].axes) != 1
        ):
            return None
        try:
            return self.landings(flow, (), Context(self.params))[0][0][0]
        except NotConstant:
            return None

    def flows_from(self, name: str) -> list[Birth | Jump | Division]:
        """The flows that individuals of a population cause at a rate."""
        kinds = Birth | Jump | Division
        return [f for f in self.model.flows if isinstance(f, kinds) and f.source == name]

    def start(self, t: Any) -> tuple[Values, Context]:
        """The environment at the start, and the context in which initial densities are read."""
        env: Values = {}
        for name, ode in self.model.environment.items():
            label = f"initial value of {name!r}"
            value = call(ode.initial, None, self.context(t, dict(env), {}), label)
            env[name] = jnp.asarray(shaped(value, None, label, self.dtype))
        return env, self.context(t, env, {})

    def env_rates(self, c: Context) -> Values:
        rates = {}
        for name, ode in self.model.environment.items():
            label, shape = f"rate of {name!r}", jnp.shape(c.env[name])
            value = shaped(call(ode.rate, None, c, label), shape, label, self.dtype)
            rates[name] = jnp.broadcast_to(value, shape)
        return rates

    def integrals(self, t: Any, env: Values, measure: Callable[[str, Context], Any]) -> Values:
        """Every integral in order, each found by `measure(name, c)`."""
        values: Values = {}
        for name in self.model.integrals:
            values[name] = measure(name, self.context(t, env, dict(values)))
        return values

    def sample_integrals(self, t: Any, env: Values, samples: Mapping[str, Sample]) -> Values:
        """Every integral over populations given as weighted points."""

        def measure(name: str, c: Context) -> Any:
            x, numbers = samples[self.model.integrals[name].population]
            return jnp.sum(self.weight(name, x, c) * numbers)

        return self.integrals(t, env, measure)

    def vital_rates(self, name: str, x: Coordinates, c: Context) -> Values:
        """Every rate of an individual at `x`, under the name that messages use for it."""
        rates = {f"mortality of {name!r}": self.mortality(name, x, c)}
        axes = self.model.populations[name].axes
        for axis, growth, diffusion in zip(
            axes, self.growth(name, x, c), self.diffusion(name, x, c), strict=True
        ):
            rates[f"growth of {name!r} along {axis!r}"] = growth
            rates[f"diffusion of {name!r} along {axis!r}"] = diffusion
        for flow in self.flows_from(name):
            label = f"rate of {describe(flow)} in flows[{self.model.flows.index(flow)}]"
            rates[label] = self.rate(flow, x, c)
        return rates

    def weights(self, name: str, x: Coordinates, c: Context) -> Values:
        """The weight at `x` of every integral over a population."""
        integrals = self.model.integrals.items()
        return {key: self.weight(key, x, c) for key, each in integrals if each.population == name}

    def number(self, rate: Any, x: Coordinates | None, c: Context, label: str) -> Any:
        shape = np.broadcast_shapes(*map(jnp.shape, x or ()))
        return shaped(call(rate, x, c, label), shape, label, self.dtype)
