"""A model's equilibria as a curve in its unknowns and some of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.continuation.pseudo_arclength import PseudoArclength
from spmjax._analysis.equilibrium.equations import EquilibriumProblem, Roles, direction, evaluate
from spmjax._analysis.equilibrium.search import search
from spmjax._analysis.equilibrium.stability import Linearisation
from spmjax._analysis.failures import explained
from spmjax._analysis.shooting.floquet import Floquet
from spmjax._errors import ModelError, SolverError
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model, without_kernels
from spmjax._language.parameters import Params, flatten, float_dtype, updated
from spmjax._language.system import Values

Span = tuple[float, float]
# The environment, the integrals and the totals.
State = tuple[Values, Values, Values]


class Evaluated(NamedTuple):
    """The equations at one point. What is seldom needed is computed when it is called for.

    Attributes:
        excess: For each unknown, what must vanish. For an absent one its sign is that of invasion.
        slopes: Those of the excess: in each unknown, and then in the parameters that vary.
        defined: Whether the model has a meaning here.
        linearisation: That of those who are present.
    """

    excess: np.ndarray
    slopes: np.ndarray
    defined: bool
    state: Callable[[], State]
    accuracy: Callable[[], Accuracy]
    linearisation: Callable[[], Linearisation | Floquet]


class Equations(Protocol):
    """What holds at an equilibrium.

    Attributes:
        labels: A name for each unknown.
        origin: The unknowns of the equilibrium to start from.
        noise: The relative error below which the excess is not smooth.
    """

    model: Model
    labels: list[str]
    roles: Roles
    origin: np.ndarray
    noise: float

    def at(self, params: Params, unknowns: np.ndarray, names: Iterable[str]) -> Evaluated:
        """With slopes in the parameters that are named."""

    def sizes(self, unknowns: np.ndarray) -> np.ndarray:
        """Those to which steps are relative."""


class Balances:
    """The `Equations` of a model without seasons or pulses."""

    def __init__(self, problem: EquilibriumProblem, params: Params, guess: Values) -> None:
        found, roles = jax.device_get(search(problem, params, guess))
        if not found.found:
            raise SolverError(explained(found.status, "equilibrium to start from"))
        amounts = (roles.nonnegative | problem.kinds[1]) & ~problem.nodes & (found.unknowns > 0)
        smaller = np.where(amounts, np.minimum(roles.typical, found.unknowns), roles.typical)
        self._problem, self.model, self.labels = problem, problem.model, problem.labels
        self.roles, self.origin, self.noise = roles._replace(typical=smaller), found.unknowns, 0.0

    def at(self, params: Params, unknowns: np.ndarray, names: Iterable[str]) -> Evaluated:
        problem = self._problem
        along = lambda name: evaluate(
            problem, params, direction(params, name), unknowns, self.roles
        )
        (found, slopes), *others = jax.device_get([*map(along, names)])
        integrals = without_kernels(self.model, found.integrals)
        around = (found.env, found.integrals), unknowns[problem.kinds[2]], int(found.conserved)
        return Evaluated(
            found.excess,
            np.hstack([slopes, *(each[:, -1:] for _, each in others)]),
            found.status == 0,
            lambda: (found.env, integrals, jax.tree.map(np.sum, found.abundance.numbers)),
            lambda: found.accuracy,
            lambda: Linearisation(problem, params, *around, invaders=False),
        )

    def sizes(self, unknowns: np.ndarray) -> np.ndarray:
        """The values of a kernel integral share one size, and together count as one variable."""
        shared = np.sqrt(np.maximum(self._problem.siblings.sum(1), 1))
        return shared * self._problem.pooled(abs(unknowns))


def checked_span(model: Model, params: Params, name: str, span: Span) -> Span:
    dependencies(model, params).require_read([name], "Cannot follow")
    if np.ndim(flatten(params)[name]):
        raise ModelError(f"Parameter {name!r} is an array. Scale it by a number, and follow that.")
    ends = np.ravel(np.asarray(span, float))
    if len(ends) != 2 or not np.all(np.isfinite(ends)) or ends[0] == ends[1]:
        raise ModelError(f"span must be two different finite numbers, (low, high), not {span!r}.")
    return float(ends.min()), float(ends.max())


class Equilibria(PseudoArclength):
    """The curve through an equilibrium. It ends with a span, or where something dies out.

    A point `z` holds the unknowns that are `present`, and then the parameters in `spans`.

    Attributes:
        origin: The point of the given `unknowns` and `params`.
        spans: Widened if need be to include that.
    """

    def __init__(
        self,
        equations: Equations,
        params: Params,
        unknowns: np.ndarray,
        present: np.ndarray,
        spans: dict[str, Span],
    ) -> None:
        self.equations, self.params, self.present = equations, params, present
        self.roles = roles = equations.roles
        self._last: dict[bytes, Evaluated] = {}
        values = {name: float(flatten(params)[name]) for name in spans}
        self.spans = {k: (min(*spans[k], v), max(*spans[k], v)) for k, v in values.items()}
        self.origin = np.append(unknowns[present], list(values.values()))
        vanishing, typical = roles.vanishing[present], roles.typical[present]
        (low, high), below = np.array(list(self.spans.values())).T, unknowns[present] < 0
        self.lower = np.append(np.where(vanishing & ~below, 0, -np.inf), low)
        self.upper = np.append(np.where(vanishing & below, 0, np.inf), high)
        # Two bifurcations within one step can cancel in a test function, so a span takes 40.
        step, eps = (high - low) / 40, float(np.finfo(typical.dtype).eps)
        self.coarsest = np.append(np.full(len(typical), np.inf), step)
        # A span that keeps one sign may cover decades, and is followed in relative steps.
        floors = np.where(vanishing, 1e-30, eps**0.35) * typical
        self.finest = np.append(floors, np.where(low * high > 0, 0, step))
        self.tolerance = max(10 * eps**0.5, 100 * equations.noise)

    @property
    def absent(self) -> tuple[str, ...]:
        """The names of those who are not `present`."""
        return tuple(np.array(self.equations.labels, object)[~self.present])

    def switched(self, z: np.ndarray, unknown: int, present: bool) -> Equilibria:
        """The curve through `z`, where `unknown` is 0, along which it is `present` or not."""
        mask = np.where(np.arange(len(self.present)) == unknown, present, self.present)
        point = self.params_at(z), self.unknowns(z)
        return Equilibria(self.equations, *point, mask, self.spans)

    def unknowns(self, z: np.ndarray) -> np.ndarray:
        unknowns = np.zeros(len(self.present), float_dtype(self.params))
        unknowns[self.present] = z[: -len(self.spans)]
        return unknowns

    def params_at(self, z: np.ndarray) -> Params:
        values = z[-len(self.spans) :].astype(float_dtype(self.params))
        return updated(self.params, dict(zip(self.spans, map(np.asarray, values), strict=True)))

    def at(self, z: np.ndarray) -> Evaluated:
        """With slopes in `z`."""
        if z.tobytes() not in self._last:
            found = self.equations.at(self.params_at(z), self.unknowns(z), self.spans)
            slopes = found.slopes[:, np.append(self.present, [True] * len(self.spans))]
            if len(self._last) > 8:
                del self._last[next(iter(self._last))]
            self._last[z.tobytes()] = found._replace(slopes=slopes.astype(float))
        return self._last[z.tobytes()]

    def state(self, z: np.ndarray) -> State:
        return self.at(z).state()

    def system(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess, slopes, defined, *_ = self.at(z)
        return np.where(defined, excess[self.present], np.nan), slopes[self.present]

    def linearisation(self, z: np.ndarray) -> Linearisation | Floquet:
        return self.at(z).linearisation()

    def sizes(self, z: np.ndarray) -> np.ndarray:
        sizes = self.equations.sizes(self.unknowns(z))[self.present]
        return np.append(sizes, abs(z[-len(self.spans) :]))
