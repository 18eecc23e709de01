"""What `fit` and `fit_many` return."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spmjax._errors import SolverError
from spmjax._inference.objective import Objective
from spmjax._inference.optimise.estimation import Estimate
from spmjax._inference.parameters.transforms import SplineCoding
from spmjax._inference.result import summary
from spmjax._inference.result.goodness_of_fit import adequacy
from spmjax._inference.uncertainty.bands import Band, curvature_band, derived_interval
from spmjax._inference.uncertainty.bootstrap import Bootstrap, bootstrap
from spmjax._inference.uncertainty.nuts import sample
from spmjax._inference.uncertainty.profile import Profile, profile
from spmjax._inference.uncertainty.wald import Curvature
from spmjax._language.flows import Rate
from spmjax._language.parameters import Params, flatten, updated
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import table


class Fit(Report):
    """Estimates with their uncertainty. Print it for a summary.

    Attributes:
        model: The model. After `initial="first sample"`, a copy that starts from that sample.
        params: All parameters, with estimates in the place of marks, ready for `solve`.
        converged: Whether an optimum was reached. If not, every interval is NaN.
        steps: How many steps the best search took.
        scheme: The scheme that was used.
        dt: The largest time step; None if only the stable distribution was needed.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._problem = estimate, estimate.problem
        self._point, self.steps, trouble = estimate.descent
        self.model, self.converged = self._problem.first.model, trouble is None
        self.scheme = self._problem.first.scheme
        self.dt = self._point.dt if np.isfinite(self._point.dt) else None
        values = self._problem.unknowns.values(self._point.u)
        self.params = updated(self._problem.given, {n: _plain(v) for n, v in values.items()})

    def interval(self, name: str | Callable[[Params], Any], level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper confidence limits, from the curvature of the likelihood.

        They span the mark's whole range if the data cannot determine the parameter.

        Args:
            name: An estimated parameter; a nested one with dots, as in "growth.rate". Or any
                smooth function of `params`, which may solve the model.
            level: The confidence level.
        """
        if callable(name):
            low, high = derived_interval(self, name, level)
            return _plain(low), _plain(high)
        coding, _ = self._problem.unknowns.numbers(name)
        if not self.converged:
            return _plain(np.full(coding.shape, np.nan)), _plain(np.full(coding.shape, np.nan))
        low, high = self._curvature.interval(name, level)
        return _plain(low), _plain(high)

    def band(
        self, rate: Rate, x: Any, level: float = 0.95, *, experiment: str | None = None
    ) -> Band:
        """A fitted rate with pointwise confidence limits, from the curvature.

        Args:
            rate: The name of a `Smooth`, or any `f(x, c)` that reads only `c.p`, such as
                `model.flows[0].rate`.
            x: Where to evaluate it.
            level: The confidence level.
            experiment: The one whose particular parameters `c.p` should hold.
        """
        return curvature_band(self._usable(), rate, x, level, experiment)

    def profile(self, name: str, *, progress: bool | None = None) -> Profile:
        """The profile likelihood of a parameter, or of an element such as "rates[2]".

        Its interval stays right where the likelihood is skewed, bounded or flat on one side.
        """
        return profile(self._usable(), name, progress)

    def bootstrap(
        self, replicates: int = 200, *, seed: int = 0, progress: bool | None = None
    ) -> Bootstrap:
        """Fits to data drawn from the fitted model and likelihood, run as one batch."""
        return bootstrap(self._usable(), replicates, seed, progress)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Any:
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
        return sample(self._usable(), draws, chains, warmup, seed, progress)

    @property
    def undetermined(self) -> list[dict[str, float]]:
        """What the data leave free: for each way to move, the relative change in each parameter.

        `[{"g": 1.0, "b": 1.0}]` means that `g` and `b` can be scaled together. The list is empty
        if every parameter is identifiable.
        """
        return self._curvature.free_directions() if self.converged else []

    @property
    def grid_shift(self) -> dict[str, float]:
        """How far twice the resolution would move each estimate, in standard errors."""
        blocks = self._problem.unknowns.blocks()
        return {name: float(self._estimate.shifts[where].max()) for name, _, where in blocks}

    @property
    def log_likelihood(self) -> float:
        """At the estimate, with all constants and without priors or penalties."""
        observations = self._problem.observations()
        return -self._point.cost - sum(o.likelihood.constant(o.values) for _, o in observations)

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective number of parameters; NaN if not converged."""
        if not self.converged:
            return np.nan
        return float(2 * self._curvature.freedom.sum() - 2 * self.log_likelihood)

    @property
    def dispersion(self) -> float:
        """The variance of the residuals over what the likelihood allows: near 1 for a good fit."""
        return adequacy(self._problem, self._point).dispersion

    @property
    def expected(self) -> Any:
        """The fitted values, in the shape of the counts or values. Lists and dicts as in `data`."""
        return self._arranged(lambda observation, mean, noise: mean)

    @property
    def residuals(self) -> Any:
        """Observed less expected, in standard deviations; arranged as `expected` is."""
        return self._arranged(lambda o, mean, noise: o.likelihood.residuals(o.values, mean, noise))

    @property
    def objective(self) -> Objective:
        """The function that was minimised, starting at the estimate."""
        return Objective(self._problem, self._point.dt, self._point.u)

    def summary(self) -> str:
        """The verdict, a table of estimates with 95% intervals, and anything to beware of."""
        return summary.text(self)

    def __repr__(self) -> str:
        return self.summary()

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._problem, self._point)

    def _usable(self) -> Fit:
        if not self.converged:
            raise SolverError(self._alarms()[0])
        return self

    def _alarms(self) -> list[str]:
        return summary.alarms(self)

    def _arranged(self, answer: Any) -> Any:
        vectors, groups = iter(self._point.expected), {}
        for name, experiment in self._problem.experiments.items():
            group = [answer(each, *each.split(next(vectors))) for each in experiment.observations]
            groups[name] = group if len(group) > 1 else group[0]
        return groups.get("", groups)

    def _table(self) -> tuple[list[str], np.ndarray]:
        """The label of each estimated number, and a row with its estimate and 95% limits."""
        unknowns, values = self._problem.unknowns, flatten(self.params)
        labels, rows = [], [np.empty((0, 3))]
        for name, coding, where in unknowns.blocks():
            if not isinstance(coding, SplineCoding):
                labels += unknowns.labels[where]
                rows.append(np.reshape([values[name], *self.interval(name)], (3, -1)).T)
        return labels, np.concatenate(rows)

    def _contents(self) -> Contents:
        verdict = {
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "summary": self.summary(),
        }
        contents = Contents(("parameter",), converged=self.converged, **verdict)
        _add_estimates(contents, *self._table())
        for name, coding, _ in self._problem.unknowns.blocks():
            if isinstance(coding, SplineCoding):
                x = np.linspace(coding.span[0], coding.span[1], 101)
                dim = contents.claim(f"{name}_x", "index")
                contents.coordinates((dim,), **{dim: x})
                contents.named((dim,), "function", {name: flatten(self.params)[name](x)})
        return contents


class Fits(Sequence[Fit], Report):
    """A `Fit` for each data set, with their main answers stacked along a leading axis."""

    def __init__(self, fits: list[Fit]) -> None:
        self._fits = fits

    def __getitem__(self, index: Any) -> Any:
        return self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit did."""
        return np.array([each.converged for each in self])

    def estimates(self, name: str) -> np.ndarray:
        """Every fit's estimate of a parameter; NaN where it did not converge."""
        self[0]._problem.unknowns.numbers(name)
        return np.array([flatten(f.params)[name] * (1 if f.converged else np.nan) for f in self])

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


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, np.ndarray) and not value.ndim else value
