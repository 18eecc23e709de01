"""What a model expects of marked individuals that were measured twice.

This is Fabens's method (1965, Growth 29:265) for any growth g and diffusion D. The last size is
normal, with the mean x and the variance v of the linear noise approximation,

    x' = g(x) + D'(x),    v' = 2 g'(x) v + 2 D(x).

A `Jump` at the rate r, whose step has the mean m and the mean square s, adds r m to g and r s to
2 D. A pulsed one maps x and v to the mean and variance of those who survive it.
Errors of measurement and lasting differences between individuals add to that variance.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.increments import Increments
from spmjax._errors import ModelError
from spmjax._inference.likelihoods import FOR_SERIES
from spmjax._inference.observations.base import Observation, Option, Solves, option
from spmjax._inference.observations.binding import Binder, sampled_population
from spmjax._inference.observations.records.base import calibrated, other_states, sifted
from spmjax._inference.observations.records.kernels import jump_moments, motion
from spmjax._inference.observations.records.schedule import (
    Instant,
    fixed_pulse_times,
    instants_within,
)
from spmjax._inference.parameters.marks import Positive
from spmjax._language.axes import class_positions
from spmjax._language.context import Context, NotConstant
from spmjax._language.model import Model, is_zero
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System
from spmjax._language.variation import is_varied
from spmjax._numerics.arrays import clipped, larger, pytree, ratio, static
from spmjax._numerics.runge_kutta import runge_kutta


def bind(data: Increments, binder: Binder) -> ObservedIncrements:
    name = sampled_population(binder.model, data.population, "Increments")
    population, used = binder.model.populations[name], data._complete
    if len(population.continuous) > 1 and not is_varied(population):
        raise ModelError(
            f"Increments give one size, so they cannot place anyone on both axes of {name!r}."
        )
    if not population.continuous:
        raise ModelError(f"Increments give sizes, but {name!r} has only classes.")
    axis, (lower, upper) = next(iter(population.continuous.items()))
    classes = _classes(data, binder.model, name, axis)
    used = used & ~np.isnan(classes).any(1)
    first, last, noise = data.first[used], data.last[used], data.noise
    if np.mean((first < lower) | (first > upper)) > 0.5:
        raise ModelError(
            f"Most of the first sizes lie outside axis {axis!r} ({lower:g} to {upper:g}). "
            "Check the units, or widen it."
        )
    jumps = _jumps(binder.model, name)
    if not jumps and is_zero((population.growth, population.diffusion)):
        raise ModelError(
            f"Nothing in the model changes the {axis!r} of {name!r}, so Increments say nothing "
            "about it. Give it growth, or a Jump."
        )
    if noise is None and data.error is None and not any(flow.is_spread for flow in jumps):
        noise = Positive(float(np.std(last - first) or np.abs(last).max() or 1))
    if noise is None and not (jumps or callable(data.error)) and np.all(np.equal(data.error, 0)):
        raise ValueError("An error of 0 leaves no scatter. Leave it out to have that estimated.")
    reasons = {"with no last size, as if dead or not found": np.isnan(data.last)}
    reasons["with another number missing"] = ~used
    return ObservedIncrements.of(
        data,
        last,
        used,
        set_aside=sifted(len(used), reasons)[1],
        likelihood=FOR_SERIES["normal"],
        noise=np.zeros(()) if noise is None else binder.option(noise, "noise", "increments"),
        first=first,
        classes=classes[used] if population.classes else None,
        released=None if data.released is None else data.released[used],
        elapsed=data.elapsed[used],
        error=binder.option(data.error, "error", "increments"),
        formula=binder.option(data.formula, "formula", "increments"),
        population=name,
        axis=axis,
        pulses=_pulses(data, used, binder, name) if any(flow.is_pulse for flow in jumps) else None,
    )


class Pulses(NamedTuple):
    """The pulses that each individual meets, in rows of one length.

    Attributes:
        since: Their times since release. A row is filled up with the time at large.
        acting: For each of those, a mask of the flows that act, by position in `Model.flows`.
    """

    since: np.ndarray
    acting: np.ndarray


def _jumps(model: Model, name: str) -> list[FlowRecord]:
    own = (flow for flow in model.records if flow.source == flow.target == name)
    return [flow for flow in own if flow.per_capita and flow.removes and not flow.is_division]


def _classes(data: Increments, model: Model, name: str, axis: str) -> np.ndarray:
    """A row for each individual, with its class on each discrete axis or NaN."""
    population, given = model.populations[name], data.states or {}
    class_positions(population, given)
    for flow in _jumps(model, name):
        if flow.landing and (flow.landing.into or flow.each_class):
            raise ModelError(
                f"Increments follow an individual within one class, but {flow.label} changes it. "
                "If these individuals kept theirs, fit them with a model without that flow."
            )
    found = other_states(population, axis, given, ())
    return np.reshape([found[k] for k in sorted(found)], (len(found), len(data.first))).T


def _pulses(data: Increments, used: np.ndarray, binder: Binder, name: str) -> Pulses:
    times, elapsed = fixed_pulse_times(binder, name), data.elapsed[used]
    jumps = [flow for flow in _jumps(binder.model, name) if flow.is_pulse]
    for flow in jumps if data.released is None else ():
        own = times[flow.index]
        periods = elapsed / float(own.period) if isinstance(own, Periodic) else np.nan
        if not np.allclose(periods, np.round(periods), 0, 1e-4):
            raise ModelError(
                f"How often an individual meets {flow.label} depends on when it was released. "
                "Give Increments those times as released=."
            )
    released = 0 * elapsed if data.released is None else data.released[used]
    start, span = released.min(), (released + elapsed).max() - released.min()
    moves = lambda instant: any(flow.index in instant.flows for flow in jumps)
    instants = [*filter(moves, instants_within(times, start, span)), Instant(np.inf, ())]
    # The margin takes a measurement at the time of a pulse to come just after it.
    at = start + np.array([each.time for each in instants])
    first, stop = np.searchsorted(at - 2e-6 * span, [released, released + elapsed])
    met = first[:, None] + np.arange(max(np.max(stop - first), 1))
    met = np.where(met < stop[:, None], met, -1)
    acting = np.array([np.isin(range(len(binder.model.flows)), each.flows) for each in instants])
    return Pulses(np.minimum(at[met] - released[:, None], elapsed[:, None]), acting[met])


@pytree
class ObservedIncrements(Observation):
    """Its values are the last sizes.

    Attributes:
        first: The sizes at release.
        classes: A row for each individual, if the population has any.
        released: The times of release, if they were given.
        elapsed: The times at large.
        error: The standard deviation of measuring a size, if that is given or marked.
        pulses: Those that individuals meet, if the population grows by pulses.
    """

    first: np.ndarray
    classes: np.ndarray | None
    released: np.ndarray | None
    elapsed: np.ndarray
    error: Option | None
    pulses: Pulses | None
    formula: Callable[..., tuple[jax.Array, jax.Array]] | None
    population: str = static()
    axis: str = static()

    needs_solve: ClassVar[bool] = False
    # The scatter is seldom just what the model says, and the individuals are many.
    always_robust: ClassVar[bool] = True

    def expected(self, run: Solves) -> jax.Array:
        """The mean of each last size, and then its standard deviation."""
        c, dtype = run.context(), run.system.dtype
        released = jnp.zeros_like(self.first) if self.released is None else self.released
        starts = [jnp.asarray(v, dtype) for v in (*self._true_first(c), released, self.elapsed)]
        classes = () if self.classes is None else tuple(self.classes.T.astype(dtype))
        grown = lambda deviate: functools.partial(self._grown, run, deviate)
        follow = lambda deviate: jax.vmap(grown(deviate))(classes, self.pulses, *starts)
        # Gauss-Hermite quadrature over a growth parameter that varies: exact to the ninth degree.
        nodes = 5 if is_varied(run.model.populations[self.population]) else 1
        deviates, shares = np.polynomial.hermite_e.hermegauss(nodes)
        shares = (shares / shares.sum())[:, None]
        try:
            sizes, variances = jax.vmap(follow)(jnp.asarray(deviates, dtype))
        except NotConstant:
            raise ModelError(
                f"The growth of {self.population!r} reads the time, the environment or an "
                "integral. Increments can follow the time if they are given the times of release "
                "as released=. Put a measured environment in params as a Forcing."
            ) from None
        mean = (shares * sizes).sum(0)
        variance = (shares * (variances + (sizes - mean[None]) ** 2)).sum(0)
        if self.error is not None:
            variance += option(self.error, (mean,), c, "error") ** 2
        variance += option(self.noise, None, c, "noise") ** 2
        # Without this floor an individual that cannot have grown would have no variance at all.
        least = 1e-6 * jnp.abs(self.values - self.first).mean()
        return jnp.append(mean, jnp.sqrt(variance + least**2)).astype(dtype)

    def read_options(self, run: Solves, c: Context) -> list[object]:
        by_formula = self.formula and self.formula(self.first[0], self.elapsed[0], c)
        return [super().read_options(run, c), self._true_first(c), by_formula]

    def times_followed(self) -> np.ndarray:
        released = self.released
        return np.zeros(0) if released is None else np.append(released, released + self.elapsed)

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        fitted = expected[: len(self.first)] - self.first
        grown = {"observed": self.values - self.first, "expected": fitted, "first": self.first}
        return {"kind": "increments", "name": self.axis, **grown}

    def _true_first(self, c: Context) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of each true first size."""
        first, error = jnp.asarray(self.first), self.error
        if error is None:
            return first, jnp.zeros_like(first)
        return calibrated(first, lambda x: option(error, (x,), c, "error"), first)

    def _grown(
        self,
        run: Solves,
        deviate: jax.Array,
        classes: tuple,
        pulses: Pulses | None,
        *start: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """One individual's x and v at recapture. `start` is x, v, the release and the duration."""
        (size, variance, released, elapsed), system = start, run.system
        if formula := self.formula:
            last = lambda first: tuple(formula(first, elapsed, run.context(released)))
            (mean, own), (slope, _) = jax.jvp(last, (size,), (jnp.ones_like(size),))
            return mean, own + slope**2 * variance
        name, reach = self.population, jnp.abs(self.values - self.first).mean().astype(size.dtype)
        population, jumps = run.model.populations[name], _jumps(run.model, name)
        others = (deviate,) if is_varied(population) else classes
        context = lambda since: Context(
            run.params, None if self.released is None else released + since
        )
        steps = 64 if self.released is None else 256  # Seasons need more than a smooth curve does.
        steps = steps if pulses is None else max(steps // len(pulses.since), 32)
        at_a_rate = [flow for flow in jumps if not flow.is_pulse]

        def rates(state: jax.Array, c: Context) -> jax.Array:
            x, v = state
            speed, slope, spreading = motion(system, name, (x, *others), c)
            for flow in at_a_rate:
                gain = lambda x, flow=flow: (
                    system.rate(flow, (x, *others), c)
                    * jump_moments(system, flow, (x, *others), c, reach)
                )
                (mean, square), (change, _) = jax.jvp(gain, (x,), (jnp.ones_like(x),))
                speed, slope, spreading = speed + mean, slope + change, spreading + square
            return jnp.stack([speed, 2 * slope * v + spreading])

        def moved(state: jax.Array, start: jax.Array | float, end: jax.Array) -> jax.Array:
            if not at_a_rate and is_zero((population.growth, population.diffusion)):
                return state
            dt = (end - start) / steps

            def step(state: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
                slope = lambda state, share: (
                    dt * rates(state, context(start + (index + share) * dt))
                )
                return state + runge_kutta(slope, state)[0], None

            return jax.lax.scan(step, state, jnp.arange(steps, dtype=size.dtype))[0]

        def to_pulse(state: jax.Array, pulse: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            before, since, acting = pulse
            state = moved(state, before, since)
            after = _pulsed(system, name, state, others, acting, context(since), reach)
            return jnp.where(acting.any(), after, state), None

        state, since = jnp.stack([size, variance]), jnp.zeros(1, size.dtype)
        if pulses is not None:
            since = jnp.append(since, pulses.since.astype(size.dtype))
            spans = since[:-1], since[1:], jnp.asarray(pulses.acting)
            state = jax.lax.scan(to_pulse, state, spans)[0]
        size, variance = moved(state, since[-1], elapsed)
        return size, variance


def _pulsed(
    system: System,
    name: str,
    state: jax.Array,
    others: tuple[jax.Array, ...],
    acting: jax.Array,
    c: Context,
    reach: jax.Array,
) -> jax.Array:
    """The mean and variance of those who survive one instant, from those in `state` before it."""
    (mean, variance), (bounds, *_) = state, system.model.populations[name].bounds.values()
    deviates, odds = (each.astype(state.dtype) for each in np.polynomial.hermite_e.hermegauss(5))

    def moments(size: jax.Array) -> jax.Array:
        """The chance to survive, times 1, the gain over `mean`, and its square."""
        x, gain = (size, *others), size - mean
        alive, jumped = jnp.ones_like(size), jnp.zeros(2, size.dtype)
        for flow in (flow for flow in system.pulses_from(name) if flow.removes):
            share = jnp.where(acting[flow.index], system.rate(flow, x, c), 0)
            if flow in _jumps(system.model, name):
                jumped += share * jump_moments(system, flow, x, c, reach)
            else:
                alive -= share
        step, square = jumped
        return jnp.stack([alive, alive * gain + step, alive * gain**2 + 2 * gain * step + square])

    sizes = clipped(mean + jnp.sqrt(variance + (1e-6 * reach) ** 2) * deviates, *bounds)
    alive, *sums = odds @ jax.vmap(moments)(sizes)
    gain, square = (ratio(each, alive) for each in sums)
    return jnp.stack([mean + gain, larger(square - gain**2, 0)])
