"""What the status of an analysis means, and how a failure reaches the user."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import AccuracyWarning, SolverError
from spmjax._language.parameters import inside_jit, is_traced, known_values
from spmjax._results.census import Census
from spmjax._results.report import Contents, Report, Variables
from spmjax._results.status import Status, is_fatal

T = TypeVar("T")
V = TypeVar("V", bound="Populations")

_EXPLANATIONS = {
    Status.NO_ROOT: "there is no root: nobody ever reproduces, or a population with an Inflow "
    "grows without bound",
    Status.EXTINCT: "only equilibria with an extinct population or variable were found. It may "
    "not persist at these parameters. Give a better guess, or a guess of 0 to ask for its absence. "
    "A conserved total needs an initial population",
    Status.CAPACITY: "a life history does not come to an end, or has too much detail. Give the "
    "population mortality or an upper bound, declare breaks where its rates jump, or pass "
    "scheme=FiniteVolume(...)",
    Status.NON_FINITE: "a rate is NaN or infinite along the way, or individuals never leave. "
    "Check the parameters",
    Status.NO_CONVERGENCE: "the iteration did not converge. There may be no isolated solution; "
    "otherwise check the parameters, and give a better guess or a finer scheme",
}


def explained(status: Any, subject: str) -> str:
    status = np.ravel(status)
    failed = np.flatnonzero(is_fatal(status))
    if not len(failed):
        return f"The {subject} was found."
    cause = next(text for bit, text in _EXPLANATIONS.items() if status[failed[0]] & bit)
    members = f" for {len(failed)} of {len(status)} members" * (len(status) > 1)
    return f"No {subject} was found{members}: {cause}."


def blanked(values: T, status: Any) -> T:
    """`values`, or NaN with NaN derivatives after a failure."""
    factor = jnp.where(is_fatal(status), np.nan, 1)
    return jax.tree.map(lambda value: factor.astype(value.dtype) * value, values)


def required(subject: str, value: T, status: Any) -> T:
    """`value`, which has no room for a status: a failure raises, or under `jit` stays NaN."""
    known = None if inside_jit() else known_values(status)
    if known is not None and is_fatal(known):
        raise SolverError(explained(known, subject))
    return value


class Populations(Census, Report):
    """Populations that may not have been found, in which case their numbers are NaN."""

    status: jax.Array
    _subject = "result"

    @property
    def ok(self) -> jax.Array:
        """Whether it was found."""
        return ~is_fatal(self.status)

    @property
    def message(self) -> str:
        """The status in words."""
        return explained(self.status, self._subject)

    def check(self: V) -> V:
        """Raises SolverError unless it was found, and returns itself."""
        if is_traced(self.status):
            raise SolverError("check() needs numbers: call it outside jit and vmap, or read `ok`.")
        if not np.all(self.ok):
            raise SolverError(self.message)
        return self

    def _announced(self: V) -> V:
        if not is_traced(self.status) and not np.all(self.ok):
            warnings.warn(self.message, AccuracyWarning, stacklevel=3)
        return self

    def _scalars(self) -> dict[str, Any]:
        """What the result holds besides populations."""
        return {}

    def _summary(self) -> dict[str, Any]:
        summary = self._scalars()
        for name in self._totals:
            summary[f"total_{name}"] = self.total(name)
            for axis in self.model.populations[name].axes:
                summary[f"mean_{axis}_{name}"] = self.mean(name, axis)
        return summary

    def __repr__(self) -> str:
        title = type(self).__name__
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"{title}(traced)"
        rows = self._summary() if np.any(self.ok) else {}
        return "\n".join(
            [title, *(f"  {k}: {shown(v)}" for k, v in rows.items()), f"  {self.message}"]
        )

    def _contents(self) -> Contents:
        members = ("member", *(f"member_{k}" for k in range(1, self.status.ndim)))[
            : self.status.ndim
        ]
        variables: Variables = {"status": (members, self.status)}
        coordinates: Variables = {}
        for name, value in self._summary().items():
            own = (f"{name}_{k}" for k in range(value.ndim - len(members)))
            variables[name] = (*members, *own), value
        for name in self._totals:
            axes = {f"{axis}_{name}": axis for axis in self.model.populations[name].axes}
            if axes:
                variables[f"density_{name}"] = (*members, *axes), self.density(name)
            for dim, axis in axes.items():
                centres = self.centres(name, axis)
                moving = centres.ndim > 1
                coordinates[f"centres_{dim}" if moving else dim] = (*members * moving, dim), centres
        return Contents(variables, coordinates, {"message": self.message}, members)


def shown(value: Any) -> str:
    return np.array2string(np.asarray(value), threshold=6, formatter={"all": "{:.8g}".format})
