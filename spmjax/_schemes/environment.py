"""Steps an environment that may be stiff, beside any scheme for the populations.

The populations take each step with the environment held at one value. That value solves an
implicit equation, by the theta method: the midpoint rule where a variable is slow, and backward
Euler where it is fast. The environment then loses what the populations took at that value, which
keeps mass in balance. The step is taken twice, since the first gives the populations at its end.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import Model
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.stiff import Rates, sliding_step, theta_step
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, Scheme, State

_Step = Callable[[State, Rates], tuple[State, ArrayLike]]


@dataclass(frozen=True, repr=False)
class ImplicitEnvironment(Scheme):
    """Any scheme, with the environment stepped implicitly. It is second order.

    A nutrient that runs out stops at zero, and a variable that relaxes quickly does not limit the
    step. `solve` chooses this by itself where a model needs it.

    Args:
        scheme: The scheme for the populations.
    """

    scheme: Scheme

    order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, Scheme) or isinstance(self.scheme, ImplicitEnvironment):
            raise ModelError(
                f"ImplicitEnvironment takes a scheme such as Cohort(), not {self.scheme!r}."
            )

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self.scheme.positive

    @property
    def supports(self) -> frozenset[str]:  # type: ignore[override]
        return self.scheme.supports

    def refined(self) -> ImplicitEnvironment:
        return ImplicitEnvironment(self.scheme.refined())

    def __repr__(self) -> str:
        return f"ImplicitEnvironment({self.scheme!r})"

    def _refusal(self, model: Model) -> str | None:
        return self.scheme._refusal(model)

    def _bind(self, system: System) -> Dynamics:
        if is_stochastic(self):  # Taking a random step twice would let it see its own future.
            return self.scheme._bind(system, implicit=True)  # type: ignore[call-arg]
        if not system.model.environment:
            return self.scheme._bind(system)
        held = _Slowed(system, dict.fromkeys(system.model.environment, 0))
        return _ImplicitDynamics(system, self.scheme._bind(held), self.scheme.can_repeat_steps)


def is_stochastic(scheme: Scheme) -> bool:
    return for_populations(scheme).stochastic


def for_populations(scheme: Scheme) -> Scheme:
    """The scheme that moves the populations, whatever steps the environment."""
    return scheme.scheme if isinstance(scheme, ImplicitEnvironment) else scheme


def follows_state_events(scheme: Scheme) -> bool:
    """Whether steps close in on a jump that the environment sets off."""
    return for_populations(scheme).can_repeat_steps


class _Slowed(System):
    """A system whose environment variables change at a share of their true rates."""

    def __init__(self, system: System, shares: Mapping[str, ArrayLike]) -> None:
        vars(self).update(vars(system))
        self._shares = shares

    def env_rates(self, c: Context) -> Values:
        rates = super().env_rates(c).items()
        # A variable that is held stays so, also where its true rate is not finite.
        return {k: jnp.where(self._shares[k] == 0, 0, rate) * self._shares[k] for k, rate in rates}


def with_slowed_environment(dynamics: Dynamics, state: State, dt: jax.Array) -> Dynamics:
    """`dynamics` for one step from `state`, in which no variable relaxes faster than 1 / `dt`.

    A stiff variable then settles where it should, a step late. That error is of first order, and
    the error control sees it. A compiled program thus needs no implicit step beside its explicit
    one, which would more than double the time that it takes to compile.
    """
    shares = jax.tree.map(lambda decay: 1 / jnp.fmax(1, dt * decay), own_decay(dynamics, state))
    slowed = copy.copy(dynamics)
    slowed.system = _Slowed(dynamics.system, jax.lax.stop_gradient(shares))
    return slowed


def own_decay(dynamics: Dynamics, state: State) -> Values:
    """The rate at which each environment variable relaxes while the others are held."""
    system, state = dynamics.system, jax.lax.stop_gradient(state)
    values, unravel = ravel_pytree(state.env)
    weights_respond = any(
        n.startswith("env.") for n in dependencies(system.model, system.params).by_weights
    )

    def rates(values: jax.Array) -> jax.Array:
        now = state.replace(env=unravel(values))
        if weights_respond:  # Uptake may be written inside an integral.
            now = now.replace(integrals=dynamics.integrals(now))
        return ravel_pytree(system.env_rates(system.at(now)))[0]

    decay = -jnp.sum(jnp.where(np.eye(len(values), dtype=bool), jax.jacfwd(rates)(values), 0), 1)
    return unravel(decay)


class _ImplicitDynamics(Dynamics):
    def __init__(self, system: System, populations: Dynamics, can_slide: bool) -> None:
        self.system, self._populations = system, populations
        self.can_thin, self._can_slide = populations.can_thin, can_slide

    def thinned(self, state: State) -> State:
        return self._populations.thinned(state)

    def start(self, t: jax.Array) -> State:
        return self._populations.start(t)

    def distributions(self, state: State) -> dict[str, Distribution]:
        return self._populations.distributions(state)

    def integrals(self, state: State) -> Values:
        return self._populations.integrals(state)

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, ArrayLike]:
        return self._populations.pulse(state, firing)

    def stable_step(self, state: State) -> ArrayLike:
        return self._populations.stable_step(state)

    def faults(self, state: State) -> Mapping[str, Array]:
        return self._populations.faults(state)

    def doubts(self, state: State) -> Mapping[str, Array]:
        return self._populations.doubts(state)

    def stepping(self, dt: jax.Array) -> Advance:
        switches = state_switches(self.system.model, self.system.params)
        step = self._sliding(dt) if switches and self._can_slide else self._holding(dt)

        def twice(state: State) -> tuple[State, ArrayLike]:
            again = lambda estimate, _: step(state, self._rates(state, estimate, dt))
            end, bits = jax.lax.scan(again, state, length=2)
            return end, jnp.asarray(bits)[-1]

        return twice

    def _holding(self, dt: jax.Array) -> _Step:
        advance = self._populations.stepping(dt)

        def step(state: State, rates: Rates) -> tuple[State, ArrayLike]:
            values, unravel = ravel_pytree(state.env)
            during, after, converged = theta_step(rates, values, dt)
            end, bits = advance(self._in(state, unravel(during)))
            return self._in(end, unravel(after)), bits | flag(Status.NO_CONVERGENCE, ~converged)

        return step

    def _sliding(self, dt: jax.Array) -> _Step:
        """As `_holding`, where a rate may jump at zero: populations live on each side in turn."""

        def step(state: State, rates: Rates) -> tuple[State, ArrayLike]:
            values, unravel = ravel_pytree(state.env)
            found, converged = sliding_step(rates, values, dt)

            def part(state: State, held: tuple[jax.Array, jax.Array]) -> tuple[State, jax.Array]:
                end, bits = self._populations.stepping(held[0])(self._in(state, unravel(held[1])))
                return end, jnp.asarray(bits)

            lengths = dt * jnp.stack([found.share, 1 - found.share])
            end, bits = jax.lax.scan(part, state, (lengths, jnp.stack([found.above, found.below])))
            failed = flag(Status.NO_CONVERGENCE, ~converged)
            return self._in(end, unravel(found.after)), bits[0] | bits[1] | failed

        return step

    def _rates(self, start: State, end: State, dt: jax.Array) -> Rates:
        """The environment's rates during a step, given the populations at both ends."""
        unravel = ravel_pytree(start.env)[1]

        def rates(values: jax.Array) -> jax.Array:
            ends = (
                self._in(each.replace(t=start.t + dt / 2), unravel(values)) for each in (start, end)
            )
            first, last = (ravel_pytree(self.system.env_rates(self.system.at(e)))[0] for e in ends)
            return (first + last) / 2

        return rates

    def _in(self, state: State, env: Values) -> State:
        state = state.replace(env=env)
        return state.replace(integrals=self.integrals(state))
