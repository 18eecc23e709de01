"""What `fit` and `fit_many` return."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from spmjax._errors import SolverError, unknown_name
from spmjax._fingerprint import digest
from spmjax._inference.goodness_of_fit import CumulativeTest
from spmjax._inference.laplace import Component
from spmjax._inference.objective import Objective
from spmjax._inference.optimise.estimation import FitEstimate
from spmjax._inference.parameters.transforms import SplineTransform
from spmjax._inference.result.forecast import forecast
from spmjax._inference.result.panels import Panel, fitted_values, panels
from spmjax._inference.result.summary import Summary, wrapped
from spmjax._inference.uncertainty.bands import Band, Limits, derived_interval, wald_band
from spmjax._inference.uncertainty.bootstrap import Bootstrap, bootstrap
from spmjax._inference.uncertainty.derived import Derived, with_derived
from spmjax._inference.uncertainty.nuts import sample
from spmjax._inference.uncertainty.profile import Profile, profile, profile_limits, variance_profile
from spmjax._inference.uncertainty.wald import Wald, normal_quantile
from spmjax._language.fluctuation import Fluctuating, fluctuating
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._numerics.arrays import Array
from spmjax._results.archive import Fields
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.solution import Solution
from spmjax._results.text import element_names, table

if TYPE_CHECKING:
    from arviz import InferenceData

T = TypeVar("T")
# An array for each set of data, in a list or in a dict by experiment where the data were.
Arranged = np.ndarray | list[np.ndarray] | dict[str, np.ndarray | list[np.ndarray]]


class Fit(Report):
    """Estimates with their uncertainty. Print it for a summary.

    Attributes:
        model: The model. After `initial="first sample"`, a copy that starts from that sample.
        params: All parameters, with estimates in the place of marks, ready for `solve`.
        converged: Whether an optimum was reached. If not, every interval is NaN.
        steps: How many steps the best search took.
        scheme: The scheme that was used.
        dt: The largest time step; None if only the stable distribution was needed.
        notes: Further cautions for the summary to print, such as those of a recipe.
    """

    def __init__(self, estimate: FitEstimate, arguments: Fields) -> None:
        self._estimate, self._arguments, self._summary = estimate, arguments, Summary(estimate)
        self._best, self._wald = estimate.search.evaluation, self._summary.wald
        self._problem = problem = self._best.problem
        self.model = problem.first.model.as_written()
        self.scheme = problem.first.scheme
        self.converged = estimate.search.failure is None
        self.steps = estimate.search.steps
        self.dt = self._best.dt if np.isfinite(self._best.dt) else None
        self.notes: list[str] = []
        u, variances = self._best.u, {name: _plain(v) for name, v in problem.variances.items()}
        values = {name: _plain(value) for name, value in problem.unknowns.values(u).items()}
        functions = arguments.get("derived", {})
        self.params = with_derived(functions, problem.with_values(values | variances))
        self._derived = Derived(functions, self._wald) if self._wald and functions else None
        # Variance components have no curvature to go by, so their intervals are from profiles.
        self._components = {c.label: c.name for c in (self._wald.components if self._wald else ())}
        self._profiles: dict[str, Profile] = {}
        # The estimated numbers and arrays, without functions and the weights of networks.
        self._values = {n: _plain(t.value(u[k])) for n, t, k in problem.unknowns.plain_blocks()}
        self._values |= {name: variances[name] for name in problem.variance_marks}
        self._values |= {name: _plain(self.params[name]) for name in functions}

    def interval(self, name: str | Callable[[Params], ArrayLike], level: float = 0.95) -> Limits:
        """The lower and upper confidence limits, from the curvature of the likelihood.

        They allow for `clusters` in the data, and for residuals that persist in time. They span
        the mark's whole range if the data cannot determine the parameter.

        Args:
            name: An estimated parameter; a nested one with dots, as in "growth.rate". Or any
                smooth function of `params`, which may solve the model.
            level: The confidence level.
        """
        normal_quantile(level)
        if self._wald is None:
            value = np.asarray(name(self.params) if callable(name) else self._value(name), float)
            limits: Limits = np.nan * value, np.nan * value
        elif callable(name):
            given, more = name, self._arguments.get("derived", {})
            function = lambda params: given(with_derived(more, params))
            limits = derived_interval(self._wald, function, level)
            limits = self._with_variances(limits, function, level)
        elif (name := self._known(name)) in self._components.values():
            limits = profile_limits(self.profile, name, np.shape(self._values[name]), level)
        elif self._derived and name in self._derived.contrasts:
            more, label = self._arguments["derived"], name
            limits = self._derived.interval(name, level)
            limits = self._with_variances(limits, lambda p: with_derived(more, p)[label], level)
        else:
            limits = self._wald.interval(name, level)
        return _plain(limits[0]), _plain(limits[1])

    def band(
        self, rate: Rate | str, x: ArrayLike, level: float = 0.95, *, experiment: str | None = None
    ) -> Band:
        """A fitted rate with pointwise confidence limits, from the curvature.

        Args:
            rate: The name of a `Smooth` or a `Fluctuating`, or any `f(x, c)` that reads only
                `c.p`, such as `model.flows[0].rate`.
            x: Where to evaluate it.
            level: The confidence level.
            experiment: The one whose particular parameters `c.p` should hold.
        """
        return wald_band(self._usable(), rate, x, level, experiment)

    def profile(self, name: str, *, progress: bool | None = None) -> Profile:
        """The profile likelihood of a parameter, or of an element such as "rates[2]".

        Its interval stays right where the likelihood is skewed, bounded or flat on one side.
        """
        wald, name = self._usable(), listed_as(name, self._components)
        if wald.laplace is None or name not in {*self._components, *self._problem.variance_marks}:
            return profile(wald, name, progress)
        if name not in self._profiles:
            self._profiles[name] = variance_profile(wald.laplace, name)
        return self._profiles[name]

    def bootstrap(
        self, replicates: int = 200, *, seed: int = 0, progress: bool | None = None
    ) -> Bootstrap:
        """Fits to data drawn from the fit, or with its clusters reweighted, run as one batch."""
        if self.undetermined:
            raise ValueError(f"A bootstrap cannot vary what is left free. {self._alarms()[0]}")
        return bootstrap(self._usable(), self._derived, replicates, seed, progress)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
        progress: bool | None = None,
    ) -> InferenceData:
        """The posterior by NUTS, as ArviZ `InferenceData`. It needs the "bayes" extra.

        A parameter with no prior has one that is flat in its value. It warns if the chains
        diverge or disagree.

        Args:
            draws: Kept from each chain.
            chains: They start scattered around the estimate, and run as one batch.
            warmup: Steps that tune each chain.
            seed: For the random numbers.
            progress: As for `fit`.
        """
        if self.undetermined:
            raise ValueError(f"The posterior cannot be normalised. {self._alarms()[0]}")
        return sample(self._usable(), draws, chains, warmup, seed, progress)

    def predict(
        self,
        ts: jax.typing.ArrayLike | Sequence[float],
        params: Params | Callable[[Params], Params] | None = None,
        draws: int = 500,
        key: jax.Array | None = None,
        *,
        experiment: str | None = None,
        **options: Any,
    ) -> Solution:
        """A forecast, as an ensemble over the uncertain estimates and any future fluctuation.

        Each member repeats the fitted run up to `ts[0]`, and goes on from there. It shows the
        population itself, without the noise of observing it. `plot.forecast` draws it.

        Args:
            ts: Increasing times, counted as in the data. After a fit that had no run in time, the
                model's initial state holds at its `t0`, or else at the first.
            params: Values that replace the fitted ones from `ts[0]` on, for a scenario. A number
                may stand for a `Forcing` or a `Fluctuating`. A function gives them from each
                member's own parameters, as in `lambda p: {"F": p["F"] / 2}`.
            draws: The number of members.
            key: A JAX random key. By default it is always the same, so that scenarios differ only
                in what they change.
            experiment: The one to continue, if there are several.
            **options: As for `ensemble`, such as `save`, `rtol`, or `vary` with a row a draw.
        """
        if self.undetermined:
            raise ValueError(f"A forecast cannot vary what is left free. {self._alarms()[0]}")
        wald, scenario, t0 = self._usable(), params or {}, self._arguments["t0"]
        return forecast(wald, self.params, t0, ts, scenario, draws, key, experiment, options)

    @property
    def undetermined(self) -> list[dict[str, float]]:
        """What the data leave free: for each way to move, the relative change in each parameter.

        `[{"g": 1.0, "b": 1.0}]` means that `g` and `b` can be scaled together. The list is empty
        if every parameter is identifiable.
        """
        return [] if self._wald is None else self._wald.free_directions()

    @property
    def grid_shift(self) -> dict[str, float]:
        """How far twice the resolution would move each estimate, in standard errors."""
        blocks = self._problem.unknowns.blocks()
        return {name: float(self._estimate.shifts[where].max()) for name, _, where in blocks}

    @property
    def log_likelihood(self) -> float:
        """At the estimate, with all constants and without priors or penalties.

        Random effects are integrated out by Laplace's approximation.
        """
        best, cost = self._best, self._best.cost
        if self._wald is not None:
            cost += float(self._problem.penalties.random_cost(best.u)) + best.log_determinant
        return -cost - sum(o.likelihood.constant(o.values) for _, o in self._problem.observations())

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective number of parameters; NaN if not converged."""
        if self._wald is None:
            return np.nan
        return 2 * self._wald.effective_parameters - 2 * self.log_likelihood

    @property
    def dispersion(self) -> float:
        """The variance of the residuals over what the likelihood allows: near 1 for a good fit."""
        return self._summary.pearson.dispersion

    @property
    def goodness_of_fit(self) -> CumulativeTest:
        """The `gap` between observed and fitted cumulative distributions, and its `p_value`.

        An estimated noise cannot hide a misfit from this test, as it can from `dispersion`. Both
        numbers are NaN if there are no histograms.
        """
        return self._summary.cumulative

    @property
    def expected(self) -> Arranged:
        """The fitted values, in the shape of the counts or values. Lists and dicts as in `data`.

        For records of individuals they are the last sizes of the rows that were used.
        """
        return self._arranged([mean for mean, _ in self._fitted])

    @property
    def residuals(self) -> Arranged:
        """Observed less expected, in standard deviations; arranged as `expected` is."""
        return self._arranged([residuals for _, residuals in self._fitted])

    @property
    def objective(self) -> Objective:
        """The function that was minimised, starting at the estimate."""
        return Objective(self._problem, self._best.dt, self._best.u)

    def summary(self) -> str:
        """Whether it converged, the estimates with 95% intervals, and anything to beware of."""
        text = self._summary.text(*self._table(), self.log_likelihood, self.aic)
        return "\n".join([text, *wrapped(self.notes)])

    def __repr__(self) -> str:
        return self.summary()

    def _with_variances(
        self, limits: Limits, function: Callable[[Params], ArrayLike], level: float
    ) -> Limits:
        """Limits that also allow for each variance component that the function reads.

        The distances to the function's values at a component's own limits add as standard errors
        do.
        """
        if not self._components:
            return limits
        values = self._problem.unknowns.values(self._best.u) | self._problem.variances
        value = np.asarray(function(self._problem.with_values(values)), float)
        below, above = (value - limits[0]) ** 2, (limits[1] - value) ** 2
        for each in self._usable().components:

            def change(end: float, each: Component = each) -> np.ndarray:
                moved = np.array(values[each.name], float)
                moved.flat[each.index] = np.clip(end, *each.reach)
                params = self._problem.with_values(values | {each.name: moved[()]})
                return np.asarray(function(params), float) - value

            ends = [change(end) for end in self.profile(each.label).interval(min(level, 0.999))]
            below, above = (
                below + np.minimum(np.min(ends, 0), 0) ** 2,
                above + np.maximum(np.max(ends, 0), 0) ** 2,
            )
        return value - np.sqrt(below), value + np.sqrt(above)

    def _usable(self) -> Wald:
        if not self.converged:
            raise SolverError(self._alarms()[0])
        if self._wald is None:
            raise SolverError(
                f"With {len(self._best.u)} unknowns the fit took gradients only, and has no "
                "curvature to give intervals. Fit from several seeds or parts of the data to see "
                "how far the result varies, or use Smooth."
            )
        return self._wald

    def _alarms(self) -> list[str]:
        """The messages that `fit` warns with."""
        return self._summary.alarms

    def _known(self, name: str) -> str:
        """The name under which an estimated number is listed."""
        if (name := listed_as(name, self._values)) in self._values:
            return name
        if name in self._problem.unknowns.names:
            raise ValueError(f"{name!r} is a function. Ask for band({name!r}, x).")
        raise ValueError(unknown_name("estimated parameter", name, self._values))

    def _value(self, name: str) -> float | Array:
        return self._values[self._known(name)]

    @functools.cached_property
    def _fitted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return fitted_values(self._best)

    def _arranged(self, answers: list[np.ndarray]) -> Arranged:
        groups: dict[str, list[np.ndarray]] = {name: [] for name in self._problem.experiments}
        for term, answer in zip(self._best.terms, answers, strict=True):
            groups[term.experiment].append(term.observation.as_given(answer))
        found = {name: group[0] if len(group) == 1 else group for name, group in groups.items()}
        return found.get("", found)

    def _panels(self) -> list[Panel]:
        """What pictures show of each set of data."""
        return panels(self._best, self._fitted)

    @property
    def _paths(self) -> list[str]:
        return self._problem.paths

    def _table(self) -> tuple[list[str], np.ndarray]:
        """The label of each estimated number, and a row with its estimate and 95% limits."""
        labels, rows = [], [np.empty((0, 3))]
        for name, value in self._values.items():
            if name in self._paths:  # They are a function of time, as a spline is.
                continue
            labels += element_names(name, np.shape(value))
            rows.append(np.reshape([value, *self.interval(name)], (3, -1)).T)
        return labels, np.concatenate(rows)

    def _covariance(self) -> tuple[list[str], np.ndarray]:
        """The labels of the estimated numbers but sds, and their covariance in their own units."""
        unknowns = self._problem.unknowns
        rows = unknowns.columns(name for name, _, _ in unknowns.plain_blocks())
        labels = np.array(unknowns.labels)[rows].tolist()
        if self._wald is None:
            return labels, np.full((len(labels),) * 2, np.nan)
        root = (unknowns.slope(self._best.u)[:, None] * self._wald.root)[rows]
        for name, contrasts in self._derived.contrasts.items() if self._derived else ():
            labels += element_names(name, np.shape(self._values[name]))
            root = np.vstack([root, contrasts])
        root = root @ self._wald.widening
        return labels, root @ root.T

    def _data_digest(self) -> str:
        """Equal for fits whose likelihoods are of the same observations, so that AICs compare."""
        observed = [
            digest((np.ravel(each.values), each.likelihood.relative, each.likelihood.counts))
            for _, each in self._problem.observations()
        ]
        return digest(sorted(observed))

    def _optimum(self) -> Fields:
        """Plain values from which `restored` rebuilds this fit without a search."""
        return {
            "coordinates": self._best.u,
            "dt": float(self._best.dt),
            "step_rtol": getattr(self._best.dt, "rtol", None),
            "shortest_step": self._problem.shortest_step,
            "refinements": self._problem.refinements,
            "steps": self.steps,
            "failure": self._estimate.search.failure,
            "smoothing": dict(self._problem.smoothing),
            "random_sds": {name: effect.sd for name, effect in self._problem.random.items()},
            "random_correlations": {n: e.correlation for n, e in self._problem.random.items()},
            "notes": list(self.notes),
            "optima": np.array(self._estimate.optima, float),
            "grid_shifts": self._estimate.shifts,
        }

    def _contents(self) -> Contents:
        contents = Contents(
            ("parameter",),
            converged=self.converged,
            log_likelihood=self.log_likelihood,
            aic=self.aic,
            summary=self.summary(),
        )
        _add_estimates(contents, *self._table())
        for name, transform, where in self._problem.unknowns.blocks():
            if isinstance(transform, SplineTransform):
                x = np.linspace(transform.span[0], transform.span[1], 101)
                dim = contents.claim(f"{name}_x", "index")
                contents.coordinates((dim,), **{dim: x})
                contents.named((dim,), "function", {name: transform.value(self._best.u[where])(x)})
        for name, each in fluctuating(self.params).items():
            if isinstance(each, Fluctuating) and each.values is not None:
                dim = contents.claim(f"{name}_end", "index")
                ends = (each.first + 1 + np.arange(len(each.values))) * each.every
                labels = element_names(name, each.values.shape[1:])
                columns = zip(labels, each.values.reshape(len(ends), -1).T, strict=True)
                contents.coordinates((dim,), **{dim: ends}).named((dim,), "function", dict(columns))
        return contents


class Fits(Sequence[Fit], Report):
    """A `Fit` for each data set, with their main answers stacked along a leading axis."""

    def __init__(self, fits: list[Fit]) -> None:
        self._fits = fits

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        return self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit did."""
        return np.array([each.converged for each in self])

    def estimates(self, name: str) -> np.ndarray:
        """Every fit's estimate of a parameter; NaN where it did not converge."""
        return np.array([f._value(name) * (1 if f.converged else np.nan) for f in self])

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Every fit's lower and upper limit, as from `Fit.interval`."""
        low, high = zip(*(each.interval(name, level) for each in self), strict=True)
        return np.array(low), np.array(high)

    def __repr__(self) -> str:
        lines = [f"Fits: {self.converged.sum()} of {len(self)} converged"]
        if self.converged.any():
            labels, rows = self._table()
            spread = np.quantile(rows[self.converged, :, 0], [0.5, 0, 1], axis=0)
            titles = "parameter", "median", "least", "greatest"
            lines += table(titles, zip(labels, *spread, strict=True))
        return "\n".join(lines)

    def _table(self) -> tuple[list[str], np.ndarray]:
        """The labels of all fits' parameters, with NaN in a fit that lacks one."""
        tables = [dict(zip(*each._table(), strict=True)) for each in self]
        labels = list(dict.fromkeys(label for each in tables for label in each))
        rows = [[each.get(label, [np.nan] * 3) for label in labels] for each in tables]
        return labels, np.reshape(rows, (len(self), len(labels), 3))

    def _contents(self) -> Contents:
        contents = _add_estimates(Contents(("dataset", "parameter")), *self._table())
        return contents.variables(("dataset",), converged=self.converged)


def _add_estimates(contents: Contents, labels: list[str], rows: np.ndarray) -> Contents:
    estimate, lower, upper = np.moveaxis(rows, -1, 0)
    contents.coordinates(("parameter",), parameter=np.array(labels, str))
    return contents.variables(contents.rows, estimate=estimate, lower=lower, upper=upper)


def listed_as(name: str, names: Container[str]) -> str:
    """A random effect's mean and sd may be called "mu.mean", and "mu.sd" or "mu_sd"."""
    stem, part = name[:-3], name[-3:]
    others = [name.removesuffix(".mean"), *[f"{stem}_sd", f"{stem}.sd"] * (part in ("_sd", ".sd"))]
    return next((each for each in (name, *others) if each in names), name)


def _plain(value: T) -> T | float:
    return float(value) if isinstance(value, np.ndarray | np.floating) and not value.ndim else value
