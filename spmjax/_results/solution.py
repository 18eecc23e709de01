"""What `solve` and `ensemble` return."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spmjax._errors import ModelError, unknown_name
from spmjax._language.model import Model
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.by_class import By, Where
from spmjax._results.contents import Contents, Dims, member_dims
from spmjax._results.distribution import Distribution
from spmjax._results.entries import (
    ClassAxes,
    Entries,
    entry_name,
    integral_classes,
    numbered,
    split_entry,
    where_labelled,
)
from spmjax._results.outcome import Outcome
from spmjax._results.populations import PopulationQueries
from spmjax._results.report import Report
from spmjax._results.status import FATAL, Status, explain, is_fatal
from spmjax._results.text import by_class, by_name, is_printable
from spmjax._results.varying_step import VaryingStep
from spmjax._tracing import is_traced

if TYPE_CHECKING:
    from spmjax._schemes.base import Scheme


class _Removals:
    _removed: dict[str, jax.Array]

    def removed(self, name: str | None = None) -> jax.Array:
        """The number that a `Removal` has taken so far.

        Args:
            name: Its name, or for one without a name its population. It may be left out if the
                model has only one.
        """
        if not self._removed:
            raise ValueError("The model has no Removal, or `save` did not keep what it took.")
        if name is None and len(self._removed) == 1:
            [name] = self._removed
        if name not in self._removed:
            raise ValueError(unknown_name("Removal", name, self._removed))
        return self._removed[name]


@pytree
class Snapshot(PopulationQueries, _Removals, Report):
    """A model at one time: what a `save` function receives and `Stepper.observe` returns."""

    t: jax.Array
    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()
    _removed: dict[str, jax.Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        if not is_printable(self):
            return "Snapshot(traced)"
        lines = [f"{name}: {by_class(*each, _span)}" for name, each in _series(self).items()]
        return "\n  ".join([f"Snapshot at t = {_span(self.t)}", *lines])

    def _contents(self) -> Contents:
        # Snapshots that a scan or a vmap has stacked have leading axes.
        leading = member_dims(self.t.ndim)
        return _filled(Contents(leading).coordinates(leading, time=self.t), self, leading)


@pytree
class Solution(PopulationQueries, _Removals, Outcome):
    """A model over time, as a pytree. From `ensemble`, all but `ts` has a leading member axis.

    Everything after a fatal failure is NaN.

    Attributes:
        ts: The times.
        env: The environment variables by name.
        integrals: The weighted totals by name.
        lost: By population, the number that has left through a bound so far.
        saved: What a `save` function returned at each time.
        status: The `Status` bits that were raised.
        failed_at: The time of the first fatal failure; infinite if there was none.
        scheme: The scheme that was used.
        error: The estimated relative error from grid and step together, at its largest over the
            totals, integrals, environment and cumulative distributions. Each member has its own.
            NaN if no estimate was made, as when both `scheme` and `dt` are given.
        extinct_at: Under `Individuals`, the time at which each population died out; infinite
            if it is alive at the end.
        varied: From `ensemble`, each member's values of the parameters in `vary`, by dotted name.
    """

    ts: jax.Array
    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    saved: PyTree
    status: jax.Array
    failed_at: jax.Array
    _dt: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()
    scheme: Scheme = static()
    error: jax.Array = field(default_factory=lambda: np.float64(np.nan))  # type: ignore[assignment]
    extinct_at: dict[str, jax.Array] = field(default_factory=dict)
    _removed: dict[str, jax.Array] = field(default_factory=dict)
    # Whether each pulse acted at the last time, so that a run that goes on does not repeat it.
    _fired: dict[str, jax.Array] = field(default_factory=dict)
    # If the step varies: when it changed and its lengths, as far as known, and then its tolerance.
    _varying: tuple | None = static(default=None)
    varied: dict[str, PyTree] = field(default_factory=dict)
    # What each Delay remembers at the last time, for a run that goes on.
    _past: dict[str, dict[str, jax.Array]] = field(default_factory=dict)

    @property
    def dt(self) -> Any:
        """The step that repeats the run, if passed back with `scheme`.

        Where no one length would do, it is the longest, and has the steps chosen anew.
        """
        if self._varying is None:
            return self._dt
        _, lengths, *tolerance = self._varying
        return VaryingStep(max(lengths), *tolerance)

    def __getitem__(self, members: int | slice | Sequence[int] | Array) -> Solution:
        """One member of an ensemble, or some: by index, slice, list or mask."""
        if not self.status.ndim:
            raise TypeError("A single run has no members. Index a series, as in sol.total()[-1].")
        if not is_traced(members):  # JAX would take the last member for one beyond it.
            members = np.arange(len(self.status))[members]
        # An ensemble holds the times and the step once, and vmap once for each member.
        picked = lambda leaf: leaf[members] if np.ndim(leaf) else leaf
        own = jax.tree.map(picked, dataclasses.replace(self, ts=None))  # type: ignore[arg-type]
        return dataclasses.replace(own, ts=picked(self.ts) if self.ts.ndim > 1 else self.ts)

    def chance_below(
        self, threshold: ArrayLike, name: str | Sequence[str] | None = None, *, where: Where = None
    ) -> jax.Array:
        """For each time, the share of an ensemble's members that have been below a threshold.

        This is the risk of quasi-extinction. A member counts from the first of `ts` at which it is
        below, even if it recovers. One that failed before that is left out, unless it only
        outgrew the `capacity` of `Individuals`.

        Args:
            threshold: One number, or an array of them for a leading axis in the answer.
            name: A population, an integral or an environment variable; by default the population.
                One entry of an array is named as in "food[2]". Several in a list are added up, such
                as the stages of one species.
            where: The classes to count, by axis; by default all together.
        """
        fallen, counted = self._fallen(threshold, name, where)
        return fallen.sum(-2) / counted.sum(-1, keepdims=True)

    def _fallen(
        self, threshold: ArrayLike, name: str | Sequence[str] | None, where: Where = None
    ) -> tuple[jax.Array, jax.Array]:
        """Whether each member has been below `threshold` by each time, and whether it counts."""
        if self.status.ndim != 1:
            raise ValueError("A chance needs many runs. Use ensemble(..., members=1000, key=key).")
        if self.ts.shape[-1] < 2:
            raise ValueError("A fall shows only at the times that were kept. Use save='totals'.")
        if not is_traced(threshold) and np.isnan(np.asarray(threshold, float)).any():
            raise ValueError(f"threshold must be a number, not {threshold!r}.")
        names = [name] if name is None or isinstance(name, str) else list(name)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name each population to be counted once, not {name!r}.")
        if name is None and len(self.model.populations) > 1:
            raise ValueError(
                "Name the population to be counted, or several in a list for their sum, as in "
                f"{list(self.model.populations)}."
            )
        values = sum(
            self.total(each, where=where)
            if each is None or each in self.model.populations
            else jnp.asarray(self._curve(each, where)[1])
            for each in names
        )
        limit = jnp.asarray(threshold)
        below = jnp.expand_dims(values, range(limit.ndim)) < limit[..., None, None]
        fallen, usable = (
            jnp.cumsum(below, -1) > 0,
            self.status & FATAL & ~np.int32(Status.CAPACITY) == 0,
        )
        return fallen, fallen[..., -1] | jnp.expand_dims(usable, range(limit.ndim))

    def _quantities(self) -> dict[str, tuple[str, str]]:
        """For all that is known at each time, its kind and its key there, by name."""
        if not isinstance(saved := self.saved, dict):
            saved = {"saved": saved}
        kept = [key for key, values in saved.items() if hasattr(values, "shape")]
        groups = {"total": self._totals, "env": self.env, "integral": self.integrals, "saved": kept}
        return by_name(**{kind: {k: (kind, k) for k in keys} for kind, keys in groups.items()})

    def _class_axes(self, name: str) -> ClassAxes:
        """Those by which one of `_quantities` can be taken apart."""
        kind, key = self._quantities()[name]
        if kind == "total":
            return self.model.populations[key].classes
        return integral_classes(self.model).get(key, {}) if kind == "integral" else {}

    def _curves(self, name: str, by: By = None, where: Where = None) -> dict[str, Array]:
        """A quantity or one of its entries as series with one number for each time, by label.

        An array is taken apart, and so is an integral by class unless `by` says otherwise.
        """
        known, leading = self._quantities(), self.status.ndim + 1
        name, label = split_entry(name, known)
        if name not in known:
            raise ValueError(
                unknown_name("population, environment variable or integral", name, known)
            )
        (kind, key), axes = known[name], self._class_axes(name)
        if kind == "total":
            axes = axes if by or where or label else {}
            values = self.total(key, by=tuple(axes) or None)
        elif kind == "saved":
            values = self.saved[key] if isinstance(self.saved, dict) else self.saved
        else:
            values = (self.env if kind == "env" else self.integrals)[key]
        if not axes and (by or where):
            raise ModelError(f"{name!r} is not by class, so by and where do not apply to it.")
        if not axes or (by is None and kind != "total"):
            by = tuple(axes := axes or numbered(values.shape[leading:]))
        where = {**(where or {}), **(where_labelled(name, label, axes) if label else {})}
        entries = Entries.of(axes, by, where)
        taken = entries.taken(values if is_traced(values) else np.asarray(values), leading)
        return {entry_name(name, each): taken[..., k] for k, each in enumerate(entries.labels)}

    def _curve(self, name: str, where: Where = None) -> tuple[str, Array]:
        """One series with its label. Classes are summed."""
        first, *others = self._curves(name, (), where).items()
        if others:
            raise ValueError(f"{name!r} has several entries. Name one, as in {first[0]!r}.")
        return first

    @property
    def message(self) -> str:
        """The status in words."""
        status, times = np.ravel(self.status), np.ravel(self.failed_at)
        failed = np.flatnonzero(is_fatal(status))
        if not len(failed):
            notes = explain(int(np.bitwise_or.reduce(status)))
            return f"Solved, but {notes}." if notes else "Solved."
        first = failed[0]
        story = f"failed at t = {times[first]:.6g}: {explain(int(status[first]) & FATAL)}."
        if not np.ndim(self.status):
            return f"The solve {story}"
        return f"{len(failed)} of {len(status)} members failed. Member {first} {story}"

    def _lines(self) -> list[str]:
        members = f"{self.status.size} members, " * bool(self.status.ndim)
        ts, error = shared_times(self.ts), np.fmax.reduce(np.ravel(self.error))
        step = f"dt = {np.max(self.dt):.4g}" + " and in places less" * bool(self._varying)
        last = lambda values: np.take(np.asarray(values), -1, self.status.ndim)
        ends = {k: by_class(last(v), axes, _span) for k, (v, axes) in _series(self).items()}
        return [
            f"Solution: {members}{len(ts)} times from {ts[0]:g} to {ts[-1]:g}",
            f"{self.scheme!r}, {step}" + ("" if np.isnan(error) else f", error about {error:.0e}"),
            self.message,
            *(f"{name} at the end: {text}" for name, text in ends.items()),
        ]

    def _contents(self) -> Contents:
        members = member_dims(self.status.ndim)
        leading, dt = (*members, "time"), float(np.max(self.dt))
        contents = Contents(leading, scheme=repr(self.scheme), dt=dt, message=self.message)
        contents.coordinates(("time",), time=shared_times(self.ts))
        contents.variables(members, ok=self.ok, status=self.status, failed_at=self.failed_at)
        for path, values in jax.tree_util.tree_leaves_with_path(self.saved):
            name = jax.tree_util.keystr(path, simple=True, separator="_") or "saved"
            contents.named(leading, "saved", {name: values})
        _filled(contents, self, leading)
        # These come last, so that a quantity which the user has called "error" keeps its name.
        contents.named(members, "solver", {"error": np.broadcast_to(self.error, self.status.shape)})
        extinct = {f"extinct_at_{name}": times for name, times in self.extinct_at.items()}
        contents.named(members, "population", extinct)
        for name, own in self.varied.items():
            for path, values in jax.tree.leaves_with_path(own):
                contents.named(members, "parameter", {name + jax.tree_util.keystr(path): values})
        return contents


def shared_times(ts: Array) -> np.ndarray:
    """One row of `ts`, which `vmap` repeats for every member."""
    return np.reshape(np.asarray(ts), (-1, ts.shape[-1]))[0]


def _filled(contents: Contents, result: Snapshot | Solution, leading: Dims) -> Contents:
    contents.state(
        leading, result.env, result.integrals, result._totals, integral_classes(result.model)
    )
    contents.named(leading, "population", {f"lost_{k}": v for k, v in result.lost.items()})
    result._add_densities(contents, leading)
    contents.named(leading, "flow", {f"removed_{k}": v for k, v in result._removed.items()})
    return contents


def _series(result: Snapshot | Solution) -> dict[str, tuple[jax.Array, ClassAxes]]:
    """What is printed, with the axes of whatever is by class."""
    totals: dict = {f"total {name}": (values, {}) for name, values in result._totals.items()}
    totals |= {f"total {pop} by {axis}": v for (pop, axis), v in result._class_totals().items()}
    classes = integral_classes(result.model)
    return by_name(
        total=totals,
        env={name: (values, {}) for name, values in result.env.items()},
        integral={name: (v, classes.get(name, {})) for name, v in result.integrals.items()},
        flow={f"removed by {name}": (values, {}) for name, values in result._removed.items()},
    )


def _span(values: Array) -> str:
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    return f"{low:.6g}" + f" to {high:.6g}" * (np.size(values) > 1)
