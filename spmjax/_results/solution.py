"""What `solve` and `ensemble` return."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np

from spmjax._errors import AccuracyWarning, SolverError
from spmjax._language.model import Model
from spmjax._language.parameters import is_traced
from spmjax._numerics.arrays import pytree, static
from spmjax._results.census import Census
from spmjax._results.distribution import Distribution
from spmjax._results.export import census_contents
from spmjax._results.report import Contents, Report
from spmjax._results.status import FATAL, explain, is_fatal


@pytree
class Snapshot(Census, Report):
    """A model at one time: what a `save` function receives and `Stepper.observe` returns."""

    t: jax.Array
    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()

    def __repr__(self) -> str:
        if not _is_concrete(self, self.t):
            return "Snapshot(traced)"
        lines = [f"  {name}: {_span(values)}" for name, values in _series(self).items()]
        return "\n".join([f"Snapshot at t = {_span(self.t)}", *lines])

    def _contents(self) -> Contents:
        # Snapshots that a scan or a vmap has stacked have leading axes.
        leading = _member_axes(self.t.ndim)
        own = Contents({}, {"time": (leading, self.t)}, {}, leading)
        return census_contents(self, leading, own)


@pytree
class Solution(Census, Report):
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
    def ok(self) -> jax.Array:
        """Whether the run reached the end without a fatal failure."""
        return ~is_fatal(self.status)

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

    def check(self) -> Solution:
        """Raises SolverError if anything failed, warns of lesser trouble, and returns itself."""
        if is_traced(self.status):
            raise SolverError("check() needs numbers: call it outside jit and vmap, or read `ok`.")
        if not np.all(self.ok):
            raise SolverError(self.message)
        if np.any(self.status):
            warnings.warn(self.message, AccuracyWarning, stacklevel=2)
        return self

    def __repr__(self) -> str:
        if not _is_concrete(self, self.status):
            return "Solution(traced)"
        members = f"{self.status.size} members, " if self.status.ndim else ""
        ts = np.reshape(self.ts, (-1, self.ts.shape[-1]))[0]
        lines = [
            f"Solution: {members}{len(ts)} times from {ts[0]:g} to {ts[-1]:g}",
            f"  {self.scheme!r}, dt = {np.max(self.dt):.4g}",
            f"  {self.message}",
        ]
        for name, values in _series(self).items():
            last = np.take(np.asarray(values), -1, axis=self.status.ndim)
            lines.append(f"  {name} at the end: {_span(last)}")
        return "\n".join(lines)

    def _contents(self) -> Contents:
        members = _member_axes(self.status.ndim)
        leading = (*members, "time")
        ts = np.reshape(self.ts, (-1, self.ts.shape[-1]))[0]
        own = Contents(
            {name: (members, getattr(self, name)) for name in ("ok", "status", "failed_at")},
            {"time": (("time",), ts)},
            {"scheme": repr(self.scheme), "dt": float(np.max(self.dt)), "message": self.message},
            leading,
        )
        return census_contents(self, leading, own, self.saved)


def _is_concrete(result: Snapshot | Solution, leaf: Any) -> bool:
    """False under a transformation, and where a tree map has put other things in the leaves."""
    return isinstance(leaf, jax.Array | np.ndarray) and not is_traced(result)


def _series(result: Snapshot | Solution) -> dict[str, jax.Array]:
    totals = {f"total {name}": values for name, values in result._totals.items()}
    return totals | result.env | result.integrals


def _span(values: Any) -> str:
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    return f"{low:.6g}" + f" to {high:.6g}" * (np.size(values) > 1)


def _member_axes(depth: int) -> tuple[str, ...]:
    return ("member",) if depth == 1 else tuple(f"member_{k}" for k in range(depth))
