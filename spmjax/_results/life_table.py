"""A cohort by age, from a model or from a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._checks import checked_floats
from spmjax._errors import ModelError, unknown_name
from spmjax._numerics.arrays import Array, pytree, ratio, static
from spmjax._results.contents import Contents, member_dims
from spmjax._results.report import Report
from spmjax._results.text import evenly, is_printable, shown, table
from spmjax._tracing import is_traced

# One population's part of a cohort at each age: the states, and the number at each.
Survivors = tuple[Float[jax.Array, "#ages points axes"], Float[jax.Array, "ages points"]]


class Columns(NamedTuple):
    """The numbers of a life table, with 0 for what is undefined because nobody is left."""

    totals: dict[str, Float[jax.Array, " ages"]]
    fecundity: Float[jax.Array, " ages"]
    means: dict[str, Float[jax.Array, "ages axes"]]
    variances: dict[str, Float[jax.Array, "ages axes"]]

    @classmethod
    def of(cls, survivors: Mapping[str, Survivors], young: jax.Array) -> Columns:
        """From the survivors of one newborn, and the young of all of them together."""
        totals, means, variances = {}, {}, {}
        for name, (x, numbers) in survivors.items():
            totals[name] = numbers.sum(1)
            shares = ratio(numbers, totals[name][:, None])[..., None]
            means[name] = jnp.sum(shares * x, 1)
            variances[name] = jnp.sum(shares * (x - means[name][:, None]) ** 2, 1)
        return cls(totals, ratio(young, sum(totals.values())), means, variances)

    @property
    def survival(self) -> jax.Array:
        return jnp.asarray(sum(self.totals.values()))


@pytree
class LifeTable(Report):
    """What becomes of a cohort. Fecundity and states are NaN at ages that nobody reaches.

    Attributes:
        ages: The ages.
        survival: The share that is alive at each, l(x).
        fecundity: The young of one survivor, m(x): per unit of time, or with a period, over the
            period that follows that age.
        error: The estimate of the relative error that the resolution leaves; NaN if none was made.
        scheme: The resolution that was used. Pass it as `scheme` to get the same under `jit`.
    """

    ages: jax.Array
    survival: jax.Array
    fecundity: jax.Array
    error: jax.Array
    _totals: dict[str, jax.Array]
    _means: dict[str, jax.Array]
    _variances: dict[str, jax.Array]
    _axes: tuple[tuple[str, tuple[str, ...]], ...] = static()
    scheme: object = static(default=None)

    @classmethod
    def _of(
        cls,
        ages: jax.Array,
        columns: Columns,
        axes: Mapping[str, Sequence[str]],
        error: ArrayLike = np.nan,
        scheme: object = None,
    ) -> LifeTable:
        columns = columns._replace(
            totals={name: jnp.where(each < 0, 0, each) for name, each in columns.totals.items()}
        )
        defined = lambda by_name: {
            name: jnp.where(columns.totals[name][:, None] > 0, each, np.nan)
            for name, each in by_name.items()
        }
        return cls(
            ages,
            columns.survival,
            jnp.where(columns.survival > 0, columns.fecundity, np.nan),
            jnp.asarray(error, columns.survival.dtype),
            columns.totals,
            defined(columns.means),
            defined(columns.variances),
            tuple((name, tuple(each)) for name, each in axes.items()),
            scheme,
        )

    def total(self, pop: str | None = None) -> jax.Array:
        """The share of the cohort that is alive in a population; by default in any."""
        if pop is not None and pop not in self._totals:
            raise ValueError(unknown_name("population", pop, self._totals))
        return self.survival if pop is None else self._totals[pop]

    def mean(self, pop: str | None = None, axis: str | None = None) -> jax.Array:
        """The survivors' mean state along an axis, by default the first.

        `pop` may be left out when only one population has an axis.
        """
        return self._along(self._means, pop, axis)

    def std(self, pop: str | None = None, axis: str | None = None) -> jax.Array:
        """The standard deviation of that state."""
        variance = self._along(self._variances, pop, axis)
        return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))

    def _along(self, store: dict[str, jax.Array], pop: str | None, axis: str | None) -> jax.Array:
        structured = {name: axes for name, axes in self._axes if axes}
        if not structured:
            raise ValueError("No population has an axis. Ask for its total.")
        if pop is None and len(structured) > 1:
            raise ValueError(f"Name the population: one of {list(structured)}.")
        pop = next(iter(structured)) if pop is None else pop
        if pop not in structured:
            raise ValueError(unknown_name("population with an axis", pop, structured))
        if axis is not None and axis not in structured[pop]:
            raise ValueError(unknown_name("axis", axis, structured[pop]))
        return store[pop][..., 0 if axis is None else structured[pop].index(axis)]

    def _by_population(self) -> dict[str, jax.Array]:
        """The columns after survival and fecundity, by name."""
        several = len(self._axes) > 1
        found: dict[str, jax.Array] = {}
        for pop, axes in self._axes:
            found |= {f"total_{pop}": self._totals[pop]} if several else {}
            for axis in axes:
                label = axis + f"_{pop}" * several
                found[f"mean_{label}"] = self.mean(pop, axis)
                found[f"std_{label}"] = self.std(pop, axis)
        return found

    def __repr__(self) -> str:
        if not is_printable(self):
            return "LifeTable(traced)"
        if self.survival.ndim > 1:
            return f"LifeTable: {self.error.size} members, {self.ages.shape[-1]} ages"
        columns = {"survival": self.survival, "fecundity": self.fecundity} | self._by_population()
        ages, *values = map(np.asarray, (self.ages, *columns.values()))
        rows = [(shown(ages[k], 5), *(each[k] for each in values)) for k in evenly(len(ages), 21)]
        heading = "Life table" + f", at {len(rows)} of {len(ages)} ages" * (len(rows) < len(ages))
        return "\n".join([heading, *table(("age", *columns), rows)])

    def _contents(self) -> Contents:
        members = member_dims(self.error.ndim)
        contents, ages = Contents((*members, "age")), np.reshape(self.ages, (self.error.size, -1))
        if np.all(ages == ages[0]):
            contents.coordinates(("age",), age=ages[0])
        else:
            contents.coordinates(contents.rows, ages=self.ages)
        contents.variables(contents.rows, survival=self.survival, fecundity=self.fecundity)
        contents.variables(members, error=self.error)
        return contents.named(contents.rows, "population", self._by_population())


def checked_ages(ages: ArrayLike | Sequence[float]) -> Array:
    values = jnp.asarray(ages) if is_traced(ages) else checked_floats("ages", ages)
    usable = is_traced(values) or np.all(np.isfinite(values) & (values >= 0))
    if values.ndim != 1 or not len(values) or not usable:
        raise ModelError("ages must be a list of finite ages, none below 0, such as range(20).")
    return values
