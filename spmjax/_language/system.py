"""A model bound to parameter values: the one place where users' functions are called."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from spmjax._checks import checked_array
from spmjax._errors import ModelError
from spmjax._language.axes import as_written, class_index, class_positions, class_sums
from spmjax._language.context import Context, NotConstant, at_time
from spmjax._language.evaluation import Coordinates, call, call_at, call_per_axis, shaped
from spmjax._language.kernel_integrals import (
    ByClass,
    Cumulative,
    KernelIntegral,
    KernelSources,
    Quadrature,
    RunningSum,
    Tabulated,
)
from spmjax._language.model import (
    Delay,
    Model,
    OneClass,
    continuous_flows,
    delays,
    integral_classes,
    integral_shape,
    odes,
    pulses,
)
from spmjax._language.parameters import CAPTURED, Params, float_dtype
from spmjax._language.rates import Every, Number, Points, Rate, Rates, Spread, takes
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import Array, along, mesh, namespace, product

# Arrays by name: environment variables, integrals, or one for each population.
Values = dict[str, Any]
# A population as weighted points: where they are, and how many individuals each stands for.
Sample = tuple[Coordinates, Float[Any, "*individuals"]]
T = TypeVar("T")


class Periodic(NamedTuple):
    """The values of an `Every`."""

    period: Array
    first: Array


class Earlier(Protocol):
    """An earlier result at one time, from which a run starts."""

    @property
    def env(self) -> Mapping[str, Array]: ...

    @property
    def distributions(self) -> Mapping[str, Any]: ...

    @property
    def past(self) -> Mapping[str, Values]: ...


class Readable(Protocol):
    """What the rates may read at one time."""

    @property
    def t(self) -> ArrayLike: ...

    @property
    def env(self) -> Values: ...

    @property
    def integrals(self) -> Values: ...


class System:
    """Evaluates a model's rates.

    Here `x` is always a tuple with one array for each axis, in the order of `Population.bounds`.
    Results broadcast against it, and stay scalar where the rate does not depend on it.

    Attributes:
        earlier: The result that takes the place of the model's initial state, if any.
        flows: The flows that act all the time.
        pulses: Those that act at instants.
        remembers: Whether a run sets the delayed variables from their past.
    """

    remembers = False

    def __init__(self, model: Model, params: Params, start: Earlier | None = None) -> None:
        self.model, self.params, self.dtype = model, params, float_dtype(params)
        self.earlier, self.flows, self.pulses = start, continuous_flows(model), pulses(model)
        # By integral and the identity of the readers' arrays, which are kept alive here.
        self._matrices: dict[tuple[str | int, ...], tuple[jax.Array, Coordinates]] = {}
        # A list, so that the schemes' copies of this system share it.
        self._recalls: list[Callable[[ArrayLike], Values]] = []

    def context(self, t: ArrayLike, env: Values, integrals: Values) -> Context:
        """The `c` that rates receive.

        An integral with a kernel may be given as `integrals` finds it, as a function of a tuple of
        coordinates, or as a number that holds for every reader.
        """
        readable = dict(integrals)
        c = Context(self.params, t, self.recalled(t, env), readable)
        for name, value in integrals.items():
            if name in self.model.integrals and self.model.integrals[name].kernel is not None:
                readable[name] = KernelIntegral(functools.partial(self._read, name, value, c))
        return c

    @contextlib.contextmanager
    def recalling(self, delayed: Callable[[ArrayLike], Values]) -> Iterator[None]:
        """While a step is traced, every context takes the delayed variables from `delayed(t)`."""
        self._recalls.append(delayed)
        try:
            yield
        finally:
            self._recalls.pop()

    def recalled(self, t: ArrayLike, env: Values) -> Values:
        """`env` with the delayed variables of the time `t`, if that is within a step."""
        return env | self._recalls[-1](t) if self._recalls else env

    def at(self, state: Readable) -> Context:
        return self.context(state.t, state.env, state.integrals)

    @functools.cached_property
    def constants(self) -> Context:
        """The `c` of whatever may read parameters alone. Reading more raises `NotConstant`."""
        return Context(self.params)

    def hoisted(self, compute: Callable[[Context], T]) -> Callable[[Context], T]:
        """`compute`, done once now if it reads parameters alone, and otherwise at each call."""
        try:
            value = compute(self.constants)
        except NotConstant:
            return compute
        return lambda c: value

    def as_written(self, name: str, x: Sequence[Array]) -> Coordinates:
        """States of a population as the user's functions take them."""
        population = self.model.populations[name]
        if isinstance(population, OneClass):
            x = [*x[: len(population.continuous)], *self.classes(name, x).values()]
        return as_written(population.written, x)

    def fixed_classes(self, name: str) -> dict[str, Array]:
        """By axis, the class of a `OneClass`. For any other population it is empty."""
        population = self.model.populations[name]
        slots = population.fixed if isinstance(population, OneClass) else {}
        return {axis: self.params[CAPTURED][slot] for axis, slot in slots.items()}

    def classes(self, name: str, x: Sequence[Array]) -> dict[str, Array]:
        """By axis, the classes of those at `x`, with any that are fixed."""
        population, ones = self.model.populations[name], (1,) * max(map(np.ndim, x), default=0)
        found = dict(zip(population.classes, x[len(population.continuous) :], strict=True))
        found |= {axis: jnp.reshape(k, ones) for axis, k in self.fixed_classes(name).items()}
        return {axis: class_index(found[axis]) for axis in population.written.classes}

    def growth(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        return self._along_axes(self.model.populations[name].growth, name, x, c, "growth")

    def diffusion(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        return self._along_axes(self.model.populations[name].diffusion, name, x, c, "diffusion")

    def _along_axes(
        self, rate: Rates, name: str, x: Coordinates, c: Context, kind: str
    ) -> Coordinates:
        """A value for each axis, which is 0 for classes."""
        population, label = self.model.populations[name], f"{kind} of {name!r}"
        count, zeros = len(population.continuous), [np.zeros((), self.dtype)] * len(x)
        is_one = count == 1 and not isinstance(rate, tuple | list)
        if population.written.classes and is_one and _is_constant(rate):
            return (self._of(name, rate, x, c, label), *zeros[1:])  # type: ignore[arg-type]
        values = call_per_axis(rate, self.as_written(name, x), c, count, label, self.dtype)
        return (*values, *zeros[count:])

    def mortality(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        return self._of(
            name, self.model.populations[name].mortality, x, c, f"mortality of {name!r}"
        )

    def losses(self, name: str, x: Coordinates, c: Context) -> list[jax.Array]:
        """Mortality, and then the rate of each flow that takes individuals out of the model."""
        removals = [self.rate(flow, x, c) for flow in self.flows_from(name) if not flow.landing]
        return [self.mortality(name, x, c), *removals]

    def initial(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        """The initial density, which is 0 for a population that starts as `points`."""
        density = self.model.populations[name].initial
        density = 0 if isinstance(density, Points) else density
        return self._of(name, density, x, c, f"initial of {name!r}")

    def earlier_distribution(self, name: str) -> Any:
        """The `Distribution` that takes the place of a population's `initial`, or None."""
        return None if self.earlier is None else self.earlier.distributions.get(name)

    def points(self, name: str, c: Context) -> Sample | None:
        """The initial `Points` of a population as flat arrays of one length, if it has them."""
        population, label = self.model.populations[name], f"initial Points of {name!r}"
        if not isinstance(population.initial, Points):
            return None
        parts = [*self.point_states(name, c), self._listed(population.initial.numbers, c, label)]
        if len({len(part) for part in parts} - {1}) > 1 or not all(map(len, parts)):
            lengths = " and ".join(str(len(part)) for part in parts)
            raise ModelError(f"The {label} need one number for each state, but have {lengths}.")
        *states, numbers = jnp.broadcast_arrays(*(part.astype(self.dtype) for part in parts))
        return tuple(states), numbers

    def point_states(self, name: str, c: Context) -> list[Array]:
        """The states of initial `Points` along each axis. Those written as numbers stay known."""
        population, label = self.model.populations[name], f"initial Points of {name!r}"
        assert isinstance(population.initial, Points)
        x, axes = call(population.initial.x, None, c, label), len(population.axes)
        if axes == 1 and not (isinstance(x, tuple) and len(x) == 1):
            x = (x,)
        elif not isinstance(x, tuple):  # A row for each point.
            x = tuple(jnp.asarray(x).T) if np.ndim(x) else ()
        if len(x) != axes:
            raise ModelError(f"The {label} need a tuple with a state for each of {axes} axes.")
        own = dict(zip(population.axes, x, strict=True))
        for axis, classes in population.classes.items():
            if not callable(own[axis]) and not isinstance(own[axis], jax.Array):
                whole = lambda k: int(k) if isinstance(k, float) and k.is_integer() else k
                given = np.ravel(np.asarray(own[axis], object))
                own[axis] = [classes.index(whole(each)) for each in given]
        return [self._listed(own[axis], c, label) for axis in population.bounds]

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

    def declared_breaks(self, name: str, axis: str) -> list[jax.Array]:
        """The `breaks` of a population that are written as functions of the parameters."""
        points = filter(callable, self.model.populations[name].breaks.get(axis, ()))
        label = f"break on axis {axis!r} of {name!r}"
        try:
            return [self.number(point, None, self.constants, label) for point in points]
        except NotConstant:
            raise ModelError(f"A {label} may read c.p, but not time or the environment.") from None

    def _listed(self, values: object, c: Context, label: str) -> Array:
        """A number, a list or `f(c)` as a flat array."""
        values = call(values, None, c, label)
        entries = values if isinstance(values, tuple | list) else [values]
        entries = [call(entry, None, c, label) for entry in entries]
        if any(isinstance(entry, jax.Array) for entry in entries):
            return jnp.concatenate([jnp.ravel(jnp.asarray(each, self.dtype)) for each in entries])
        return np.ravel(shaped(checked_array(label, entries), None, label, np.dtype(float)))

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

    def weight(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        integral = self.model.integrals[name]
        return self._of(integral.population, integral.weight, x, c, f"weight of integral {name!r}")

    def total(self, name: str, x: Coordinates, amounts: Array) -> jax.Array:
        """The sum of what those at `x` add to an integral, by class if the integral is."""
        by, shape = integral_classes(self.model, name), integral_shape(self.model, name)
        own = self.classes(self.model.integrals[name].population, x) if by else {}
        # A part of a model stands in for the integrals of the rest, whose classes it may lack.
        return class_sums([own.get(axis, np.zeros((), int)) for axis in by], shape, amounts)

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
            raise _wrong_shape(label, rate.shape, shape)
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
        if _is_constant(flow.rate) and np.ndim(value):
            value = _looked_up(value, (own[place], to), (count, count), label)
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

    def flows_from(self, name: str) -> list[FlowRecord]:
        """The flows that individuals of a population cause at a rate."""
        return [f for f in self.flows if f.per_capita and f.source == name]

    def pulses_from(self, name: str) -> list[FlowRecord]:
        """The pulses that individuals of a population take part in."""
        return [f for f in self.pulses if f.per_capita and f.source == name]

    def start(self, t: ArrayLike) -> tuple[Values, Context]:
        """The environment at the start, and the context in which initial densities are read.

        A delay's first value needs the populations, so it stands at 1, and they cannot read it.
        """
        env: Values = {}
        c = self.context(t, env, {})  # Each variable may read those before it.
        for name, ode in odes(self.model).items():
            label = f"initial value of {name!r}"
            own = shaped(call(ode.initial, None, c, label), None, label, self.dtype)
            env[name] = self._resumed(name, own)
        if not (delayed := delays(self.model)):
            return env, c
        ones = lambda shape: jnp.ones(shape, self.dtype)
        integrals = {name: ones(integral_shape(self.model, name)) for name in self.model.integrals}
        anyhow = self.context(t, env | dict.fromkeys(delayed, ones(())), integrals)
        shapes = {name: self.undelayed(name, anyhow).shape for name in delayed}
        return env | {name: self._resumed(name, ones(shapes[name])) for name in delayed}, c

    def _resumed(self, name: str, own: Array) -> jax.Array:
        """A variable's value in the earlier result, or else its `own`."""
        if self.earlier is None or name not in self.earlier.env:
            return jnp.asarray(own)
        value = self.earlier.env[name].astype(self.dtype)
        if value.shape != own.shape:
            raise ModelError(
                f"In start, {name!r} has the shape {value.shape}, but here it has {own.shape}."
            )
        return jnp.asarray(value)

    def env_rates(self, c: Context) -> Values:
        """Unless a run `remembers`, that of a delay is its distance from rest."""
        rates = {}
        for name, each in self.model.environment.items():
            label, shape = f"rate of {name!r}", jnp.shape(c.env[name])
            if not isinstance(each, Delay):
                value = shaped(call(each.rate, None, c, label), shape, label, self.dtype)
            elif self.remembers:
                value = np.zeros((), self.dtype)
            else:
                value = self.undelayed(name, c) - c.env[name]
            rates[name] = jnp.broadcast_to(value, shape)
        return rates

    def undelayed(self, name: str, c: Context) -> jax.Array:
        """The value of a delay now, which its variable will have later."""
        label, value = f"value of Delay {name!r}", delays(self.model)[name].value
        return jnp.asarray(shaped(call(value, None, c, label), None, label, self.dtype))

    def delay(self, name: str) -> jax.Array:
        """How long a delay is."""
        label, by = f"`by` of Delay {name!r}", delays(self.model)[name].by
        try:
            length = shaped(call(by, None, self.constants, label), None, label, self.dtype)
        except NotConstant:
            raise ModelError(
                f"The {label} may read c.p, but not time or the state. For a delay that varies, "
                "let a population grow along an axis of maturity."
            ) from None
        if length.ndim:
            raise ModelError(f"The {label} must be one number. Give each length a Delay.")
        return jnp.asarray(length)

    def history(self, name: str, t: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        """The value of a delay at a time before the start."""
        label, history = f"history of Delay {name!r}", delays(self.model)[name].history
        try:
            value = call(history, None, at_time(self.constants, t), label)
        except NotConstant:
            raise ModelError(f"The {label} may read c.p and c.t, but not the state.") from None
        value = shaped(shaped(value, None, label, self.dtype), shape, label, self.dtype)
        return jnp.broadcast_to(value, shape)

    def integrals(
        self,
        t: ArrayLike,
        env: Values,
        measure: Callable[[str, Context], Array],
        quadratures: Callable[[str], Sequence[Quadrature]] | None = None,
    ) -> Values:
        """Every integral in order, each found by `measure(name, c)`.

        One with a kernel is instead a pytree of arrays, made from `quadratures(population)`, which
        `context` turns into a function.
        """
        values: Values = {}
        for name, integral in self.model.integrals.items():
            c = self.context(t, env, values)
            if integral.kernel is None:
                values[name] = measure(name, c)
            elif quadratures is None:
                raise ModelError(f"This method cannot handle the kernel of integral {name!r}.")
            else:
                values[name] = self.kernel_sum(name, quadratures(integral.population), c)
        return values

    def sample_integrals(self, t: ArrayLike, env: Values, samples: Mapping[str, Sample]) -> Values:
        """Every integral over populations given as weighted points."""

        def measure(name: str, c: Context) -> jax.Array:
            x, numbers = samples[self.model.integrals[name].population]
            return self.total(name, x, self.weight(name, x, c) * numbers)

        return self.integrals(t, env, measure, lambda name: [Quadrature(*samples[name])])

    def kernel_sum(
        self, name: str, quadratures: Sequence[Quadrature], c: Context
    ) -> KernelSources | Cumulative | ByClass:
        """The value of an integral with a kernel. It is linear in the quadratures' numbers."""
        kernel, sign = self.model.integrals[name].kernel, {"larger": 1, "smaller": -1}

        def summed(*weights: Array) -> KernelSources | Cumulative:
            if not isinstance(kernel, str):
                return KernelSources.of(list(quadratures), list(weights))
            pairs = zip(quadratures, weights, strict=True)
            return Cumulative(tuple(RunningSum.of(*p, sign[kernel]) for p in pairs), sign[kernel])

        states = [each.x for each in quadratures]
        return self.for_each_class(name, summed, states, [self.weight(name, x, c) for x in states])

    def for_each_class(
        self, name: str, summed: Callable[..., T], states: list[Coordinates], amounts: list[Array]
    ) -> T | ByClass:
        """`summed(*amounts)`, or for an integral by class that of the amounts in each class."""
        integral, shape = self.model.integrals[name], integral_shape(self.model, name)
        if not shape:
            return summed(*amounts)
        places = class_positions(self.model.populations[integral.population], integral.by)

        def within(index: Array) -> T:
            belongs = lambda x: math.prod(
                class_index(x[k]) == index[j] for j, k in enumerate(places)
            )
            return summed(*(each * belongs(x) for x, each in zip(states, amounts, strict=True)))

        return ByClass(jax.vmap(within)(np.array(list(np.ndindex(shape)), np.int32)))

    def fix_points(
        self, name: str, y: Coordinates, readers: Iterable[Coordinates], kernels: Iterable[str]
    ) -> None:
        """Declares that a population is always one quadrature at `y`. Call it outside any loop.

        Each of `kernels` over it that reads only parameters becomes a matrix, once, for each of
        `readers`. That serves whenever a rate is called with those very arrays.
        """
        flat = tuple(each.ravel() for each in jnp.broadcast_arrays(*y))
        for x in readers:
            for key in sorted(kernels):
                if self.model.integrals[key].population == name:
                    # A kernel need not suit the axes of a population that never reads it.
                    with contextlib.suppress(NotConstant, ModelError):
                        matrix = self.kernel(key, x, flat, self.constants)
                        self._matrices[key, *map(id, x)] = matrix, x

    def kernel(self, name: str, x: Coordinates, y: Coordinates, c: Context) -> jax.Array:
        """A kernel function for every `x`, with the flat arrays `y` along a new last dimension.

        Here `x` is as the reader wrote it, since a kernel may serve several populations.
        """
        x = tuple(_as_state(each, self.dtype)[..., None] for each in x)
        shape = np.broadcast_shapes((1,), *map(jnp.shape, (*x, *y)))
        y = tuple(each.reshape((1,) * (len(shape) - 1) + (-1,)) for each in y)
        integral, label = self.model.integrals[name], f"kernel of integral {name!r}"
        y = self.as_written(integral.population, y)
        return jnp.broadcast_to(self._of_pairs(integral.kernel, x, y, c, label), shape)

    def _read(
        self,
        name: str,
        value: KernelSources | ByClass | Tabulated | Callable[[Coordinates], jax.Array] | ArrayLike,
        c: Context,
        x: Coordinates,
    ) -> jax.Array:
        """An integral with a kernel, for readers at `x`."""
        if isinstance(value, ByClass):
            each = jax.vmap(lambda part: self._read(name, part, c, x), out_axes=-1)(value.parts)
            return each.reshape(*each.shape[:-1], *integral_shape(self.model, name))
        if isinstance(value, Tabulated):
            return value.read(x, c)
        if callable(value):
            if isinstance(self.model.integrals[name].kernel, str):
                x = tuple(sorted(x, key=_holds_classes))
            return jnp.asarray(value(x))
        if not isinstance(value, KernelSources):
            shape = integral_shape(self.model, name)
            zeros = jnp.zeros(np.broadcast_shapes(*map(np.shape, x)) + shape, self.dtype)
            return zeros + value
        if built := self._matrices.get((name, *map(id, x))):
            return product(built[0], value.amounts)
        return jnp.sum(self.kernel(name, x, value.y, c) * value.amounts, -1)

    def _of_pairs(
        self, rate: object, x: Coordinates, y: Coordinates, c: Context, label: str
    ) -> jax.Array:
        shape = np.broadcast_shapes(*map(jnp.shape, (*x, *y)))
        value = shaped(call_at(rate, [x, y], c, label), None, label, self.dtype)
        padding = (1,) * (len(shape) - value.ndim) if value.ndim else ()
        return shaped(value.reshape(padding + value.shape), shape, label, self.dtype)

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

    def weights(self, name: str, x: Coordinates, c: Context) -> Values:
        """The weight at `x` of every integral over a population."""
        integrals = self.model.integrals.items()
        return {key: self.weight(key, x, c) for key, each in integrals if each.population == name}

    def _of(
        self, name: str, rate: Rate | None, x: Coordinates, c: Context, label: str
    ) -> jax.Array:
        """A rate of the individuals of a population, which may be an array by class."""
        population, own = self.model.populations[name], self.as_written(name, x)
        if population.written.classes and _is_constant(rate):
            rate = call(rate, own, c, label)
            if np.ndim(rate):
                classes = tuple(self.classes(name, x).values())
                rate = _looked_up(rate, classes, population.written.class_shape, label)
        return self.number(rate, own, c, label)

    def number(self, rate: Rate | None, x: Coordinates | None, c: Context, label: str) -> jax.Array:
        shape = np.broadcast_shapes(*map(jnp.shape, x or ()))
        return shaped(call(rate, x, c, label), shape, label, self.dtype)


def _is_constant(rate: object) -> bool:
    """Whether it ignores the state. `identified` turns a traced array into `f(c)`."""
    return not callable(rate) or takes(rate, 1)


def _looked_up(table: Any, classes: Coordinates, shape: tuple[int, ...], label: str) -> Array:
    """The entries of an array with one for each class."""
    xp = namespace(*jax.tree.leaves(table), *classes)
    if np.shape(table) != shape:
        raise _wrong_shape(label, np.shape(table), shape)
    return xp.asarray(table)[classes]


def _wrong_shape(label: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"The {label} has shape {found}, but must be one number, or have the shape {wanted} of "
        "the classes."
    )


def _with_first_dimension(x: Coordinates) -> Coordinates:
    dimensions = 1 + max(map(np.ndim, x))
    padded = lambda each: (1,) * (dimensions - np.ndim(each)) + np.shape(each)
    return tuple(namespace(each).reshape(each, padded(each)) for each in x)


def _holds_classes(coordinate: Array) -> bool:
    """Whether it is an array of whole numbers. A plain Python integer is a size."""
    return getattr(coordinate, "dtype", np.dtype(float)).kind in "iu"


def _as_state(coordinate: Array, dtype: np.dtype) -> jax.Array:
    return jnp.asarray(coordinate, None if _holds_classes(coordinate) else dtype)
