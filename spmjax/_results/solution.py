"""What `solve` and `ensemble` return."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from spmjax._language.model import Model
from spmjax._numerics.arrays import pytree, static
from spmjax._results.contents import Contents, Dims, member_dims
from spmjax._results.distribution import Distribution
from spmjax._results.outcome import Outcome
from spmjax._results.populations import PopulationQueries
from spmjax._results.report import Report
from spmjax._results.status import FATAL, explain, is_fatal
from spmjax._results.text import by_name, is_printable


@pytree
class Snapshot(PopulationQueries, Report):
    """A model at one time: what a `save` function receives and `Stepper.observe` returns."""

    t: jax.Array
    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()

    def __repr__(self) -> str:
        if not is_printable(self):
            return "Snapshot(traced)"
        lines = [f"{name}: {_span(values)}" for name, values in _series(self).items()]
        return "\n  ".join([f"Snapshot at t = {_span(self.t)}", *lines])

    def _contents(self) -> Contents:
        # Snapshots that a scan or a vmap has stacked have leading axes.
        leading = member_dims(self.t.ndim)
        return _filled(Contents(leading).coordinates(leading, time=self.t), self, leading)


@pytree
class Solution(PopulationQueries, Outcome):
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
        dt: The largest step that was allowed.
    """

    ts: jax.Array
    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    saved: Any
    status: jax.Array
    failed_at: jax.Array
    dt: Any
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()
    scheme: Any = static()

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
        members, ts = (
            f"{self.status.size} members, " * bool(self.status.ndim),
            shared_times(self.ts),
        )
        ends = {k: np.take(np.asarray(v), -1, self.status.ndim) for k, v in _series(self).items()}
        return [
            f"Solution: {members}{len(ts)} times from {ts[0]:g} to {ts[-1]:g}",
            f"{self.scheme!r}, dt = {np.max(self.dt):.4g}",
            self.message,
            *(f"{name} at the end: {_span(values)}" for name, values in ends.items()),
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
        return _filled(contents, self, leading)


def shared_times(ts: Any) -> np.ndarray:
    """One row of `ts`, which `vmap` repeats for every member."""
    return np.reshape(np.asarray(ts), (-1, ts.shape[-1]))[0]


def _filled(contents: Contents, result: Snapshot | Solution, leading: Dims) -> Contents:
    contents.state(leading, result.env, result.integrals, result._totals)
    contents.named(leading, "population", {f"lost_{k}": v for k, v in result.lost.items()})
    result._add_densities(contents, leading)
    return contents


def _series(result: Snapshot | Solution) -> dict[str, jax.Array]:
    totals = {f"total {name}": values for name, values in result._totals.items()}
    return by_name(total=totals, env=result.env, integral=result.integrals)


def _span(values: Any) -> str:
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    return f"{low:.6g}" + f" to {high:.6g}" * (np.size(values) > 1)
