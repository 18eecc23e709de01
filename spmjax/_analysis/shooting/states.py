"""A whole model as one vector, which changes between pulses and at them."""

from __future__ import annotations

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.resolution import Conditions, ResolvedSystem
from spmjax._language.context import Context
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, Scalar, Vector, ratio
from spmjax._results.distribution import Distribution
from spmjax._results.text import element_names
from spmjax._schemes.finite_volume.initial import initial_state
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# What an array in the vector holds: an environment variable, numbers, or where cohorts are.
ENV, NUMBERS, PLACES = range(3)


class Part(NamedTuple):
    """An array in the vector. Each index of its last `apart` dimensions is a quantity."""

    kind: int
    name: str
    shape: tuple[int, ...]
    apart: int

    @property
    def quantities(self) -> tuple[int, ...]:
        return self.shape[len(self.shape) - self.apart :]


@dataclass(frozen=True)
class Layout:
    """Where everything lies in the vector.

    Its entries add up to quantities: one for each class of a population, for each element of an
    environment variable, and for each axis along which cohorts have places.
    """

    parts: tuple[Part, ...]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each entry, its quantity."""
        counts = [math.prod(part.quantities) for part in self.parts]
        firsts = itertools.accumulate(counts, initial=0)
        own = zip(self.parts, counts, firsts, strict=False)
        return np.concatenate([first + np.arange(math.prod(p.shape)) % n for p, n, first in own])

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """That of each quantity."""
        return np.array([part.kind for part in self.parts for _ in np.ndindex(part.quantities)])

    @functools.cached_property
    def labels(self) -> list[str]:
        return [each for part in self.parts for each in element_names(part.name, part.quantities)]

    def named(self, kind: int, *names: str) -> np.ndarray:
        """The mask of the quantities of some variables or populations."""
        own = [p.name in names for p in self.parts for _ in np.ndindex(p.quantities)]
        return np.array(own) & (self.kinds == kind)

    def totals(self, u: Array) -> Vector:
        """The sum of each quantity."""
        rows = zip(self.parts, self._split(u), strict=True)
        return jnp.concatenate([v.reshape(-1, math.prod(p.quantities)).sum(0) for p, v in rows])

    def sizes(self, u: Array) -> Vector:
        """For each entry, the size of its quantity."""
        counts = np.where(self.kinds == PLACES, np.bincount(self.owners), 1).astype(u.dtype)
        return (self.totals(jnp.abs(u)) / counts)[self.owners]

    def unpacked(self, u: Array) -> tuple[Values, ...]:
        """The arrays of each kind, by name."""
        found: tuple[Values, ...] = {}, {}, {}
        for part, values in zip(self.parts, self._split(u), strict=True):
            found[part.kind][part.name] = values.reshape(part.shape)
        return found

    def packed(self, *kinds: Values) -> Vector:
        arrays = (jnp.broadcast_to(kinds[p.kind][p.name], p.shape) for p in self.parts)
        return jnp.concatenate([each.ravel() for each in arrays])

    def _split(self, u: Array) -> Sequence[Array]:
        ends = np.cumsum([0, *(math.prod(part.shape) for part in self.parts)])
        return [u[start:end] for start, end in itertools.pairwise(ends)]


class AfterPulses(NamedTuple):
    """The state, whether the pulses' shares were impossible, and the most of a cohort split off."""

    u: Vector
    impossible: Scalar
    split: Scalar


class States(abc.ABC):
    """A way to hold a model in a vector. It is built while tracing."""

    layout: Layout

    def __init__(self, system: ResolvedSystem) -> None:
        self.system, (self._first_env, self._first_context) = system, system.start(0.0)
        self._variables = [Part(ENV, k, v.shape, v.ndim) for k, v in self._first_env.items()]

    @abc.abstractmethod
    def start(self) -> Vector:
        """A state with the initial environment and totals."""

    @abc.abstractmethod
    def conditions(self, t: ArrayLike, u: Vector) -> Conditions:
        """The environment and the integrals."""

    @abc.abstractmethod
    def rates(self, t: Scalar, u: Vector) -> tuple[Vector, Vector]:
        """The `change` and the `decay` of a `Slope`."""

    @abc.abstractmethod
    def pulsed(self, t: Scalar, u: Vector, firing: jax.Array, turns: jax.Array) -> AfterPulses:
        """`turns` says how often each pulse has acted earlier in the period."""

    @abc.abstractmethod
    def distributions(self, u: Vector) -> dict[str, Distribution]: ...

    def aged(self, t: Scalar, u: Vector) -> Vector:
        """The state at the end of a period, as the start of the next."""
        return u

    def context(self, t: ArrayLike, u: Vector) -> Context:
        return self.system.context(t, *self.conditions(t, u))


class OnGrids(States):
    """The numbers in the cells of finite-volume grids. A compartment is one cell."""

    def __init__(self, system: ResolvedSystem, scheme: FiniteVolume) -> None:
        super().__init__(system)
        self.scheme, self.operators = scheme, scheme._operators(system)
        classes = {name: len(each.classes) for name, each in system.model.populations.items()}
        cells = [Part(NUMBERS, k, g.shape, classes[k]) for k, g in self.operators.grids.items()]
        self.layout = Layout((*self._variables, *cells))

    def start(self) -> Vector:
        first = lambda name, grid: initial_state(self.system, name, grid, self._first_context)[0]
        numbers = {name: first(name, grid) for name, grid in self.operators.grids.items()}
        return self.layout.packed(self._first_env, numbers).astype(self.system.dtype)

    def conditions(self, t: ArrayLike, u: Vector) -> Conditions:
        env, numbers, _ = self.layout.unpacked(u)
        return env, self.operators.integrals(jnp.asarray(t, u.dtype), env, numbers)

    def rates(self, t: Scalar, u: Vector) -> tuple[Vector, Vector]:
        c, numbers = self.context(t, u), self.layout.unpacked(u)[NUMBERS]
        change = self.layout.packed(self.system.env_rates(c), self.operators.change(numbers, c))
        return change.astype(u.dtype), u[:0]

    def change(self, u: Vector) -> Vector:
        """The rate of change, in a model that does not read the time."""
        return self.rates(jnp.zeros((), u.dtype), u)[0]

    def generator(self, u: Vector) -> Generator:
        """The populations in the conditions that `u` makes, for estimates of the grid's error."""
        system = self.system
        # A kernel integral has no single value to compare.
        integrals = {
            name: each if each.kernel is None else dataclasses.replace(each, weight=0)
            for name, each in system.model.integrals.items()
        }
        model, conditions = system.model.replace(integrals=integrals), self.conditions(0.0, u)
        held = ResolvedSystem(model, system.params, system.resolution, conditions)
        return Generator(held, self.scheme)

    def pulsed(self, t: Scalar, u: Vector, firing: jax.Array, turns: jax.Array) -> AfterPulses:
        c, (env, numbers, _) = self.context(t, u), self.layout.unpacked(u)
        found = self.operators.pulse(numbers, c, firing, linear=True)
        after = self.layout.packed(self.system.reset(env, c, firing), found.numbers)
        return AfterPulses(after, found.impossible.astype(u.dtype), jnp.zeros((), u.dtype))

    def distributions(self, u: Vector) -> dict[str, Distribution]:
        # A method of high order undershoots beside a front. The totals stay as they are.
        positive, layout = jnp.where(u < 0, 0, u), self.layout
        shown = positive * ratio(layout.totals(u), layout.totals(positive))[layout.owners]
        return self.operators.distributions(layout.unpacked(shown)[NUMBERS])

    def from_other(self, other: OnGrids, u: Vector) -> Vector:
        """The state `u` of other grids on these."""
        env, numbers, _ = other.layout.unpacked(u)
        before, grids = other.operators.distributions(numbers), self.operators.grids
        return self.layout.packed(env, {k: before[k].counts(g.edges) for k, g in grids.items()})
