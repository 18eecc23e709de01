"""Parameters that take a new random value in each interval of time.

Interval k runs from k every, exclusive, to (k + 1) every. Its random numbers depend on the key and
on k alone, so a path is the same wherever a run starts and however it steps.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from spmjax._checks import checked_floats
from spmjax._errors import ModelError
from spmjax._language.parameters import Compound, Params, parameters_of_kind
from spmjax._numerics.arrays import Array, pytree, ratio, static
from spmjax._tracing import is_traced


def _unfollowed(value: ArrayLike) -> jax.Array:
    """The same floats, in which the search for a model's jumps sees no threshold."""
    value = jnp.asarray(value)
    bits = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(bits, value.dtype)


def interval_of(t: ArrayLike, every: float) -> jax.Array:
    """The number of the interval that holds `t`, as a float."""
    turns = jnp.asarray(t) / every
    before = jnp.ceil(turns) - 1
    # The third pulse of Every(0.1) comes at 0.30000000000000004, and still ends its interval.
    is_rounding = _unfollowed(turns) - before <= 3 * jnp.finfo(turns.dtype).eps * jnp.abs(before)
    return before - is_rounding.astype(turns.dtype)


@pytree
class Path:
    """A value for each of some intervals, as a function of time. It is NaN outside them.

    Attributes:
        rows: The values, along the first axis of each leaf.
        first: The number of the first interval.
        picks: For each interval its row; None if they come in order. Like `first` they are
            floats, so that the parameters keep one precision and can be differentiated.
    """

    rows: PyTree
    first: Array
    every: float = static()
    picks: Array | None = None

    def __call__(self, t: ArrayLike) -> PyTree:
        count = len(jax.tree.leaves(self.rows)[0] if self.picks is None else self.picks)
        place = interval_of(t, self.every) - _unfollowed(self.first)
        inside = (place >= 0) & (place < count)
        row = jnp.where(inside, place, 0).astype(np.int32)
        row = row if self.picks is None else _unfollowed(self.picks)[row].astype(np.int32)

        def read(column: Array) -> jax.Array:
            value = jnp.asarray(column)[row]
            return jnp.where(jnp.expand_dims(inside, range(row.ndim, value.ndim)), value, np.nan)

        return jax.tree.map(read, self.rows)

    def __repr__(self) -> str:
        return f"Path(every={self.every:g})"


class RandomParameter(Compound, abc.ABC):
    """A dataclass whose `parts` are the leaves of a pytree, and whose other fields are static."""

    every: float
    parts: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        def flatten(each: RandomParameter) -> tuple[list[tuple[object, object]], tuple]:
            others = [f.name for f in fields(each) if f.name not in cls.parts]  # type: ignore[arg-type]
            parts = [(jax.tree_util.GetAttrKey(name), getattr(each, name)) for name in cls.parts]
            return parts, tuple((name, getattr(each, name)) for name in others)

        def rebuild(others: tuple, parts: Sequence[object]) -> RandomParameter:
            each = object.__new__(cls)  # Without the checks: a gradient's sd may be negative.
            vars(each).update(others, **dict(zip(cls.parts, parts, strict=True)))
            return each

        jax.tree_util.register_pytree_with_keys(cls, flatten, rebuild)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        every = None if is_traced(self.every) else np.asarray(self.every)
        if every is None or every.ndim or every.dtype.kind not in "fiu" or not 0 < every < np.inf:
            raise ModelError(
                f"{type(self).__name__}'s every is the time between new values: a plain number "
                f"above 0, not {self.every!r}."
            )
        vars(self)["every"] = float(every)

    def __call__(self, t: ArrayLike) -> PyTree:
        raise ModelError(
            f"A {type(self).__name__} parameter has no values until they are drawn. solve, "
            "ensemble and stochastic_growth_rate do that, given key=jax.random.key(0). Other "
            "analyses need rates that are not random, and a stepper needs draw_paths."
        )

    @property
    def is_correlated(self) -> bool:
        """Whether one interval's value may say anything about the next."""
        return False

    @property
    @abc.abstractmethod
    def example(self) -> PyTree:
        """An ordinary value, for the checks of a model."""

    @abc.abstractmethod
    def drawn(self, key: jax.Array, intervals: Int[jax.Array, " n"], correlated: bool) -> Path:
        """The path over consecutive intervals. The leaves must be arrays of one precision."""

    @abc.abstractmethod
    def controls(self, path: Path) -> Float[jax.Array, "intervals powers entries"]:
        """Polynomials of degrees 1 to 3 in each entry of a path, whose expectations are zero."""


def fluctuating(params: Params) -> dict[str, RandomParameter]:
    """Every `Fluctuating` and `Resampled` by its dotted name."""
    return parameters_of_kind(params, RandomParameter)  # type: ignore[type-abstract]


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuating(RandomParameter):
    """A parameter that is drawn anew for each interval (0, every], (every, 2 every], and so on.

    Put it in `params`, call it in a rate as `c.p["s"](c.t)`, and pass `key=` to `solve`. Its values
    are normal and stationary, so take their exponential for a rate that must be positive. In `fit`
    they are random effects, and `mean`, `sd` and `correlation` may be marks.

    Args:
        mean: Their mean. An array gives an array of independent values in each interval.
        sd: Their standard deviation.
        every: The length of an interval.
        correlation: That between neighbouring intervals. It falls as a power of their distance.
        values: Those that are known, as a fit leaves them. The others go on from these.
        start: The time at which the first of `values` begins to hold, by default 0. Without
            `values`, how far before the run a rate with a long lag reads the path.

    Example:
        >>> import jax, spmjax as spm
        >>> voles = spm.Population(mortality=lambda x, c: c.p["mu"](c.t), initial=100)
        >>> params = {"mu": spm.Fluctuating(0.5, 0.1)}
        >>> run = spm.solve(spm.Model({"voles": voles}), params, [0, 3], key=jax.random.key(0))
        >>> bool(10 < run.total()[-1] < 40)
        True
    """

    mean: PyTree
    sd: PyTree
    every: float = 1
    correlation: PyTree = 0
    _: KW_ONLY
    values: PyTree = None
    start: float | None = None

    parts = "mean", "sd", "correlation", "values"

    def __post_init__(self) -> None:
        super().__post_init__()
        wanted = {
            "sd": ("at least 0", lambda v: np.isfinite(v) & (v >= 0)),
            "correlation": ("between -1 and 1, exclusive", lambda v: np.abs(v) < 1),
        }
        for name in self.parts:
            part = getattr(self, name)
            if part is None or is_traced(part) or hasattr(part, "prior"):  # Marks are fit's affair.
                continue
            vars(self)[name] = numbers = _numbers(f"Fluctuating's {name}", part)
            words, holds = wanted.get(name, ("finite", np.isfinite))
            if not np.all(holds(np.asarray(numbers))):
                raise ModelError(f"Fluctuating's {name} must be {words}, not {part!r}.")
        if self.start is not None:
            vars(self)["start"] = float(self.start)
        if self.values is not None and 0 in (getattr(self.values, "shape", None) or [0])[:1]:
            raise ModelError("Fluctuating's values must be a list, with one for each interval.")

    @property
    def first(self) -> int:
        """The number of the interval that follows `start`."""
        return math.floor((self.start or 0) / self.every + 1e-9)

    @property
    def is_correlated(self) -> bool:
        return is_traced(self.correlation) or bool(np.asarray(self.correlation).any())

    @property
    def example(self) -> Array:
        """Not the mean, which is often 0 and would hide whatever it multiplies."""
        return self.mean + self.sd / 2 + 0 * self.correlation

    def __call__(self, t: ArrayLike) -> jax.Array:
        if self.values is None:
            return super().__call__(t)
        return Path(self.values, np.asarray(self.first), self.every)(t)

    def drawn(self, key: jax.Array, intervals: jax.Array, correlated: bool) -> Path:
        shape = np.broadcast_shapes(*map(jnp.shape, (self.mean, self.sd, self.correlation)))
        mean, sd, rho = (jnp.broadcast_to(v, shape) for v in (self.mean, self.sd, self.correlation))
        at = jax.vmap(lambda k: mean + sd * _deviate(key, k, rho, correlated))
        values = at(intervals)
        if self.values is not None:
            # A Markov chain is conditioned on what is known through the nearest known value.
            nearest = jnp.clip(intervals, self.first, self.first + len(self.values) - 1)
            known = jnp.asarray(self.values)[nearest - self.first]
            apart = jnp.abs(intervals - nearest).reshape(-1, *[1] * len(shape))
            memory = jax.vmap(lambda steps: rho ** jnp.maximum(steps, 1))(apart)
            values = jnp.where(apart == 0, known, values + memory * (known - at(nearest)))
        return Path(values, intervals[0].astype(mean.dtype), self.every)

    def controls(self, path: Path) -> jax.Array:
        """Hermite's polynomials."""
        z = jax.vmap(lambda value: ratio(value - self.mean, self.sd).ravel())(path.rows)
        varies = jnp.broadcast_to(self.sd != 0, path.rows.shape[1:]).ravel()
        return jnp.stack([z, z**2 - varies[None].astype(z.dtype), z**3 - 3 * z], 1)

    def __repr__(self) -> str:
        parts = f"{self.mean}, {self.sd}, every={self.every:g}, correlation={self.correlation}"
        if np.ndim(self.values):
            parts += f", {np.shape(self.values)[-1 - np.ndim(self.mean)]} values"
        return f"Fluctuating({parts}{'' if self.start is None else f', start={self.start:g}'})"


@dataclass(frozen=True, eq=False, repr=False)
class Resampled(RandomParameter):
    """A parameter that takes a random row of a table in each interval, as `Fluctuating` has them.

    Rates that were high in the same years then stay so. Every row is equally likely each time.

    Args:
        rows: An array with a row for each observed year, which `c.p["year"](c.t)` returns. Or a
            DataFrame, a dict of columns or a list of dicts, read as `c.p["year"](c.t)["survival"]`.
        every: The length of an interval.
    """

    rows: PyTree
    every: float = 1

    parts = ("rows",)

    def __post_init__(self) -> None:
        super().__post_init__()
        rows = self.rows
        if isinstance(rows, list | tuple) and rows and all(isinstance(r, Mapping) for r in rows):
            if any(row.keys() != rows[0].keys() for row in rows):
                raise ModelError("Every row of a Resampled needs the same names.")
            rows = {name: [row[name] for row in rows] for name in rows[0]}
        if isinstance(rows, Mapping) or hasattr(rows, "columns"):
            rows = {name: _numbers(f"Resampled's column {name!r}", rows[name]) for name in rows}
        elif rows is not None:
            rows = _numbers("Resampled's rows", rows)
        lengths = {len(column) if np.ndim(column) else 0 for column in jax.tree.leaves(rows)}
        if rows is not None and (len(lengths) != 1 or 0 in lengths):
            raise ModelError("Resampled needs one or more rows, and as many in every column.")
        if not is_traced(rows) and not all(np.isfinite(v).all() for v in jax.tree.leaves(rows)):
            raise ModelError("Resampled has a missing or infinite value. Fill it, or drop its row.")
        vars(self)["rows"] = rows

    @property
    def example(self) -> PyTree:
        return jax.tree.map(lambda column: column[0], self.rows)

    def drawn(self, key: jax.Array, intervals: jax.Array, correlated: bool) -> Path:
        column = jax.tree.leaves(self.rows)[0]
        pick = lambda k: jax.random.randint(_key_of(key, k), (), 0, len(column), np.int32)
        first, picks = (v.astype(column.dtype) for v in (intervals[0], jax.vmap(pick)(intervals)))
        return Path(self.rows, first, self.every, picks)

    def controls(self, path: Path) -> jax.Array:
        table = jnp.hstack([each.reshape(len(each), -1) for each in jax.tree.leaves(self.rows)])
        centred = table - table.mean(0, keepdims=True)
        z = ratio(centred, jax.lax.stop_gradient(jnp.std(table, 0, keepdims=True)))
        powers = jnp.stack([z, z**2, z**3], 1)
        return (powers - powers.mean(0, keepdims=True))[jnp.asarray(path.picks, np.int32)]

    def __repr__(self) -> str:
        count = np.shape(jax.tree.leaves(self.rows)[0])[:1]
        return f"Resampled({math.prod(count)} rows, every={self.every:g})"


def _numbers(label: str, given: PyTree) -> PyTree:
    """As floats, which can be differentiated. An array keeps its precision."""
    if is_traced(given):
        return jnp.asarray(given) * 1.0
    if isinstance(given, np.ndarray | np.generic | jax.Array) and given.dtype.kind == "f":
        return given
    try:
        numbers = checked_floats(label, given)
    except (TypeError, ValueError):
        raise ModelError(f"{label} must hold numbers alone, and rows of equal length.") from None
    return numbers if numbers.ndim else float(numbers)


def _key_of(key: jax.Array, interval: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, jax.lax.bitcast_convert_type(interval, np.uint32))


def _deviate(key: jax.Array, k: jax.Array, rho: jax.Array, correlated: bool) -> jax.Array:
    """Element `k` of a stationary AR(1) series with unit variance, without those before it.

    As in Lévy's construction of Brownian motion, the middle of a stretch is drawn given its ends,
    and the half that holds `k` is kept. At `rho` = 0 that is the element's own normal number.
    """

    def normal(k: jax.Array) -> jax.Array:
        # From 24 bits, so that float32 and float64 give one path.
        bits = jax.random.bits(_key_of(key, k), rho.shape, np.uint32) >> 8
        even = (2 * bits.astype(np.int32) + (1 - 2**24)).astype(rho.dtype) / 2**24
        return 2**0.5 * jax.lax.erf_inv(even)

    def halved(ends: jax.Array, level: tuple[Array, jax.Array]) -> tuple[jax.Array, None]:
        gap, r = level
        middle = k // (2 * gap) * (2 * gap) + gap
        z = r * ends.sum(0) / (1 + r**2) + jnp.sqrt((1 - r**2) / (1 + r**2)) * normal(middle)
        return jnp.where(k < middle, ends.at[1].set(z), ends.at[0].set(z)), None

    if not correlated:
        return normal(k)
    # Values a million intervals apart are independent for any correlation up to 0.99999.
    gaps, whole = 2 ** np.arange(20, dtype=np.int32), 2**20
    powers = jax.lax.scan(lambda r, _: (r * r, r), rho, length=len(gaps))[1]
    ends = jax.vmap(normal)((k // whole + np.arange(2, dtype=np.int32)) * whole)
    return jax.lax.scan(halved, ends, (gaps, powers), reverse=True)[0][0]
