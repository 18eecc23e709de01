"""What the textbook schemes share: all of a model but the transport along an axis.

They solve du/dt + d(g u)/dx = -m u, with g u equal to the births at the lower bound, and follow
O. Angulo's lectures "Numerical integration of PDEs". Those refer to the review by Abia, Angulo and
López-Marcos (2004, Discrete Contin. Dyn. Syst. B 4:1203). A step is k long, and a cell h wide.
"""

from __future__ import annotations

import abc
import dataclasses
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from spmjax._checks import checked_count
from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import fixed_breaks, moving_breaks
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.system import Sample, System, Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.decay import capped
from spmjax._numerics.quadrature import halved
from spmjax._numerics.runge_kutta import inset
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, combined, flag
from spmjax._schemes.base import Dynamics, Scheme, State
from spmjax._schemes.counting import arrivals, compartment_rates, event_rates, integrals_over
from spmjax._schemes.grid import Axis, fixed_edges
from spmjax._schemes.initial.density import initial_numbers

# The form in which a scheme stores one population.
Held = TypeVar("Held")


@dataclass(frozen=True, repr=False)
class ClassicalScheme(Scheme):
    """A scheme for populations with one axis or none, whose young enter at the lower bound."""

    cells: int = 200

    supports: ClassVar[frozenset[str]] = frozenset({"compartments", "one axis", "Birth", "Inflow"})

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", checked_count("cells", self.cells, 4))

    def refined(self) -> Self:
        return dataclasses.replace(self, cells=2 * self.cells)

    def __repr__(self) -> str:
        options = [
            f", {field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({self.cells}{''.join(options)})"


class Unstructured(NamedTuple):
    """The unknowns that follow ordinary differential equations."""

    env: Values
    compartments: Values


class Moment(NamedTuple):
    """What the whole model is doing at one time."""

    c: Context
    recruits: Values  # By population, the number entering per unit of time.
    slopes: Unstructured


class Inner(NamedTuple):
    structured: Values
    compartments: Values
    history: tuple[Values, jax.Array] | None = None  # Box's last densities and step.


class ClassicalDynamics(Dynamics, Generic[Held]):
    """Subclasses say how a population with an axis is stored, and how it takes a step."""

    def __init__(self, system: System, cells: int) -> None:
        self.system, populations = system, system.model.populations
        self.compartments = [name for name, each in populations.items() if not each.axes]
        self.axes: dict[str, Axis] = {}
        for name, population in populations.items():
            for axis, bounds in population.bounds.items():
                fixed, moving = fixed_breaks(system, name, axis), moving_breaks(system, name, axis)
                edges = fixed_edges(axis, bounds, cells, False, fixed)
                self.axes[name] = Axis(edges, fixed, moving, system.dtype)

    @abc.abstractmethod
    def initial(self, name: str, c: Context) -> Held:
        """A population at the start, in the scheme's own form."""

    @abc.abstractmethod
    def distribution(self, name: str, held: Held) -> Distribution:
        """That form as users query it."""

    @abc.abstractmethod
    def sample(self, name: str, held: Held) -> Sample:
        """That form as the scheme's quadrature."""

    def start(self, t: jax.Array) -> State:
        env, c = self.system.start(t)
        structured = {name: self.initial(name, c) for name in self.axes}
        numbers = {n: initial_numbers(self.system, n, (), c) for n in self.compartments}
        integrals = self.moment(t, Unstructured(env, numbers), structured).c.integrals
        return self.first_state(t, env, dict(integrals), Inner(structured, numbers))

    def distributions(self, state: State) -> dict[str, Distribution]:
        structured, compartments, _ = state.inner
        return {
            name: self.distribution(name, structured[name])
            if name in structured
            else Cells.on((), compartments[name])
            for name in self.system.model.populations
        }

    def moment(
        self, t: Array, rest: Unstructured, structured: Values, integrals: Values | None = None
    ) -> Moment:
        """The moment at which the populations are `structured`. Known `integrals` spare sums."""
        samples = {name: self.sample(name, held) for name, held in structured.items()}
        return self.sampled(t, rest, samples, integrals)

    def sampled(
        self, t: Array, rest: Unstructured, samples: Values, integrals: Values | None = None
    ) -> Moment:
        """The same, for populations that are given as weighted points."""
        system, samples = self.system, samples | {n: ((), v) for n, v in rest.compartments.items()}
        points = {name: [Quadrature(*sample)] for name, sample in samples.items()}
        c = system.context(t, rest.env, integrals or integrals_over(system, t, rest.env, points))
        events = event_rates(system, points, c)
        recruits = {n: arrivals(events, (f for f in events if f.target == n)) for n in self.axes}
        gains = compartment_rates(system, rest.compartments, events, c)
        return Moment(c, recruits, Unstructured(system.env_rates(c), gains))

    def present(self, state: State, dt: jax.Array) -> tuple[Values, Unstructured, Moment]:
        """The populations with an axis, the other unknowns, and what they do as a step begins."""
        structured, rest = state.inner.structured, Unstructured(state.env, state.inner.compartments)
        t = state.t + inset(state.t, dt)
        return structured, rest, self.moment(t, rest, structured, state.integrals)

    def after(
        self, state: State, dt: Array, structured: Values, rest: Unstructured, lost: Values
    ) -> State:
        """`state` a step later."""
        t = state.t + dt
        return state.replace(
            t=t,
            env=rest.env,
            integrals=dict(self.moment(t, rest, structured).c.integrals),
            lost=advanced(state.lost, {name: lost.get(name, 0) for name in state.lost}, 1),
            inner=state.inner._replace(structured=structured, compartments=rest.compartments),
        )

    def growth(self, name: str, x: Array, c: Context) -> jax.Array:
        return jnp.broadcast_to(self.system.growth(name, (x,), c)[0], jnp.shape(x))

    def mortality(self, name: str, x: Array, c: Context) -> jax.Array:
        return jnp.broadcast_to(capped(self.system.mortality(name, (x,), c)), jnp.shape(x))

    def initial_halves(self, name: str, c: Context) -> tuple[Array, Array]:
        """The numbers at the start in the lower and in the upper half of each cell."""
        numbers = initial_numbers(self.system, name, [halved(self.axes[name].edges)], c)
        return numbers[::2], numbers[1::2]

    def compartment_flags(self, dt: Array, c: Context) -> Array:
        rates = (self.system.mortality(name, (), c) for name in self.compartments)
        return combined(flag(Status.STIFF, dt * rate > 1) for rate in rates)
