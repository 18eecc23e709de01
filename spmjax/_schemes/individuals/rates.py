"""The rates that individuals follow over part of a step.

Within it the time, the environment and the integrals are held fixed, so individuals are
independent. Where they feed back, a step has two halves. The first uses the rates r0 of the
state at its start, and the second 2 r1 - r0, where r1 belongs to the state that the first has
reached. This is the weak trapezoidal method (Anderson and Mattingly 2011, Commun. Math. Sci.
9:301). The second half makes up for what the first missed of the effect of one event on the next,
so variances are of second order as well as means.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spmjax._errors import ModelError
from spmjax._language.context import Context, names_read
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import System, Values

T = TypeVar("T")

# An infinite rate counts as this many expected events, so that rates can still be compared.
MOST_EVENTS = 1e9
# Fewer negative events than this are taken for rounding error, as in food that has run out.
_NEGLIGIBLE = 1e-6


class Surroundings(NamedTuple):
    """What rates read of the state."""

    env: Values
    integrals: Values


@dataclass(frozen=True)
class Rates:
    """Reads the model's functions for the time from `start` to `start + duration`.

    Attributes:
        scale: The individuals in one unit of the model's numbers.
        now: The state at `start`.
        before: The state at the start of the step, where that has two halves.
        trend: How far rates go on from `before` through `now`. Below 0 they lie between the two.
    """

    system: System
    scale: float
    start: jax.Array
    duration: jax.Array
    now: Surroundings
    before: Surroundings | None = None
    trend: jax.Array | int = 1

    def of(self, anchors: Sequence[Coordinates]) -> Callable[[Coordinates], Rates]:
        """The rates of individuals at any `x`, who read kernel integrals at `anchors` instead.

        Such an integral holds everyone where they were when it was summed. A reader who has grown
        since would otherwise count itself, and all of its cohort, among the smaller.
        """
        if not anchors:
            return lambda x: self
        now = self._anchored(self.now, anchors[0])
        before = self.before and self._anchored(self.before, anchors[1])
        return lambda x: replace(self, now=now(x), before=before(x) if before else None)

    def in_environment(self, env: Values) -> Rates:
        before = self.before and self.before._replace(env=env)
        return replace(self, now=self.now._replace(env=env), before=before)

    def value(self, read: Callable[[Context], T]) -> T:
        """What `read` gives, extrapolated in the second half of a step."""
        now, before = self.both(read)
        return now if before is None else jax.tree.map(self.extrapolated, now, before)

    def amount(self, read: Callable[[Context], jax.Array]) -> jax.Array:
        """As `value`, but extrapolation stops at 0. A model's own negative value is passed on."""
        now, before = self.both(read)
        if before is None:
            return now
        return jnp.where(now < 0, now, jnp.maximum(self.extrapolated(now, before), 0))

    def extrapolated(self, now: jax.Array, before: jax.Array) -> jax.Array:
        return now + self.trend * (now - before)

    def events(self, rate: Callable[[Context], jax.Array]) -> jax.Array:
        """The number of events expected at a rate, which may be infinite."""

        def expected(c: Context) -> jax.Array:
            number = jnp.minimum(self.duration * rate(c), MOST_EVENTS)
            return jnp.where((number > -_NEGLIGIBLE) & (number < 0), 0, number)

        return self.amount(expected)

    def both(self, read: Callable[[Context], T]) -> tuple[T, T | None]:
        """What `read` gives now, and at the start of the step if that can differ."""
        c = self._context(self.now)
        now = read(c)
        fed_back = any(name.startswith(("env.", "integrals.")) for name in names_read(c))
        return now, read(self._context(self.before)) if self.before and fed_back else None

    def _context(self, moment: Surroundings) -> Context:
        return self.system.context(self.start + self.duration / 2, *moment)

    def _anchored(
        self, moment: Surroundings, anchor: Coordinates
    ) -> Callable[[Coordinates], Surroundings]:
        readable, integrals = self._context(moment).integrals, self.system.model.integrals
        kernels = [name for name, integral in integrals.items() if integral.kernel is not None]
        usual = {}
        for name in kernels:
            # A kernel need not suit the axes of a population that never reads it.
            with contextlib.suppress(ModelError, IndexError):
                usual[name] = readable[name](anchor)

        def read(name: str, x: Coordinates, at: Coordinates) -> jax.Array:
            if name in usual and list(map(id, at)) == list(map(id, x)):
                return usual[name]
            places = dict(zip(map(id, x), anchor, strict=True))
            return readable[name](tuple(places.get(id(each), each) for each in at))

        return lambda x: moment._replace(
            integrals=moment.integrals | {name: partial(read, name, x) for name in kernels}
        )
