"""The protocol between the time loop and a scheme."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from spmjax._language.model import Model, is_zero, removal_names
from spmjax._language.rates import Points
from spmjax._language.records import FlowRecord
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array, pytree
from spmjax._results.distribution import Distribution
from spmjax._results.status import is_fatal

# A step may pass its stability limit by this factor, so that one exactly on it survives rounding.
STEP_SLACK = 1 + 1e-5


@pytree
class State:
    """Everything that a stepper carries from one step to the next.

    Attributes:
        t: The time.
        env: The environment variables at `t`.
        integrals: The weighted totals at `t`. One with a kernel is a pytree for `System.context`.
        lost: By population, the number that has left through a bound so far.
        status: The `Status` bits raised so far.
        failed_at: The time of the first fatal one; infinite if there was none.
        inner: The scheme's own data. Read it with `Stepper.observe`.
        removed: By the name of each `Removal`, the number that it has taken so far.
        past: By the name of each `Delay`, what the run remembers of its value.
    """

    t: Float[jax.Array, ""]
    env: Values
    integrals: Values
    lost: Values
    status: Int[jax.Array, ""]
    failed_at: Float[jax.Array, ""]
    inner: Any
    removed: Values = dataclasses.field(default_factory=dict)
    past: Values = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> State:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def state_size(state: State) -> int:
    """How many numbers a run carries from step to step."""
    return sum(leaf.size for leaf in jax.tree.leaves((state.inner, state.env, state.past))) + 1


def flagged(state: State, bits: ArrayLike) -> State:
    """`state` with `bits` raised at its present time."""
    failed_at = jnp.where(is_fatal(bits) & (state.t < state.failed_at), state.t, state.failed_at)
    return state.replace(status=state.status | bits, failed_at=failed_at)


# Takes one step, and returns the new state with the `Status` bits that the step raised.
Advance = Callable[[State], tuple[State, ArrayLike]]


class Dynamics(abc.ABC):
    """A scheme bound to a model and its parameters. It is built while tracing, once a solve."""

    system: System
    # Whether `coarsened` works for this model.
    can_coarsen: bool = False
    # Whether individuals meet the rates all along their way, however far a step takes them.
    meets_every_rate: bool = False

    @abc.abstractmethod
    def start(self, t: jax.Array) -> State:
        """The initial state."""

    @abc.abstractmethod
    def stepping(self, dt: jax.Array) -> Advance:
        """A function that takes steps of `dt`. Work that all of them share belongs out here."""

    @abc.abstractmethod
    def distributions(self, state: State) -> dict[str, Distribution]:
        """Every population in a form that users can query."""

    def first_state(self, t: jax.Array, env: Values, integrals: Values, inner: object) -> State:
        """A state in which nobody is lost and nothing has failed."""
        zero = jnp.zeros((), self.system.dtype)
        lost = dict.fromkeys(self.system.model.populations, zero)
        removed = dict.fromkeys(removal_names(self.system.model), zero)
        status = jnp.zeros((), np.int32)
        return State(t, env, integrals, lost, status, zero + np.inf, inner, removed)

    def integrals(self, state: State) -> Values:
        """The integrals of the populations in `state`, at its time and in its environment."""
        samples = {name: each.sample() for name, each in self.distributions(state).items()}
        return self.system.sample_integrals(state.t, state.env, samples)

    def pulse(self, state: State, firing: Bool[jax.Array, " pulses"]) -> tuple[State, ArrayLike]:
        """The state after the pulses of one instant, with the `Status` bits that they raised.

        `firing` says for each of `System.pulses` whether it acts. If none does, nothing changes.
        """
        raise NotImplementedError(f"{type(self).__name__} has no pulses.")

    def stable_step(self, state: State) -> ArrayLike:
        """The longest step that transport allows from `state`; infinite if there is no limit."""
        return np.inf

    def natural_step(self, state: State) -> ArrayLike:
        """The longest step to choose where `stable_step` sets no limit. A user may give more."""
        return np.inf

    def accurate_step(self, state: State) -> ArrayLike:
        """The longest step to believe where runs cannot be compared, as random ones cannot."""
        return self.stable_step(state)

    def coarsened(self, state: State) -> State:
        """An initial state of the same shape that runs at half the resolution."""
        raise NotImplementedError(f"{type(self).__name__} cannot be coarsened.")

    def extinct_at(self, state: State) -> Values:
        """By population, when its last individual died, if this scheme counts individuals."""
        return {}

    def faults(self, state: State) -> Mapping[str, Array]:
        """Reasons not to start from `state`: each message, with whether it applies."""
        return {}

    def warnings(self, state: State) -> Mapping[str, Array]:
        """Reasons to warn about the initial `state`: each message, with whether it applies."""
        return {}


def features(model: Model) -> set[str]:
    """What a model asks of a scheme, in the words that a refusal uses."""
    found = set()
    for population in model.populations.values():
        count = len(population.continuous)
        found.add(("compartments", "one axis", "two axes", "three or more axes")[min(count, 3)])
        if not all(map(math.isfinite, sum(population.continuous.values(), ()))):
            found.add("unbounded axes")
        if population.classes:
            found.add("Classes")
        if not is_zero(population.diffusion):
            found.add("diffusion")
        if isinstance(population.initial, Points):
            found.add("Points")
    if any(integral.kernel is not None for integral in model.integrals.values()):
        found.add("kernel integrals")
    for flow in model.records:
        found.add(_kind(flow))
        if flow.is_pulse:
            found.add("pulses")
        if flow.is_spread:
            found.add("an Inflow with a density" if flow.is_density else "Spread")
        if flow.is_birth and flow.reads_source:
            found.add("a birth state that depends on the parent")
        if flow.places and not (flow.removes or flow.at_lower_bounds or flow.is_density):
            found.add("entry away from the lower bounds")
    return found


def _kind(flow: FlowRecord) -> str:
    """What a record asks of a scheme, named after the plainest flow that asks the same."""
    if flow.variable is not None:
        return "Reset"
    if flow.pairwise:
        return "Aggregation"
    if flow.exit_axis is not None:
        return "Outflow"
    if not flow.removes:
        return "Birth" if flow.source else "Inflow"
    if flow.landing is None:
        return "Removal"
    return "Division" if flow.reproduces else "Jump"


# What cohorts, finite volumes and individuals all take.
COMMON = frozenset(
    {"compartments", "one axis", "two axes", "Points", "kernel integrals", "pulses"}
    | {"Birth", "Inflow", "Jump", "Division", "Removal", "Reset"}
    | {"entry away from the lower bounds", "a birth state that depends on the parent"}
)
# What cohorts do not take, since each of them must stay a few points.
DISPERSING = frozenset({"diffusion", "Spread", "an Inflow with a density", "Aggregation"})
ANY_AXES = frozenset({"three or more axes", "unbounded axes"})


class Scheme(abc.ABC):
    """A numerical method. Subclasses are frozen dataclasses, so equal ones share compiled code.

    Attributes:
        order: The order of convergence on smooth solutions.
        positive: Whether densities never become negative.
        supports: The model features that it can handle.
        stochastic: Whether it draws random events, and so needs a key.
        can_repeat_steps: Whether a step may be taken again in parts. A random step or a
            textbook's may not.
        moves_each_class: Whether each class has points of its own, which meet its own breaks.
    """

    order: ClassVar[int]
    positive: ClassVar[bool]
    supports: ClassVar[frozenset[str]]
    stochastic: ClassVar[bool] = False
    can_repeat_steps: ClassVar[bool] = False
    moves_each_class: ClassVar[bool] = False

    @abc.abstractmethod
    def _bind(self, system: System) -> Dynamics:
        """The scheme's dynamics for one model and one set of parameters."""

    @abc.abstractmethod
    def refined(self) -> Scheme:
        """The same scheme at twice the resolution, to be run with half the step."""

    def _refusal(self, model: Model) -> str | None:
        """What in `model` this scheme cannot handle, if anything."""
        missing = features(model) - self.supports
        return " or ".join(sorted(missing)) if missing else None

    def handles(self, model: Model) -> bool:
        """Whether this scheme can solve `model`."""
        return self._refusal(model) is None
