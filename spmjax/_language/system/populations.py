"""The rates of individuals, and where they start."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._checks import checked_array
from spmjax._errors import ModelError
from spmjax._language.axes import as_written, class_index
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates, call, call_at, call_per_axis, shaped
from spmjax._language.model import (
    Model,
    OneClass,
    continuous_flows,
    pulses,
)
from spmjax._language.parameters import CAPTURED, Params, float_dtype
from spmjax._language.rates import Points, Rate, Rates, takes
from spmjax._numerics.arrays import Array, namespace

# Arrays by name: environment variables, integrals, or one for each population.
Values = dict[str, Any]
# A population as weighted points: where they are, and how many individuals each stands for.
Sample = tuple[Coordinates, Float[Any, "*individuals"]]
T = TypeVar("T")


class Earlier(Protocol):
    """An earlier result at one time, from which a run starts."""

    @property
    def env(self) -> Mapping[str, Array]: ...

    @property
    def distributions(self) -> Mapping[str, Any]: ...

    @property
    def past(self) -> Mapping[str, Values]: ...


class PopulationRates:
    """The part of `System` that the others build on."""

    def __init__(self, model: Model, params: Params, start: Earlier | None = None) -> None:
        self.model, self.params, self.dtype = model, params, float_dtype(params)
        self.earlier, self.flows, self.pulses = start, continuous_flows(model), pulses(model)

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
        if population.written.classes and is_one and is_constant(rate):
            return (self._of(name, rate, x, c, label), *zeros[1:])  # type: ignore[arg-type]
        values = call_per_axis(rate, self.as_written(name, x), c, count, label, self.dtype)
        return (*values, *zeros[count:])

    def mortality(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        return self._of(
            name, self.model.populations[name].mortality, x, c, f"mortality of {name!r}"
        )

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

    def _of(
        self, name: str, rate: Rate | None, x: Coordinates, c: Context, label: str
    ) -> jax.Array:
        """A rate of the individuals of a population, which may be an array by class."""
        population, own = self.model.populations[name], self.as_written(name, x)
        if population.written.classes and is_constant(rate):
            rate = call(rate, own, c, label)
            if np.ndim(rate):
                classes = tuple(self.classes(name, x).values())
                rate = looked_up(rate, classes, population.written.class_shape, label)
        return self.number(rate, own, c, label)

    def _of_pairs(
        self, rate: object, x: Coordinates, y: Coordinates, c: Context, label: str
    ) -> jax.Array:
        shape = np.broadcast_shapes(*map(jnp.shape, (*x, *y)))
        value = shaped(call_at(rate, [x, y], c, label), None, label, self.dtype)
        padding = (1,) * (len(shape) - value.ndim) if value.ndim else ()
        return shaped(value.reshape(padding + value.shape), shape, label, self.dtype)

    def number(self, rate: Rate | None, x: Coordinates | None, c: Context, label: str) -> jax.Array:
        shape = np.broadcast_shapes(*map(jnp.shape, x or ()))
        return shaped(call(rate, x, c, label), shape, label, self.dtype)


def is_constant(rate: object) -> bool:
    """Whether it ignores the state. `identified` turns a traced array into `f(c)`."""
    return not callable(rate) or takes(rate, 1)


def looked_up(table: Any, classes: Coordinates, shape: tuple[int, ...], label: str) -> Array:
    """The entries of an array with one for each class."""
    xp = namespace(*jax.tree.leaves(table), *classes)
    if np.shape(table) != shape:
        raise wrong_shape(label, np.shape(table), shape)
    return xp.asarray(table)[classes]


def wrong_shape(label: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"The {label} has shape {found}, but must be one number, or have the shape {wanted} of "
        "the classes."
    )
