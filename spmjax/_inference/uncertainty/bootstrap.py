"""The bootstrap: fits to many data sets like the one observed.

Data without clusters are drawn from the fitted model (the parametric bootstrap). Clusters get
random weights instead (the Bayesian bootstrap; Rubin 1981, Annals of Statistics 9:130), which
unlike resampling them never leaves a time without a sample.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import FitWarning, ModelError, warn
from spmjax._inference.batching import run
from spmjax._inference.evaluation import Evaluation, Term
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.observations.base import Observation
from spmjax._inference.optimise.trust_region import descend
from spmjax._inference.uncertainty.bands import Band, Limits, central, rates_at, widened_limits
from spmjax._inference.uncertainty.derived import Derived
from spmjax._inference.uncertainty.wald import Wald, normal_quantile
from spmjax._language.rates import Rate
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import element_names, table


class Bootstrap(Report):
    """Estimates from data sets like the one observed. The smoothing is held at the fit's.

    Few clusters scatter too little when they are reweighted, so intervals and bands are then
    widened by the same correction as the fit's own.

    Attributes:
        failed: How many replicates did not converge. They are left out.
    """

    def __init__(
        self, wald: Wald, derived: Derived | None, coordinates: np.ndarray, failed: int
    ) -> None:
        self._wald, self._coordinates, self.failed = wald, coordinates, failed
        names = derived.contrasts if derived else ()
        # For each derived quantity, its value at the estimate and then in each replicate.
        at = np.vstack([wald.best.u, coordinates])
        self._derived = {n: np.array([derived.at(n, u) for u in at]) for n in names if derived}
        self._names = [name for name, _, _ in wald.problem.unknowns.plain_blocks()] + [*names]

    def estimates(self, name: str) -> np.ndarray:
        """Each replicate's estimate of a parameter."""
        if name in self._derived:
            return self._derived[name][1:]
        transform, where = self._wald.problem.unknowns.numbers(name)
        return np.array([transform.value(u[where]) for u in self._coordinates])

    def interval(self, name: str, level: float = 0.95) -> Limits:
        """The percentile interval."""
        if not (wald := self._wald).widened:
            return central(self.estimates(name), level)
        if name in self._derived:
            values = self._derived[name]
            low, high = self._widened(values.reshape(len(values), -1), level)
            return low.reshape(values.shape[1:])[()], high.reshape(values.shape[1:])[()]
        transform, where = wald.problem.unknowns.numbers(name)
        u, half = wald.best.u[where], wald.half_widths(wald.root[where], level)
        now = normal_quantile(level) * wald.resampled_errors(wald.root[where])
        low, high = (u + half / now * (v - u) for v in central(self._coordinates[:, where], level))
        return transform.value(low)[()], transform.value(high)[()]

    def band(
        self, rate: Rate | str, x: ArrayLike, level: float = 0.95, *, experiment: str | None = None
    ) -> Band:
        """Pointwise percentile limits of a rate. The arguments are those of `Fit.band`."""
        wald = self._wald
        rates = rates_at(
            wald.problem, rate, x, np.vstack([wald.best.u, self._coordinates]), experiment
        )
        return Band(np.asarray(x, float), rates[0], *self._widened(rates, level), level)

    def __repr__(self) -> str:
        columns = self._columns()
        limits = [row for n in self._names for row in np.array(self.interval(n)).reshape(2, -1).T]
        errors = (values.std(ddof=1) for values in columns.values())
        rows = [(n, error, *row) for n, error, row in zip(columns, errors, limits, strict=True)]
        heading = f"Bootstrap: {len(self._coordinates)} replicates, and {self.failed} that failed"
        return "\n".join([heading, *table(("parameter", "standard error", "95% from", "to"), rows)])

    def _widened(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Limits, from a row of values at the estimate and then one for each replicate."""
        wald = self._wald
        z = np.linalg.solve(wald.root, (self._coordinates - wald.best.u).T).T
        return widened_limits(wald, z, values, wald.resampled_errors, level)

    def _columns(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name in self._names:
            values = self.estimates(name)
            labels = element_names(name, values.shape[1:])
            columns.update(zip(labels, values.reshape(len(values), -1).T, strict=True))
        return columns

    def _contents(self) -> Contents:
        contents = Contents(("replicate",), failed=self.failed)
        return contents.named(("replicate",), "parameter", self._columns())


def bootstrap(
    wald: Wald, derived: Derived | None, replicates: int, seed: int, progress: bool | None
) -> Bootstrap:
    replicates, problem = checked_count("replicates", replicates, 2), wald.problem
    if problem.unit_count < 1:
        raise ValueError("Proportions cannot be resampled. Multiply them by the number measured.")
    for (_, each), members in zip(problem.observations(), wald.clusters.members, strict=True):
        if each.likelihood is GIVEN and members is None:
            kind = type(each.source.data).__name__
            raise ModelError(f"No data can be drawn for a {kind}. Use profile or sample.")
    if problem.random:
        raise ModelError("The bootstrap does not draw random effects. Use interval or profile.")
    if wald.clusters.number == 1:
        raise ValueError("One cluster cannot be resampled. Give each haul or dish its own label.")
    rng = np.random.default_rng(seed)
    found = run([descend(_replicate(wald, rng), 100) for _ in range(replicates)], progress)
    kept = [each.evaluation.u for each in found if each.failure is None]
    if len(kept) < 0.95 * replicates:
        message = f"Only {len(kept)} of {replicates} replicates converged, so intervals are biased."
        warn(message, FitWarning)
    return Bootstrap(
        wald, derived, np.array(kept or [np.nan * wald.best.u]), replicates - len(kept)
    )


def redrawn(term: Term, rng: np.random.Generator) -> Observation:
    """The term's observation, with values drawn around what the model expects."""
    each = term.observation
    values = each.likelihood.draw(rng, each.values, term.mean, term.noise)
    return replace(each, values=np.asarray(values, float))


def _replicate(wald: Wald, rng: np.random.Generator) -> Evaluation:
    """The objective of one replicate at the estimate, which needs no new solve."""
    weights, observations = rng.exponential(size=wald.clusters.number), []
    for term, members in zip(wald.best.terms, wald.clusters.members, strict=True):
        each = term.observation
        if members is None:
            observations.append(redrawn(term, rng))
        else:
            own = (weights / weights.mean())[members].reshape(each.weights.shape)
            observations.append(replace(each, weights=own))
    return replace(wald.best, problem=wald.problem.with_observations(observations))
