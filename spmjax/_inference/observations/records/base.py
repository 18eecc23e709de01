"""What the kinds of records share: which rows are used, measuring error, and work in blocks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, unknown_name
from spmjax._inference.observations.base import Observation, Option, Remark, Solves, option
from spmjax._language.context import Context
from spmjax._language.model import Population
from spmjax._numerics.arrays import Array, larger, pytree, ratio, static

T = TypeVar("T")


@pytree
class Blocks:
    """Records in blocks that are worked on in turn, so that memory does not grow with their number.

    Attributes:
        rows: Those of each block. A short block repeats its last.
        places: Where each record is among those, or 0 if it is in no block.
    """

    rows: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, chosen: np.ndarray, most: int, groups: np.ndarray | None = None) -> Blocks:
        """For the records in the mask `chosen`. A block never mixes `groups`."""
        rows = np.flatnonzero(chosen)
        labels = np.zeros(len(rows)) if groups is None else groups[rows]
        counts = np.unique(labels, return_counts=True)[1]
        size = min(most, int(np.ceil(counts.mean())))
        parts = np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(counts)[:-1])
        padded = np.concatenate([np.pad(part, (0, -len(part) % size), "edge") for part in parts])
        places = np.zeros(len(chosen), np.int32)
        places[padded] = np.arange(len(padded))
        return cls(padded.reshape(-1, size).astype(np.int32), places)

    def map(self, function: Callable[[jax.Array, jax.Array], T]) -> T:
        """`function(row, leader)` for every record. The leader is the first row of its block."""
        block = lambda rows: jax.vmap(function, (0, None))(rows, rows[0])
        if len(self.rows) == 1:
            return jax.tree.map(lambda each: each[self.places], block(self.rows[0]))
        # A reverse pass then works each block out again, and keeps none of its steps.
        found = jax.lax.map(jax.checkpoint(block), self.rows)
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[self.places], found)


@pytree
class ObservedRecords(Observation):
    """Its values are the last sizes, and `_mean` is each record's negative log-likelihood.

    Attributes:
        first: The first sizes.
        states: The first state on other axes, by their position.
        error: The standard deviation of measuring a size, if that is given or marked.
        reach: A typical change in size, which is the unit of steps and of what counts as small.
        axis: The position of the axis that was measured.
        axis_name: Its name.
        feedback: Whether the rates read the environment or integrals from a solve.
        resolution: A multiple of the usual numbers of steps and nodes.
    """

    first: np.ndarray
    states: dict[int, np.ndarray]
    error: Option | None
    reach: np.ndarray
    blocks: Blocks
    population: str = static()
    axis: int = static()
    axis_name: str = static()
    feedback: bool = static()
    resolution: int = static()

    kind: ClassVar[str]

    @property
    def needs_solve(self) -> bool:  # type: ignore[override]
        return self.feedback

    @property
    def _rows_used(self) -> np.ndarray:
        return np.flatnonzero(np.asarray(self.source.used))

    def refined(self) -> Self:
        return replace(self, resolution=2 * self.resolution)

    def read_options(self, run: Solves, c: Context) -> list[object]:
        return [super().read_options(run, c), self.error_at(jnp.asarray(self.first), c)]

    def moments(self, run: Solves) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of each last size."""
        raise NotImplementedError

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        return {"kind": self.kind, "name": self.axis_name, "first": self.first}

    def ruled_out(self, costs: np.ndarray) -> Iterator[Remark]:
        """Names the records that are as rare as a normal deviate beyond about seven sd."""
        rows = self._rows_used[costs > np.median(costs) + 22]
        if len(rows):
            listed = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
            yield Remark(
                f"The fitted model all but rules out {len(rows)} of the {len(costs)} records (row "
                f"{listed}, from 0). Check them, and whether the model allows for them.",
                is_alarm=len(rows) > 0.02 * len(costs),
            )

    def _in_columns(self, drawn: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """The data's own columns, with `drawn` in the rows that are used."""
        columns = {name: getattr(self.source.data, name) for name in drawn}
        rows, dtype = self._rows_used, next(iter(drawn.values())).dtype
        return {
            name: jnp.asarray(given, dtype).at[rows].set(drawn[name].astype(dtype))
            for name, given in columns.items()
            if given is not None
        }

    def error_at(self, x: Array, c: Context) -> jax.Array:
        zero = jnp.zeros_like(x)
        return zero if self.error is None else zero + option(self.error, (x,), c, "error")

    def on_device(self, run: Solves) -> Self:
        """With JAX's arrays in the model's precision, which a traced row can index."""
        is_real = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        cast = lambda leaf: jnp.asarray(leaf, run.system.dtype if is_real(leaf) else None)
        return jax.tree.map(cast, self)

    def true_sizes(self, run: Solves, measured: Array) -> tuple[jax.Array, np.ndarray]:
        """The true sizes that first sizes may stand for, along a new last axis, and their odds."""
        measured, dtype = jnp.asarray(measured), run.system.dtype
        if self.error is None:
            return measured[..., None], np.ones(1, dtype)
        errors = lambda x: self.error_at(x, run.context())
        mean, variance = calibrated(measured, errors, jnp.asarray(self.first))
        deviates, shares = normal_nodes(3 * self.resolution, dtype)
        sizes = (
            mean[..., None] + jnp.sqrt(variance + (1e-6 * self.reach) ** 2)[..., None] * deviates
        )
        # Growth often vanishes at the lower bound, so stay off it.
        lower = [*run.model.populations[self.population].bounds.values()][self.axis][0]
        if np.isfinite(lower):
            sizes = larger(sizes, lower + 0.1 * larger(mean - lower, 1e-3 * self.reach)[..., None])
        return sizes.astype(dtype), shares


def calibrated(
    measured: jax.Array, errors: Callable[[jax.Array], Array], sample: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of true sizes, by regression calibration on a measured `sample`.

    Errors widen the measured sizes. Taking first sizes as true would flatten the relation of last
    to first size. See Carroll, Ruppert, Stefanski and Crainiceanu (2006), Measurement Error in
    Nonlinear Models.
    """
    variance = errors(measured) ** 2 + jnp.zeros_like(measured)
    between = larger(sample.var() - jnp.mean(errors(sample) ** 2), 0)
    reliability = 1 - ratio(variance, between + variance)
    return sample.mean() + reliability * (measured - sample.mean()), reliability * variance


def normal_nodes(each_side: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule for a normal deviate. Unlike Gauss's, it suits steep integrands too."""
    deviates = np.linspace(-3.6, 3.6, 2 * each_side + 1) * (1 + 0.25 * (each_side > 3))
    shares = np.exp(-(deviates**2) / 2)
    return deviates.astype(dtype), (shares / shares.sum()).astype(dtype)


def sifted(count: int, reasons: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    """The rows that none of the masks sets aside, and how many went for each reason."""
    used, counts = np.ones(count, bool), {}
    for reason, rows in reasons.items():
        if np.any(used & rows):
            counts[reason] = int(np.sum(used & rows))
        used &= ~rows
    if not used.any():
        raise ValueError(f"No row can be used: {', '.join(f'{n} {r}' for r, n in counts.items())}.")
    return used, counts


def require_on_axis(
    population: Population, axis: str, columns: Mapping[str, np.ndarray], *, exact: bool
) -> None:
    """Sizes that are not `exact` may stray past a bound, as long as they are few."""
    lower, upper = population.bounds[axis]
    for name, sizes in columns.items():
        outside = np.flatnonzero((sizes < lower) | (sizes > upper))
        if len(outside) > (0 if exact else 0.1 * len(sizes)):
            raise ModelError(
                f"{name}[{outside[0]}] is {sizes[outside[0]]:g}, outside axis {axis!r} ({lower:g} "
                f"to {upper:g}), as are {len(outside)} of the {len(sizes)} in all. Check the "
                "units, or widen the axis."
            )


def other_states(
    population: Population, measured: str, given: Mapping[str, np.ndarray], needed: Collection[str]
) -> dict[int, np.ndarray]:
    """The columns of `states` as coordinates, by the position of their axis."""
    axes, found = list(population.bounds), {}
    for axis in [*needed, *population.classes]:
        if axis not in given:
            raise ModelError(
                f"The sizes do not say where each individual starts on axis {axis!r}. Give that "
                f"as states={{{axis!r}: column}}."
            )
    for axis, values in given.items():
        if axis not in axes or axis == measured:
            raise ModelError(f"states: {unknown_name('axis', axis, set(axes) - {measured})}")
        if classes := population.classes.get(axis):
            names, places = np.unique(values, return_inverse=True)
            whole = lambda name: int(name) if isinstance(name, float) and name % 1 == 0 else name
            index = lambda name: np.nan if name == "" else classes.index(name)
            known = [index("" if each != each else whole(each)) for each in names.tolist()]
            values = np.array(known, float)[places]
        if values.dtype.kind != "f":
            raise ModelError(f"states[{axis!r}] must hold numbers.")
        require_on_axis(population, axis, {f"states[{axis!r}]": values}, exact=True)
        found[axes.index(axis)] = values
    return found


def any_missing(count: int, *columns: np.ndarray | None) -> np.ndarray:
    return np.isnan(sum((each for each in columns if each is not None), np.zeros(count)))
