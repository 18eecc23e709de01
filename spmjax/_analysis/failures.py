"""What the status of an analysis means, and how a failure reaches the user."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._errors import SolverError
from spmjax._language.system import Values
from spmjax._results.contents import Contents, member_dims
from spmjax._results.entries import integral_classes
from spmjax._results.outcome import Outcome
from spmjax._results.populations import PopulationQueries
from spmjax._results.status import Status, blanked, is_fatal
from spmjax._results.text import by_class, by_name, shown
from spmjax._tracing import known_values

T = TypeVar("T")

_EXPLANATIONS = {
    Status.NO_ROOT: "there is no root: nobody ever reproduces, or a population with an Inflow "
    "grows without bound",
    Status.EXTINCT: "only equilibria with an extinct population or variable were found. It may "
    "not persist at these parameters. Give a better guess, a guess of 0 to ask for its absence, or "
    "extinct=True to accept it. A conserved total needs an initial population",
    Status.CAPACITY: "a life history does not come to an end, or has too much detail. Give the "
    "population mortality or an upper bound, declare breaks where its rates jump, or pass "
    "scheme=FiniteVolume(...)",
    Status.NON_FINITE: "a rate is NaN or infinite along the way, or individuals never leave. "
    "Check the parameters",
    Status.NO_CONVERGENCE: "the iteration did not converge, or the grid is far too coarse. There "
    "may be no isolated solution; otherwise check the parameters, and give a better guess or a "
    "finer scheme",
}


def explained(status: ArrayLike, subject: str) -> str:
    status = np.ravel(status)
    failed = np.flatnonzero(is_fatal(status))
    if not len(failed):
        return f"The {subject} was found."
    cause = next(text for bit, text in _EXPLANATIONS.items() if status[failed[0]] & bit)
    members = f" for {len(failed)} of {len(status)} members" * (len(status) > 1)
    return f"No {subject} was found{members}: {cause}."


def shown_error(accuracy: Accuracy, status: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The `error` that a result shows: NaN if it failed, or if no estimate was made."""
    return blanked(jnp.asarray(accuracy.error if accuracy.errors else np.nan, dtype), status)


def required(subject: str, value: T, status: ArrayLike) -> T:
    """`value`, which has no room for a status: a failure raises, or under `jit` stays NaN."""
    known = known_values(status)
    if known is not None and is_fatal(known):
        raise SolverError(explained(known, subject))
    return value


class Populations(PopulationQueries, Outcome):
    """Populations that may not have been found, in which case their numbers are NaN."""

    _subject = "result"

    @property
    def message(self) -> str:
        """The status in words."""
        return explained(self.status, self._subject)

    def _scalars(self) -> Values:
        """What the result holds besides populations and their conditions."""
        return {}

    def _conditions(self) -> tuple[Values, Values]:
        """The environment and the integrals."""
        return {}, {}

    def _means(self) -> dict[tuple[str, str], jax.Array]:
        axes = {pop: self.model.populations[pop].continuous for pop in self._totals}
        return {(pop, axis): self.mean(pop, axis) for pop in axes for axis in axes[pop]}

    def _lines(self) -> list[str]:
        if not np.any(self.ok):
            return [type(self).__name__, self.message]
        env, integrals = self._conditions()
        own = {f"total {pop}": shown(total) for pop, total in self._totals.items()}
        own |= {f"total {k[0]} by {k[1]}": by_class(*v) for k, v in self._class_totals().items()}
        own |= {f"mean {axis} of {pop}": shown(v) for (pop, axis), v in self._means().items()}
        classes = integral_classes(self.model)
        rows = by_name(
            total=own,
            env={name: shown(values) for name, values in env.items()},
            integral={name: by_class(v, classes.get(name, {})) for name, v in integrals.items()},
            result={name: shown(values) for name, values in self._scalars().items()},
        )
        trouble = [self.message] * (not np.all(self.ok))
        return [type(self).__name__, *(f"{k}: {text}" for k, text in rows.items()), *trouble]

    def _contents(self) -> Contents:
        members = member_dims(self.status.ndim)
        contents = Contents(members, message=self.message)
        contents.variables(members, **self._scalars(), ok=self.ok, status=self.status)
        contents.state(members, *self._conditions(), self._totals, integral_classes(self.model))
        return self._add_shapes(contents)

    def _add_shapes(self, contents: Contents, prefix: str = "") -> Contents:
        means = {f"{prefix}mean_{axis}_{pop}": mean for (pop, axis), mean in self._means().items()}
        self._add_densities(
            contents.named(contents.rows, "population", means), contents.rows, prefix
        )
        return contents
