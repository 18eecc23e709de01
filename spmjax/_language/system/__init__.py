"""A model bound to parameter values: the one place where users' functions are called."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.context import Context, NotConstant, at_time
from spmjax._language.evaluation import call, shaped
from spmjax._language.model import (
    Delay,
    Model,
    delays,
    integral_shape,
    odes,
)
from spmjax._language.parameters import Params
from spmjax._language.system.flows import FlowRates, Periodic
from spmjax._language.system.integrals import Integrals, Readable
from spmjax._language.system.populations import (
    Earlier,
    Sample,
    Values,
)
from spmjax._numerics.arrays import Array

__all__ = ["Periodic", "Readable", "Sample", "System", "Values"]


class System(FlowRates, Integrals):
    """Evaluates a model's rates.

    Here `x` is always a tuple with one array for each axis, in the order of `Population.bounds`.
    Results broadcast against it, and stay scalar where the rate does not depend on it.

    Attributes:
        earlier: The result that takes the place of the model's initial state, if any.
        flows: The flows that act all the time.
        pulses: Those that act at instants.
        remembers: Whether a run sets the delayed variables from their past.
    """

    def __init__(
        self, model: Model, params: Params, start: Earlier | None = None, *, remembers: bool = False
    ) -> None:
        super().__init__(model, params, start)
        self.remembers = remembers

    def start(self, t: ArrayLike) -> tuple[Values, Context]:
        """The environment at the start, and the context in which initial densities are read.

        A delay's first value needs the populations, so it stands at 1, and they cannot read it.
        """
        env: Values = {}
        c = self.context(t, env, {})  # Each variable may read those before it.
        for name, ode in odes(self.model).items():
            label = f"initial value of {name!r}"
            own = shaped(call(ode.initial, None, c, label), None, label, self.dtype)
            env[name] = self._resumed(name, own)
        if not (delayed := delays(self.model)):
            return env, c
        ones = lambda shape: jnp.ones(shape, self.dtype)
        integrals = {name: ones(integral_shape(self.model, name)) for name in self.model.integrals}
        anyhow = self.context(t, env | dict.fromkeys(delayed, ones(())), integrals)
        shapes = {name: self.undelayed(name, anyhow).shape for name in delayed}
        return env | {name: self._resumed(name, ones(shapes[name])) for name in delayed}, c

    def _resumed(self, name: str, own: Array) -> jax.Array:
        """A variable's value in the earlier result, or else its `own`."""
        if self.earlier is None or name not in self.earlier.env:
            return jnp.asarray(own)
        value = self.earlier.env[name].astype(self.dtype)
        if value.shape != own.shape:
            raise ModelError(
                f"In start, {name!r} has the shape {value.shape}, but here it has {own.shape}."
            )
        return jnp.asarray(value)

    def env_rates(self, c: Context) -> Values:
        """Unless a run `remembers`, that of a delay is its distance from rest."""
        rates = {}
        for name, each in self.model.environment.items():
            label, shape = f"rate of {name!r}", jnp.shape(c.env[name])
            if not isinstance(each, Delay):
                value = shaped(call(each.rate, None, c, label), shape, label, self.dtype)
            elif self.remembers:
                value = np.zeros((), self.dtype)
            else:
                value = self.undelayed(name, c) - c.env[name]
            rates[name] = jnp.broadcast_to(value, shape)
        return rates

    def undelayed(self, name: str, c: Context) -> jax.Array:
        """The value of a delay now, which its variable will have later."""
        label, value = f"value of Delay {name!r}", delays(self.model)[name].value
        return jnp.asarray(shaped(call(value, None, c, label), None, label, self.dtype))

    def delay(self, name: str) -> jax.Array:
        """How long a delay is."""
        label, by = f"`by` of Delay {name!r}", delays(self.model)[name].by
        try:
            length = shaped(call(by, None, self.constants, label), None, label, self.dtype)
        except NotConstant:
            raise ModelError(
                f"The {label} may read c.p, but not time or the state. For a delay that varies, "
                "let a population grow along an axis of maturity."
            ) from None
        if length.ndim:
            raise ModelError(f"The {label} must be one number. Give each length a Delay.")
        return jnp.asarray(length)

    def history(self, name: str, t: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        """The value of a delay at a time before the start."""
        label, history = f"history of Delay {name!r}", delays(self.model)[name].history
        try:
            value = call(history, None, at_time(self.constants, t), label)
        except NotConstant:
            raise ModelError(f"The {label} may read c.p and c.t, but not the state.") from None
        value = shaped(shaped(value, None, label, self.dtype), shape, label, self.dtype)
        return jnp.broadcast_to(value, shape)
