"""Steps an environment that may be stiff, beside any scheme for the populations.

The populations take each step with the environment held at one value. That value solves an
implicit equation, by the theta method: the midpoint rule where a variable is slow, and backward
Euler where it is fast. The environment then loses what the populations took at that value, which
keeps mass in balance. The step is taken twice, since the first gives the populations at its end.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.coupling import environment_blocks
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.discontinuities.unfollowed import Locates
from spmjax._language.model import Model
from spmjax._language.system import System, Values
from spmjax._numerics.stiff import sliding_step, theta_step
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, Scheme, State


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
        populations = self.scheme._bind(held)
        slides = bool(state_switches(system.model, system.params)) and self.scheme.can_repeat_steps
        # Only the steps differ from those of the populations alone.
        dynamics = copy.copy(populations)
        stepping = functools.partial(_implicit_steps, system, populations, slides)
        vars(dynamics).update(system=system, stepping=stepping)
        return dynamics


def is_stochastic(scheme: Scheme) -> bool:
    return for_populations(scheme).stochastic


def for_populations(scheme: Scheme) -> Scheme:
    """The scheme that moves the populations, whatever steps the environment."""
    return scheme.scheme if isinstance(scheme, ImplicitEnvironment) else scheme


def follows_state_events(scheme: Scheme) -> bool:
    """Whether steps close in on a jump that the environment sets off."""
    return for_populations(scheme).can_repeat_steps


def located_by(scheme: Scheme) -> Locates:
    """The jumps whose movement a derivative under `scheme` takes in."""
    events = Locates.STATE_EVENTS if follows_state_events(scheme) else Locates.NOTHING
    return events | Locates.GROWTH_BY_CLASS if for_populations(scheme).moves_each_class else events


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

    blocks = environment_blocks(system, state.env)
    return unravel(-blocks.own(blocks.slopes(rates, values)))


def _implicit_steps(system: System, populations: Dynamics, slides: bool, dt: jax.Array) -> Advance:
    """If it `slides`, a rate may jump at zero, and the populations live on each side in turn."""
    whole_step = None if slides else populations.stepping(dt)

    def advance(start: State) -> tuple[State, ArrayLike]:
        (values, unravel), middle = ravel_pytree(start.env), start.t + dt / 2

        def within(state: State, values: jax.Array) -> State:
            state = state.replace(env=unravel(values))
            return state.replace(integrals=populations.integrals(state))

        def part(state: State, held: tuple[jax.Array, jax.Array]) -> tuple[State, jax.Array]:
            end, bits = (whole_step or populations.stepping(held[0]))(within(state, held[1]))
            return end, jnp.asarray(bits)

        def step(estimate: State, _: None) -> tuple[State, jax.Array]:
            def rates(values: jax.Array) -> jax.Array:
                """The environment's rates, given the populations at both ends of the step."""
                ends = (within(each.replace(t=middle), values) for each in (start, estimate))
                first, last = (ravel_pytree(system.env_rates(system.at(each)))[0] for each in ends)
                return (first + last) / 2

            if slides:
                found, converged = sliding_step(rates, values, dt)
                lengths = dt * jnp.stack([found.share, 1 - found.share])
                held = jnp.stack([found.above, found.below])
                end, both = jax.lax.scan(part, start, (lengths, held))
                after, bits = found.after, both[0] | both[1]
            else:
                blocks = environment_blocks(system, start.env)
                during, after, converged = theta_step(rates, blocks, values, dt)
                end, bits = part(start, (dt, during))
            return within(end, after), bits | flag(Status.NO_CONVERGENCE, ~converged)

        end, bits = jax.lax.scan(step, start, length=2)
        return end, bits[-1]

    return advance
