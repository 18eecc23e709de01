"""What every kind of data shares once it is bound to a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.stable_distribution import StableDistribution
from spmjax._analysis.equilibrium.solve import Equilibrium
from spmjax._data.samples import Data
from spmjax._errors import ModelError
from spmjax._inference.generator import Generator
from spmjax._inference.likelihoods import GIVEN, Likelihood, split
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates, call, shaped
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, pytree, ratio, static
from spmjax._results.solution import Solution

# An option of the data, such as its effort: an array, or a function wrapped as a pytree.
Option = Array | Callable[..., Array]
Kind = TypeVar("Kind", bound=Data, covariant=True)


@pytree
class Solves:
    """The solves of one experiment.

    Attributes:
        params: The parameters.
        times: The times that were solved for, if any.
        solution: The solution at those times.
        stable: The stable distribution or the equilibrium, if an observation needs it.
    """

    params: Params
    times: Array | None
    solution: Solution | None
    stable: StableDistribution | Equilibrium | None
    model: Model = static()

    @property
    def system(self) -> System:
        return System(self.model, self.params)

    def context(self, t: Array | float = 0) -> Context:
        """What the options of the data may read."""
        return Context(self.params, jnp.asarray(t, self.system.dtype), {}, {})


class Remark(NamedTuple):
    """A caution for the summary. If it `is_alarm`, the fit warns with it."""

    text: str
    is_alarm: bool = False


@jax.tree_util.register_static
@dataclass(frozen=True)
class Source(Generic[Kind]):
    """The user's data, and which of its samples are used. Only the host reads this.

    All sources compare as equal, so that new data do not cause a compilation.

    Attributes:
        set_aside: How many rows are not used, by the reason.
    """

    data: Kind = field(compare=False)
    used: slice | np.ndarray = field(compare=False)
    set_aside: Mapping[str, int] = field(compare=False, default_factory=dict)

    @property
    def clusters(self) -> np.ndarray | None:
        labels = getattr(self.data, "clusters", None)
        return None if labels is None else for_samples(labels, self.used)


def for_samples(by_row: np.ndarray, used: slice | np.ndarray) -> np.ndarray:
    """What each `used` sample has, from what each row of the data has. A row may hold several."""
    return by_row[used] if np.ndim(used) < 2 else by_row[np.nonzero(used)[0]]  # type: ignore[arg-type]


@pytree
class Observation:
    """Data bound to a model. A kind of data overrides `_mean`, or else all of `expected`.

    Attributes:
        values: What was observed, with a leading axis of samples.
        rows: Each sample's index among the solved times; None if it has no time.
        noise: The likelihood's noise.
        effort: What is observed for each unit in the model.
        weights: Of each sample's terms, shaped to broadcast against `values`. Only a bootstrap
            sets them to anything but 1.
        needs_solve: Whether the data are compared with a solution of the model.
        options_read_solution: Whether `read_options` needs that solution.
        always_robust: Whether each sample is a cluster unless the user names others.
    """

    values: np.ndarray
    rows: np.ndarray | None
    noise: Option
    effort: Option
    weights: np.ndarray
    source: Source[Data]
    likelihood: Likelihood = static()

    needs_solve: ClassVar[bool] = True
    options_read_solution: ClassVar[bool] = False
    always_robust: ClassVar[bool] = False

    @classmethod
    def of(
        cls, data: Data, values: np.ndarray, used: slice | np.ndarray = np.s_[:], **fields: Any
    ) -> Self:
        """For the `used` samples of `data`. `fields` give the likelihood, `set_aside` and more."""
        weights = np.ones((len(values),) + (1,) * (values.ndim - 1))
        fields = {"noise": np.ones(()), "effort": np.ones(())} | fields
        source = Source(data, used, fields.pop("set_aside", {}))
        return cls(values, None, weights=weights, source=source, **fields)

    @property
    def at_stable_state(self) -> bool:
        return self.needs_solve and self.rows is None

    @property
    def table_shape(self) -> tuple[int, ...]:
        """The shape in which the user gave the values."""
        return self.values.shape

    def expected(self, run: Solves) -> jax.Array:
        """The expected values, flattened, and then the noise: one for all, or one for each."""
        mean, times = self._mean(run), self.sample_times(run)
        if self.likelihood.relative:
            mean = ratio(mean, mean.sum(-1, keepdims=True)) * self.values.sum(-1, keepdims=True)
        else:
            mean = (mean.T * jnp.broadcast_to(self.efforts(run), mean.T.shape)).T
        return jnp.append(mean, self.noises(run.context(times[0]))).astype(run.system.dtype)

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Something in the shape of `values`, laid out as the user's data are."""
        return values.reshape(self.table_shape)

    def noises(self, c: Context) -> Array:
        """One for all samples, or one for each."""
        return option(self.noise, None, c, "noise")

    def efforts(self, run: Solves) -> Array:
        """One for all samples, or one for each."""
        at = lambda t: option(self.effort, None, run.context(t), "effort")
        return jax.vmap(at)(self.sample_times(run)) if callable(self.effort) else self.effort

    def drawn(self, run: Solves, rng: Generator) -> dict[str, jax.Array]:
        """New values for the data's `observed` fields, in their shapes. It can be traced."""
        data = self.source.data
        if self.likelihood is GIVEN:
            raise ModelError(f"No data can be drawn for a {type(data).__name__}.")
        values = self.likelihood.draw(
            rng, self.values, *split(self.expected(run), self.values.shape)
        )
        [name] = data.observed
        shape = np.shape(getattr(data, name))
        missing = jnp.full(shape or 1, jnp.nan, run.system.dtype)
        values = values.reshape(self.table_shape).astype(missing.dtype)
        return {name: missing.at[self.source.used].set(values).reshape(shape)}

    def sample_times(self, run: Solves) -> jax.Array:
        if self.rows is None:
            return jnp.zeros(len(self.values))
        return jnp.asarray(run.times)[self.rows]

    def read_options(self, run: Solves, c: Context) -> list[object]:
        """Calls each function among the options once, which finds mistakes and identifies it."""
        effort = option(self.effort, None, c, "effort") if callable(self.effort) else None
        return [option(self.noise, None, c, "noise"), effort]

    def check(self, run: Solves) -> None:
        """Raises if the data do not suit the model at the start, where nothing is solved yet."""

    def refined(self) -> Self:
        """With twice the steps and nodes, if it integrates rates itself. Otherwise itself."""
        return self

    def remarks(self, mean: np.ndarray, noise: np.ndarray) -> Iterator[Remark]:
        """What the summary should say of these data, given what the fit expects of them."""
        if counts := self.source.set_aside:
            rows, kind = sum(counts.values()), type(self.source.data).__name__
            reasons = "; ".join(f"{count} {reason}" for reason, count in counts.items())
            yield Remark(f"{kind}: set aside {rows} of {rows + len(mean)} rows ({reasons}).")

    def precedes_pulse(self, model: Model) -> bool:
        """Whether the model is read just before each time, ahead of the pulses that act then."""
        return False

    def earlier_times(self) -> np.ndarray:
        """Any further times at which the model is read, if the run has begun by then."""
        return np.zeros(0)

    def times_followed(self) -> np.ndarray:
        """The times between which it follows individuals through the rates, with no solve."""
        return np.zeros(0)

    def picture(self, expected: np.ndarray) -> dict[str, Any]:
        """The fields of its `Panel`, where they differ from those of data with no picture."""
        return {}

    def _mean(self, run: Solves) -> jax.Array:
        """What the model holds at each sample, before effort or scaling."""
        raise NotImplementedError


def option(given: Option, x: Coordinates | None, c: Context, name: str) -> Array:
    """The value of an option, at the states `x` if it depends on one."""
    label, shape = f"{name} of the data", np.broadcast_shapes(*map(jnp.shape, x or ()))
    return shaped(call(given, x, c, label), shape, label, np.dtype(jnp.result_type(float)))
