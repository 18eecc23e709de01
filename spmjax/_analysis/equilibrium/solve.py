"""Equilibria of nonlinear models, stable or not."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.all_cells.relaxation import Relaxed
from spmjax._analysis.all_cells.steady_state import CellsProblem, Spectrum, steady_state
from spmjax._analysis.base import Abundance, Estimate
from spmjax._analysis.demography.problem import checked_period
from spmjax._analysis.equilibrium.equations import (
    Balance,
    EquilibriumProblem,
    Roles,
    balance,
    checked_equations,
    direction,
    evaluate,
)
from spmjax._analysis.equilibrium.search import Search, check_guess, search
from spmjax._analysis.equilibrium.stability import Linearisation, is_stable
from spmjax._analysis.failures import Populations, shown_error
from spmjax._analysis.periodic.period import acts_at_zero
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution
from spmjax._analysis.shooting.floquet import Floquet
from spmjax._analysis.shooting.period_map import PeriodicProblem, periodic_problem, setting_of
from spmjax._analysis.shooting.results import observed, resolved_orbit, with_derivatives
from spmjax._analysis.shooting.search import Found
from spmjax._checks import checked_count
from spmjax._errors import ModelError, SolverError
from spmjax._language.identity import identifying
from spmjax._language.model import Model, without_kernels
from spmjax._language.parameters import Params, as_arrays
from spmjax._language.rates import Rate
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import pytree, static
from spmjax._numerics.implicit import factored, implicit_root
from spmjax._numerics.trees import to_host
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme
from spmjax._solving.start import pulse_labels
from spmjax._tracing import compiled, is_traced, known_values

Linearised = Linearisation | Floquet | Spectrum


@pytree
class Equilibrium(Populations):
    """A state of a model that does not change, or that returns each period, as a pytree.

    Attributes:
        env: The environment variables by name.
        integrals: The weighted totals by name, except those with a kernel.
        residual: The largest relative change that a further step of Newton's method would make.
        status: The `Status` bits that were raised.
        error: The estimate of the relative error that the resolution leaves; NaN if none was made.
        scheme: The resolution that was used. Pass it as `scheme` to get the same under `jit`.
        period: If one was given. The state is then that just after any pulses of time 0.
    """

    env: dict[str, jax.Array]
    integrals: dict[str, jax.Array]
    residual: jax.Array
    status: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    _params: Params
    _unknowns: jax.Array | Found | list[Relaxed]
    _neutral: jax.Array
    _problem: EquilibriumProblem | PeriodicProblem | CellsProblem = static()
    model: Model = static()
    error: jax.Array | float = float("nan")
    scheme: Resolution | None = static(default=None)
    period: jax.Array | None = None
    _fired: dict[str, jax.Array] = dataclasses.field(default_factory=dict)
    _subject = "equilibrium"

    def eigenvalues(self, k: int = 6) -> np.ndarray:
        """The `k` eigenvalues with the greatest real parts, in that order. Both of a pair count.

        They are found on the host, outside `jit`. Only those on which two resolutions agree are
        given, so there may be fewer; a batch is padded with NaN. The 0 of a conserved total is
        left out. With seasons or pulses they are the Floquet exponents, ln(multiplier) / period.
        """
        k = checked_count("k", k, 1)
        blank = np.full(k, np.nan, complex)
        found = self._each(lambda linear: np.append(linear.leading(k), blank)[:k], blank)
        return found if found.ndim > 1 else found[~np.isnan(found)]

    def multipliers(self, k: int = 6) -> np.ndarray:
        """The `k` greatest factors by which a period multiplies a small disturbance.

        They are complex, and come from `eigenvalues`. The state is stable if all are below 1 in
        modulus, and one below -1 starts a cycle of twice the period.
        """
        if self.period is None:
            raise SolverError(
                "Multipliers need a period. Give equilibrium one, or use eigenvalues."
            )
        logs = self.eigenvalues(k) * np.asarray(self.period)[..., None]
        found, eps = np.exp(logs), np.finfo(self.period.dtype).eps
        return np.where(abs(np.sin(logs.imag)) < 100 * eps, found.real, found)

    @property
    def stable(self) -> np.ndarray:
        """Whether every small disturbance dies out."""
        return self._each(lambda linear: is_stable(linear.eigenvalues(1)), np.False_)

    def _each(
        self, question: Callable[[Linearised], ArrayLike], blank: np.ndarray | np.bool_
    ) -> np.ndarray:
        known = known_values(self)
        if known is None:
            raise SolverError("Eigenvalues need numbers: ask for them outside jit and vmap.")
        if not known.status.ndim:
            known.check()
        answers = np.full((*known.status.shape, *blank.shape), blank)
        known = to_host(known)
        for index in np.ndindex(known.status.shape):
            one = jax.tree.map(lambda leaf, index=index: leaf[index], known)
            if one.status == 0:
                answers[index] = question(one._linearised())
        return answers[()]

    def _linearised(self) -> Linearised:
        problem, unknowns = self._problem, self._unknowns
        if isinstance(unknowns, Found):
            assert isinstance(problem, PeriodicProblem)
            return Floquet.of(problem, setting_of(problem, self._params, self.period), unknowns)
        if isinstance(unknowns, list):
            assert isinstance(problem, CellsProblem)
            return Spectrum(problem, self._params, unknowns)
        assert isinstance(problem, EquilibriumProblem)
        totals, neutral = np.asarray(unknowns)[problem.kinds[2]], int(self._neutral)
        return Linearisation(problem, self._params, self._held(), totals, neutral)

    def _held(self) -> tuple[Values, Values]:
        """The conditions, with the values of the kernel integrals too."""
        assert isinstance(self._problem, EquilibriumProblem)
        assert not isinstance(self._unknowns, Found | list)
        return self.env, self._problem.unpacked(self._unknowns)[0][1] | self.integrals

    def _scalars(self) -> Values:
        return {"residual": self.residual} | (
            {} if self.period is None else {"period": self.period}
        )

    def _conditions(self) -> tuple[Values, Values]:
        return self.env, self.integrals

    def _lines(self) -> list[str]:
        heading, *rest = super()._lines()
        # The eigenvalues of many cells would take too long for a printout.
        is_large = isinstance(self._unknowns, list) and self._unknowns[0].u.size > 300
        if not self.status.ndim and self.ok and self._problem is not None and not is_large:
            heading += ": stable" if self.stable else ": unstable"
        return [heading, *rest]


@identifying
def equilibrium(
    model: Model,
    params: Params,
    guess: Params | None = None,
    *,
    period: Rate | None = None,
    extinct: bool = False,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> Equilibrium:
    """An equilibrium, stable or not, in which every population and variable is present.

    By default extinction is no answer. If nothing else is found, `ok` is False, the numbers
    are NaN, and outside `jit` there is a warning. A total that the model conserves keeps its
    initial value. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Its parameters.
        guess: Where to start, for any of the environment variables, integrals and population
            totals; by default the initial state. It picks among several equilibria, and a guess
            of 0 for a population or a predator asks for the equilibrium without it.
        period: For a model with seasons or pulses, the time after which they repeat: a number, or
            `f(c)` of the parameters. The result is then the state that returns at the times 0,
            `period` and so on, just after any pulses. A variable that only adds something up, such
            as a yield, has the value that it reaches in one period.
        extinct: Whether to fall back on a state without some populations or variables, if no
            other is found and none of them can invade it. A yield curve then falls to 0.
        scheme: A `FiniteVolume` grid. By default life histories are integrated if everyone
            enters at a point, and the results on two grids are extrapolated otherwise.
        rtol: The relative error to reach. There is a warning if the estimate stays above it.

    Example:
        >>> import spmjax as spm
        >>> model, params = spm.models.unit_daphnia()
        >>> round(float(spm.equilibrium(model, params).env["food"]), 3)
        1.155
    """
    params, guess = as_arrays(params), as_arrays(guess)
    length = None if period is None else checked_period(period, params)
    problem = periodic_problem(model, params, length, Resolution.of(scheme))
    if problem is None or length is None:
        found = any_equilibrium(model, params, guess, Resolution.of(scheme), rtol, extinct)
        return dataclasses.replace(found, period=length)._announced()
    known = jax.lax.stop_gradient((params, length, guess))
    problem, best = resolved_orbit(problem._replace(extinct=extinct), *known, rtol, "equilibrium")
    return _periodic(problem, params, length, best, is_traced((params, length)))._announced()


@functools.partial(compiled, static=(0, 4), brief=True)
def _periodic(
    problem: PeriodicProblem, params: Params, length: jax.Array, best: Estimate[Found], moves: bool
) -> Equilibrium:
    """With derivatives, if it `moves`."""
    found, status, accuracy = best
    shown = with_derivatives(problem, params, length, found) if moves else found
    env, integrals, distributions = observed(problem, params, shown)
    size, system = found.orbits[-1].size, System(problem.model, params)
    abundance = Abundance(distributions, {}).times(blanked(jnp.ones_like(size), status))
    acted = (acts_at_zero(system, flow) for flow in system.pulses)
    return Equilibrium(
        *blanked((env, integrals, size), status),
        status,
        abundance.totals,
        abundance.distributions,
        params,
        found,
        jnp.zeros_like(size),
        problem,
        problem.model,
        shown_error(accuracy, status, size.dtype),
        problem.resolution,
        length,
        dict(zip(pulse_labels(problem.model), acted, strict=True)),
    )


def any_equilibrium(
    model: Model, params: Params, guess: Values, resolution: Resolution, rtol: float, extinct: bool
) -> Equilibrium:
    """From the equations in few unknowns, or where those cannot serve from those of all cells."""
    equations = checked_equations(model, resolution, params)
    check_guess(equations, guess)
    problem = CellsProblem(model, resolution.grid, extinct)
    integrals = guess.keys() - model.environment.keys() - model.populations.keys()
    if equations.has_many_kernels or resolution.doublings is not None:
        for name in integrals:
            raise ModelError(f"guess: for this model name populations or variables, not {name!r}.")
        return _from_cells(problem, params, guess, resolution, rtol)
    found = find_equilibrium(model, params, guess, resolution, rtol, extinct)
    # Classes that flows could join have one total, which is too few if some are not linked.
    has_classes = any(each.classes for each in model.populations.values())
    if has_classes and not integrals and known_values(found.status):
        with contextlib.suppress(ModelError):  # No grid suits the model.
            other = _from_cells(problem, params, guess, resolution, rtol)
            return found if known_values(other.status) else other
    return found


def _from_cells(
    problem: CellsProblem, params: Params, guess: Values, resolution: Resolution, rtol: float
) -> Equilibrium:
    best, grids, resolution = steady_state(problem, params, guess, resolution, rtol, "equilibrium")
    (env, abundance), status, size = best.value, best.status, grids[-1].size
    abundance = abundance.times(blanked(jnp.ones_like(size), status))
    return Equilibrium(
        *blanked((env, abundance.integrals, size), status),
        status,
        abundance.totals,
        abundance.distributions,
        params,
        grids[:2],
        jnp.zeros_like(size),
        problem,
        problem.model,
        shown_error(best.accuracy, status, size.dtype),
        resolution,
    )


def find_equilibrium(
    model: Model,
    params: Params,
    guess: Params | None,
    scheme: Scheme | Resolution | None,
    rtol: float = TOLERANCE,
    extinct: bool = False,
) -> Equilibrium:
    """`equilibrium`, without a warning if none is found."""
    params, guess = as_arrays(params), as_arrays(guess)
    problem = checked_equations(model, Resolution.of(scheme), params)._replace(extinct=extinct)
    known = jax.lax.stop_gradient((params, guess))
    problem, found, roles = resolved_search(problem, *known, rtol, "equilibrium")
    if is_traced((params, found)):
        return _differentiable(problem, params, found, roles)
    state = evaluate(problem, params, direction(params), found.unknowns, roles)[0]
    return _result(problem, params, found, roles, state)


def resolved_search(
    problem: EquilibriumProblem, params: Params, guess: Values, rtol: float, subject: str | None
) -> tuple[EquilibriumProblem, Search, Roles]:
    """The search at a resolution that suffices. No argument may carry derivatives."""
    check_guess(problem, guess)
    if problem.has_many_kernels and len(problem.owners) > 600:
        raise ModelError(
            f"The kernels between this model's classes make {len(problem.owners)} unknowns, which "
            "is too many for this analysis. Call equilibrium at each value, or use solve."
        )

    def attempt(resolution: Resolution) -> Estimate[tuple[Search, Roles]]:
        found, roles = search(problem._replace(resolution=resolution), params, guess)
        return Estimate((found, roles), found.status, found.accuracy)

    best, resolution = converged(attempt, problem.model, problem.resolution, rtol, subject)
    found, roles = best.value
    return problem._replace(resolution=resolution), found, roles


@functools.partial(compiled, static=(0,))
def _differentiable(
    problem: EquilibriumProblem, params: Params, found: Search, roles: Roles
) -> Equilibrium:
    absent = roles.absent(found.unknowns)
    residual = lambda y: jnp.where(absent, y, balance(problem, params, y, roles).excess)
    unknowns = found.unknowns
    if len(unknowns):
        unknowns = implicit_root(residual, unknowns, factored(found.jacobian))
    return _result(problem, params, found, roles, balance(problem, params, unknowns, roles))


@functools.partial(compiled, static=(0,), brief=True)
def _result(
    problem: EquilibriumProblem, params: Params, found: Search, roles: Roles, state: Balance
) -> Equilibrium:
    status = found.status | flag(Status.EXTINCT, jnp.any(roles.conserved & (found.unknowns <= 0)))
    integrals = without_kernels(problem.model, state.integrals)
    abundance = state.abundance.times(blanked(jnp.ones_like(found.size), status))
    return Equilibrium(
        *blanked((state.env, integrals, found.size), status),
        status,
        abundance.totals,
        abundance.distributions,
        params,
        found.unknowns,
        state.conserved,
        problem,
        problem.model,
        shown_error(found.accuracy, status, found.size.dtype),
        problem.resolution,
    )
