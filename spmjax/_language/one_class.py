"""One class of a population as a population of its own, for code that knows continuous axes alone.

The class is a parameter of that model, so `vmap` runs all classes through one trace.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import ODE, Model, Population, odes
from spmjax._language.parameters import CAPTURED
from spmjax._language.system import System
from spmjax._numerics.arrays import Array

T = TypeVar("T")


def every_class(population: Population) -> np.ndarray:
    """A row for each combination of classes."""
    return np.array(list(np.ndindex(population.class_shape)), np.int32)


def starting_class(system: System, name: str, index: Array) -> System:
    """A system whose one population starts as the class `index` of `name` does."""
    captured = [*system.params.get(CAPTURED, ()), index]
    return System(_starting_model(system.model, name), {**system.params, CAPTURED: captured})


def for_each_start(system: System, name: str, c: Context, use: Callable[[System, Context], T]) -> T:
    """`use` of each `starting_class` and its context, with the classes along last dimensions."""
    population = system.model.populations[name]

    def within(index: Array) -> T:
        own = starting_class(system, name, index)
        return use(own, own.context(c._t, dict(c._env or {}), {}))

    found = jax.vmap(within, out_axes=-1)(every_class(population))
    return jax.tree.map(lambda v: v.reshape(*v.shape[:-1], *population.class_shape), found)


@functools.lru_cache(maxsize=256)
def _starting_model(model: Model, name: str) -> Model:
    population = model.populations[name]

    def initial(x: Array | Coordinates, c: Context) -> jax.Array:
        x = x if isinstance(x, tuple) else (x,)
        ones = (1,) * max(map(jnp.ndim, x))
        classes = (jnp.reshape(each, ones) for each in c._captured[-1])
        return System(model, c._params).initial(name, (*x, *classes), c)

    environment = {key: ODE(0, each.initial) for key, each in odes(model).items()}
    return Model({name: Population(population.continuous, initial=initial)}, (), {}, environment)
