"""Integrals over populations, and the contexts in which rates read them."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.axes import class_index, class_positions, class_sums
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates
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
    Model,
    integral_classes,
    integral_shape,
)
from spmjax._language.parameters import Params
from spmjax._language.system.populations import (
    Earlier,
    PopulationRates,
    Sample,
    Values,
)
from spmjax._numerics.arrays import Array, product

T = TypeVar("T")


class Readable(Protocol):
    """What the rates may read at one time."""

    @property
    def t(self) -> ArrayLike: ...

    @property
    def env(self) -> Values: ...

    @property
    def integrals(self) -> Values: ...


class Integrals(PopulationRates):
    """The part of `System` that sums over populations."""

    def __init__(self, model: Model, params: Params, start: Earlier | None = None) -> None:
        super().__init__(model, params, start)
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

    def weight(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        integral = self.model.integrals[name]
        return self._of(integral.population, integral.weight, x, c, f"weight of integral {name!r}")

    def weights(self, name: str, x: Coordinates, c: Context) -> Values:
        """The weight at `x` of every integral over a population."""
        integrals = self.model.integrals.items()
        return {key: self.weight(key, x, c) for key, each in integrals if each.population == name}

    def total(self, name: str, x: Coordinates, amounts: Array) -> jax.Array:
        """The sum of what those at `x` add to an integral, by class if the integral is."""
        by, shape = integral_classes(self.model, name), integral_shape(self.model, name)
        own = self.classes(self.model.integrals[name].population, x) if by else {}
        # A part of a model stands in for the integrals of the rest, whose classes it may lack.
        return class_sums([own.get(axis, np.zeros((), int)) for axis in by], shape, amounts)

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


def _holds_classes(coordinate: Array) -> bool:
    """Whether it is an array of whole numbers. A plain Python integer is a size."""
    return getattr(coordinate, "dtype", np.dtype(float)).kind in "iu"


def _as_state(coordinate: Array, dtype: np.dtype) -> jax.Array:
    return jnp.asarray(coordinate, None if _holds_classes(coordinate) else dtype)
