"""The stochastic time step, for all populations and the environment together."""

from __future__ import annotations

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._language.context import Context
from spmjax._language.coupling import environment_blocks
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.breaks import all_breaks, class_breaks
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.model import is_zero, removal_names
from spmjax._language.system import System, Values
from spmjax._numerics.runge_kutta import STABILITY_LIMIT
from spmjax._numerics.stiff import sliding_step, theta_step
from spmjax._numerics.trees import advanced, tree_where
from spmjax._results.distribution import Distribution
from spmjax._results.individuals import IndividualStates
from spmjax._results.status import Status, blanked
from spmjax._schemes.axis_limits import AxisLimits
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.individuals.aggregation import aggregated
from spmjax._schemes.individuals.diffusion import diffused
from spmjax._schemes.individuals.events import EventLoop
from spmjax._schemes.individuals.initial import Founders
from spmjax._schemes.individuals.landing import Landings
from spmjax._schemes.individuals.paths import MOST_STRETCHES, steepness
from spmjax._schemes.individuals.pulses import pulsed
from spmjax._schemes.individuals.random import Draws, Stream
from spmjax._schemes.individuals.rates import Rates, Surroundings
from spmjax._schemes.individuals.records import Inner

# In a default step a typical individual has at most so many events, and crosses so much of an axis.
# Feedback is held fixed within half a step, so that must be a small part of a life.
_EVENTS_IN_STEP, _AXIS_IN_STEP = 0.2, 1 / 32
# A density of arrivals is refused at the start if it fails for all of so many parents.
_TRIAL_PARENTS = 16


class IndividualDynamics(Dynamics):
    """Diffusion and aggregation act for half of the time on each side of all else (Strang)."""

    def __init__(self, system: System, capacity: int, scale: float, implicit: bool) -> None:
        self._implicit = implicit and bool(system.model.environment)
        self.system, self._capacity, self._scale, model = system, capacity, scale, system.model

        def limits(name: str, axis: str) -> AxisLimits:
            own = [each.point for each in class_breaks(system, name, axis, pulses=False)]
            # Comparisons with a few dozen breaks are vectorised, and so are quicker than a search.
            return AxisLimits(system, name, axis, 64, all_breaks(system, name, axis) + own)

        self._axes = {n: [limits(n, a) for a in p.continuous] for n, p in model.populations.items()}
        self._landings, self._switches = Landings(system), state_switches(model, system.params)
        self._has_feedback = bool(model.environment or dependencies(model, system.params).feedbacks)

    def start(self, t: jax.Array, key: jax.Array) -> State:  # type: ignore[override]
        system, stream, none = self.system, Stream.of(key), jnp.zeros((), np.uint32)
        names, draws = list(self._axes), Draws(stream, system.dtype)
        lost, removed = dict.fromkeys(names, none), dict.fromkeys(removal_names(system.model), none)
        status = jnp.zeros((), np.int32)
        inner = Inner({}, stream.after(), none, dict.fromkeys(names, t), lost, removed, status)
        for name, founders in self._founders(t).items():
            slots, count = founders.drawn(self._capacity, inner.last_id, draws)
            slots = slots._replace(anchors=(slots.x,) * self._landings.anchors)
            inner = inner._replace(last_id=jnp.maximum(inner.last_id, slots.ids.max()))
            inner = inner.with_slots(name, slots).flagged(Status.CAPACITY, count > self._capacity)
            inner = inner.flagged(Status.NON_FINITE, ~jnp.isfinite(founders.expected))
        state = self._updated(self.first_state(t, {}, {}, inner), t, system.start(t)[0], inner)
        return state.replace(status=inner.status, failed_at=jnp.where(inner.status, t, np.inf))

    def stepping(self, dt: jax.Array) -> Advance:
        def whole(state: State) -> tuple[State, jax.Array]:
            inner = self._advanced(state.inner, self._rates(state, dt))
            return self._updated(state, state.t + dt, state.env, inner), inner.status

        def in_halves(first: State) -> tuple[State, jax.Array]:
            def half(_: int, state: State) -> State:
                during = self._stiff_environment if self._implicit else self._environment
                rates, env, converged = during(state, first, dt / 2)
                inner = _anchored(state.inner, 0).flagged(Status.NO_CONVERGENCE, ~converged)
                return self._updated(state, state.t + dt / 2, env, self._advanced(inner, rates))

            state = jax.lax.fori_loop(0, 2, half, first.replace(inner=_anchored(first.inner, 1)))
            return state.replace(t=first.t + dt), state.inner.status

        return in_halves if self._has_feedback else whole

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, jax.Array]:
        rates = self._rates(state, jnp.zeros_like(state.t))
        inner = pulsed(state.inner, rates, self._landings, self._capacity, firing)
        env = self.system.reset(state.env, self.system.at(state), firing)
        state = tree_where(firing.any(), self._updated(state, state.t, env, inner), state)
        return state, state.inner.status

    def distributions(self, state: State) -> dict[str, Distribution]:
        weight, model = jnp.asarray(1 / self._scale, self.system.dtype), self.system.model
        bounds = lambda name: tuple(model.populations[name].continuous.values())
        return {
            name: IndividualStates(s.x, s.ids, weight, bounds(name), s.parents)
            for name, s in state.inner.slots.items()
        }

    def extinct_at(self, state: State) -> dict[str, jax.Array]:
        """By population, when its last individual went; infinite if there is one now."""
        times = {
            name: jnp.where(slots.alive.any(), np.inf, state.inner.last_exit[name])
            for name, slots in state.inner.slots.items()
        }
        return blanked(times, state.status)

    def integrals(self, state: State) -> Values:
        system, populations = self.system, state.inner.slots

        def measure(name: str, c: Context) -> jax.Array:
            slots = populations[system.model.integrals[name].population]
            # A weight may be undefined in an empty slot, above all once nobody is left.
            weights = jnp.where(slots.alive, system.weight(name, slots.x, c), 0)
            return system.total(name, slots.x, weights) / self._scale

        quadratures = lambda name: [Quadrature(*self.distributions(state)[name].sample())]
        return system.integrals(state.t, state.env, measure, quadratures)

    def stable_step(self, state: State) -> jax.Array:
        """Only growth limits the step, and loosely, since a path is cut into shorter stretches."""
        steepest, c = jnp.zeros((), self.system.dtype), self.system.at(state)
        for name, slots in state.inner.slots.items():
            slopes = steepness(functools.partial(self.system.growth, name, c=c), slots.x)
            steepest = jnp.maximum(steepest, jnp.max(jnp.where(slots.alive, slopes, 0)))
        return STABILITY_LIMIT * MOST_STRETCHES / steepest

    def accurate_step(self, state: State) -> jax.Array:
        """A step that resolves the life of a typical individual.

        A deterministic solution at rest can take far longer steps than its fluctuations can.
        """
        pace, c = jnp.zeros((), self.system.dtype), self.system.at(state)
        for name, slots in state.inner.slots.items():
            events = self.system.mortality(name, slots.x, c)
            events += sum(self.system.rate(f, slots.x, c) for f in self.system.flows_from(name))
            paces = [events / _EVENTS_IN_STEP]
            for axis, speed, diffusion in zip(
                self._axes[name],
                self.system.growth(name, slots.x, c),
                self.system.diffusion(name, slots.x, c),
                strict=False,
            ):
                length = _AXIS_IN_STEP * (axis.upper - axis.lower)
                paces += [jnp.abs(speed) / length, diffusion / length / length]
            for each in paces:
                counted = slots.alive & jnp.isfinite(each)
                pace = jnp.fmax(pace, jnp.nanmedian(jnp.where(counted, each, np.nan)))
        return 1 / pace

    def faults(self, state: State) -> dict[str, jax.Array]:
        system, c = self.system, self.system.at(state)
        found: dict[str, jax.Array] = {}
        for name, founders in self._founders(state.t).items():
            slots = state.inner.slots[name]
            found |= {
                f"The initial number of {name!r} times scale={self._scale:g} is more than "
                f"capacity={self._capacity}. Raise capacity, or lower scale.": (
                    founders.expected > self._capacity
                ),
                f"The initial density of {name!r} is negative, NaN or infinite. Check the formula "
                "over the whole axis, and params.": ~jnp.isfinite(founders.expected),
                f"The mortality of {name!r} is negative, which Individuals cannot draw deaths "
                "from. Write the gain as a Birth.": jnp.any(
                    slots.alive & (system.mortality(name, slots.x, c) < 0)
                ),
            }
        return found | self._empty_densities(state)

    def warnings(self, state: State) -> dict[str, jax.Array]:
        return {
            f"The initial number of {name!r} times scale={self._scale:g} is less than one "
            "individual, so runs may start with nobody. If the model's numbers are densities, set "
            "scale to the area or volume.": (founders.expected > 0) & (founders.expected < 1)
            for name, founders in self._founders(state.t).items()
        }

    def _founders(self, t: jax.Array) -> dict[str, Founders]:
        c = self.system.start(t)[1]
        return {name: Founders(self.system, name, c, self._scale) for name in self._axes}

    def _empty_densities(self, state: State) -> dict[str, jax.Array]:
        found, rates = {}, self._rates(state, jnp.zeros_like(state.t))
        draws = Draws(state.inner.stream, self.system.dtype)
        for flow in self.system.model.records:
            if (flow.is_spread and not flow.is_density) or flow.has_random_shares:
                # Some of the first individuals, and some empty slots for the middle of the axes.
                some = np.linspace(0, self._capacity - 1, _TRIAL_PARENTS).astype(int)
                parents = state.inner.slots[flow.source].x if flow.source else ()
                x, wanted = tuple(each[some] for each in parents), jnp.ones(len(some), bool)
                place = self._landings.places(flow, x, wanted, rates, draws)[0]
                message = (
                    f"The density of the arrivals by {flow.label} is zero everywhere, or "
                    "negative or NaN somewhere. Check its formula against the bounds."
                )
                found[message] = jnp.all(jnp.isnan(sum(place)))
        return found

    def _rates(self, state: State, duration: jax.Array, first: State | None = None) -> Rates:
        """The rates from `state` on; in the second half of a step, given its `first` state too."""
        now = Surroundings(state.env, state.integrals)
        before = Surroundings(first.env, first.integrals) if first else None
        rates = Rates(self.system, self._scale, state.t, duration, now, before)
        if before is None or not self._switches:
            return rates
        # Rates that jumped between the two moments must not be extrapolated.
        jumped = self._jumps(state.t + duration / 2, before, now)
        return replace(rates, trend=jnp.where(jumped, 0, 1))

    def _jumps(self, t: jax.Array, first: Surroundings, second: Surroundings) -> jax.Array:
        before, after = (self._switches.read(self.system.params, t, *s)[0] for s in (first, second))
        return jnp.any(before != after)

    def _environment(
        self, state: State, first: State, duration: jax.Array
    ) -> tuple[Rates, Values, jax.Array]:
        """The rates over half of the step from `first`, and the environment after it.

        That takes an explicit midpoint step, so the last result, whether it converged, is True.
        """
        rates = self._rates(state, duration, first)
        slope = lambda env: rates.in_environment(env).value(self.system.env_rates)
        halfway = advanced(state.env, slope(state.env), duration / 2)
        if self._switches:  # The environment must stay on the individuals' side of a jump.
            jumps = self._jumps(state.t + duration / 2, rates.now, rates.now._replace(env=halfway))
            halfway = tree_where(jumps, state.env, halfway)
        return rates, advanced(state.env, slope(halfway), duration), jnp.asarray(True)

    def _stiff_environment(
        self, state: State, first: State, duration: jax.Array
    ) -> tuple[Rates, Values, jax.Array]:
        """The same by the theta method, with whether it converged.

        Individuals live in the very environment at which their uptake is taken from it.
        """
        values, unravel = ravel_pytree(state.env)

        def rates_in(values: jax.Array) -> Rates:
            t, env = state.t + duration / 2, unravel(values)
            now, before = (
                each.replace(env=env, integrals=self.integrals(each.replace(t=t, env=env)))
                for each in (state, first)
            )
            return self._rates(now, duration, before)

        slope = lambda values: ravel_pytree(rates_in(values).value(self.system.env_rates))[0]
        if self._switches:
            found, converged = sliding_step(slope, values, duration)
            rates, below = rates_in(found.above), rates_in(found.below)
            before, trend = tree_where(
                found.share < 1, (below.before, found.share - 1), (rates.before, rates.trend)
            )
            return replace(rates, before=before, trend=trend), unravel(found.after), converged
        blocks = environment_blocks(self.system, state.env)
        during, after, converged = theta_step(slope, blocks, values, duration)
        return rates_in(during), unravel(after), converged

    def _advanced(self, inner: Inner, rates: Rates) -> Inner:
        system = self.system
        diffusing = [n for n, p in system.model.populations.items() if not is_zero(p.diffusion)]
        fusing = [flow for flow in system.flows if flow.pairwise]
        for name in diffusing:
            inner = diffused(inner, name, self._axes[name], rates, backwards=False)
        for flow in fusing:
            inner = aggregated(inner, flow, rates, second=False)
        if inner.slots:
            inner = EventLoop(rates, self._axes, self._landings, self._capacity)(inner)
        for flow in reversed(fusing):
            inner = aggregated(inner, flow, rates, second=True)
        for name in diffusing:
            inner = diffused(inner, name, self._axes[name], rates, backwards=True)
        return inner

    def _updated(self, state: State, t: jax.Array, env: Values, inner: Inner) -> State:
        numbers = lambda count: count.astype(self.system.dtype) / self._scale
        lost, removed = jax.tree.map(numbers, (inner.lost, inner.removed))
        state = state.replace(t=t, env=env, lost=lost, removed=removed, inner=inner)
        return state.replace(integrals=self.integrals(state))


def _anchored(inner: Inner, which: int) -> Inner:
    """Notes where everyone is, for reading the kernel integrals of this moment."""
    for name, slots in inner.slots.items():
        anchors = tuple(slots.x if k == which else old for k, old in enumerate(slots.anchors))
        inner = inner.with_slots(name, slots._replace(anchors=anchors))
    return inner
