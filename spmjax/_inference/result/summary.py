"""A fit in words."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from spmjax._inference import goodness_of_fit
from spmjax._inference.arguments import NOMINAL_COUNT
from spmjax._inference.optimise.estimation import FitEstimate
from spmjax._inference.parameters.transforms import SplineTransform
from spmjax._inference.parameters.unknowns import is_network
from spmjax._inference.uncertainty.wald import Wald
from spmjax._results.status import explain
from spmjax._results.text import table


class Summary:
    """Judges an estimate, and words the judgement.

    Attributes:
        wald: Its sampling distribution; None if it did not converge or has no curvature.
        pearson: Pearson's test of the fit.
        cumulative: The test on cumulative distributions.
    """

    # A significant gap between cumulative distributions gets a note from the first size on, and a
    # warning from the second. A huge sample makes even a harmless gap significant.
    _visible_gap, _large_gap = 0.01, 0.1

    def __init__(self, estimate: FitEstimate) -> None:
        self._estimate, self._converged = estimate, estimate.search.failure is None
        self._best, self._problem = estimate.search.evaluation, estimate.search.evaluation.problem
        self.wald = Wald(self._best) if self._converged and not self._problem.reverse_mode else None
        self.pearson = goodness_of_fit.pearson(self._best)
        self.cumulative = goodness_of_fit.cumulative_test(self._best)
        self._significant_gap = self.cumulative.gap if self.cumulative.p_value < 1e-3 else 0

    def text(
        self, labels: list[str], numbers: np.ndarray, log_likelihood: float, aic: float
    ) -> str:
        """Given the label of each estimated number, and a row with its estimate and limits."""
        rows = list(zip(labels, *numbers.T, strict=True))
        if not self._converged:
            lines = ["Fit: NOT CONVERGED"]
            lines += table(("parameter", "stopped at"), (row[:2] for row in rows)) if rows else []
            return "\n".join(lines + wrapped(self.alarms))
        lines = [f"Fit: converged in {self._estimate.search.steps} steps"]
        lines += table(("parameter", "estimate", "95% from", "to"), rows) if rows else []
        dispersion = self.pearson.dispersion
        details = [
            *self._functions(),
            f"log-likelihood {log_likelihood:.2f}, AIC {aic:.2f}"
            + f", dispersion {dispersion:.2f}" * bool(np.isfinite(dispersion)),
            *self._methods(),
        ]
        lines += [f"  {line}" for line in details]
        return "\n".join(lines + wrapped([*self.alarms, *self._notes()]))

    @functools.cached_property
    def alarms(self) -> list[str]:
        """What makes the estimates or their intervals unusable as they stand."""
        if not self._converged:
            advice = "Try better starts, more `starts`, bounds, or a larger `max_steps`."
            return [
                f"The fit did not converge: {self._estimate.search.failure}. Do not use its values."
                + f" {advice}" * bool(self._best.expected)
            ]
        found = list(map(not_identifiable, self.wald.free_directions() if self.wald else ()))
        if self._significant_gap > self._large_gap:
            found.append(self._misfit("Poor fit"))
        if ratio := goodness_of_fit.replicate_scatter(self._best):
            found.append(
                f"Samples of one time differ {ratio:.2g} times as much (in variance) as chance "
                "allows, so the intervals are too narrow. Individuals of one haul, lineage or dish "
                "resemble each other: give each sample's label as `clusters`."
            )
        return found + self._remarks(alarms=True)

    def _remarks(self, *, alarms: bool) -> list[str]:
        return [
            f"{term.experiment}: " * bool(term.experiment) + remark.text
            for term in self._best.terms
            for remark in term.observation.remarks(term.mean, term.noise)
            if remark.is_alarm == alarms
        ]

    def _functions(self) -> Iterator[str]:
        problem, weights = self._problem, 0
        for name, transform, where in problem.unknowns.blocks():
            weights += (where.stop - where.start) * is_network(transform)
            if isinstance(transform, SplineTransform):
                degrees = self.wald and self.wald.effective_degrees[where].sum()
                worth = f" worth {degrees:.1f} parameters" if self.wald else ""
                yield f"{name}: a smooth function{worth} (smoothing {problem.smoothing[name]:.3g})"
        for name, effect in problem.random.items():
            if effect.every:
                count = len(columns := problem.unknowns.columns(effect.members))
                degrees = self.wald and self.wald.effective_degrees[columns].sum()
                worth = f", worth {degrees:.1f} parameters" if self.wald else ""
                yield f"{name}: {count} random values in time{worth}"
        if weights:
            yield f"{weights} weights of networks"

    def _methods(self) -> Iterator[str]:
        if np.isfinite(self.cumulative.gap):
            p_value = self.cumulative.p_value
            chance = "< 0.001" if p_value < 1e-3 else f"= {p_value:.2g}"
            yield f"cumulative distributions differ by {self.cumulative.gap:.1%} (p {chance})"
        if self.wald and self.wald.clusters.declared and not self.wald.clusters.autocorrelation:
            yield f"intervals allow for {self.wald.clusters.number} clusters"
        experiments = self._problem.experiments.values()
        starts = sorted({e.times[0] for e in experiments if e.times is not None})
        stepping = f", dt = {self._best.dt:.3g}, from t = {', '.join(f'{t:g}' for t in starts)}"
        if self._problem.solves:
            yield f"{self._problem.first.scheme!r}{stepping * bool(starts)}"

    def _misfit(self, verdict: str) -> str:
        return (
            f"{verdict}: the observed and fitted shares of individuals below some size differ by "
            f"{self.cumulative.gap:.1%}, which chance does not explain. See plot.cumulative. "
            "Improve the model, or if each sample is one haul or dish, pass `clusters`."
        )

    def _notes(self) -> Iterator[str]:
        best = self._best
        yield from self._remarks(alarms=False)
        if self.wald is None:
            yield (
                f"With {len(best.u)} unknowns only gradients were taken. There are no intervals "
                "and no AIC, no smoothing or sd was chosen, and the grid was not checked."
            )
        else:
            yield from self._notes_on_intervals(self.wald)
            yield from self._notes_on_grid(self.wald)
        if self._visible_gap < self._significant_gap <= self._large_gap:
            yield self._misfit("Slight misfit")
        if self.pearson.outliers > 1e-3:
            yield (
                f"{self.pearson.outliers:.1%} of the counts lie where the model expects next to "
                "none. They were set aside as outliers."
            )
        optima = np.array(self._estimate.optima)
        if worse := np.count_nonzero(optima > best.unit):
            yield f"{worse} of {len(optima)} searches ended at a worse fit. Try more `starts`."
        if best.status:
            yield f"At the estimate, {explain(best.status)}."

    def _notes_on_intervals(self, wald: Wald) -> Iterator[str]:
        problem, clusters = self._problem, wald.clusters
        if near := np.array(problem.unknowns.labels)[wald.at_bound].tolist():
            yield f"At a bound, as far as the data can tell: {_listed(near)}."
        if problem.unit_count < 1:
            yield (
                f"The counts are fractions that sum to {NOMINAL_COUNT * problem.unit_count:.3g}, "
                "and the intervals are those of so few individuals. Multiply proportions by the "
                "number measured."
            )
        if clusters.autocorrelation and wald.inflation().max() > 1.1:
            yield (
                "Residuals persist from one time to the next (correlation "
                f"{clusters.autocorrelation:.2f}). The intervals allow for that by taking runs "
                "of times as clusters."
            )
        if clusters.number == 1:
            yield "One cluster cannot show how clusters differ, so the intervals ignore that."
        elif clusters.declared and clusters.number < 5 and not clusters.autocorrelation:
            yield f"With only {clusters.number} clusters the intervals are wide and uncertain."
        if self.pearson.poor and (clusters.number < 2 or any(m is None for m in clusters.members)):
            late = any(
                e.times is not None and all(o.rows is None or o.rows[0] for o in e.observations)
                for e in problem.experiments.values()
            )
            hint = " If the initial state holds at the first sample, pass its time as t0." * late
            yield (
                f"The data scatter {self.pearson.dispersion:.3g} times as much (in variance) as "
                "the likelihood allows, so the intervals are too narrow. Improve the model, or if "
                f"individuals were sampled in groups, pass `clusters`.{hint}"
            )

    def _notes_on_grid(self, wald: Wald) -> Iterator[str]:
        problem, dt = self._problem, self._best.dt
        # A shift matters beside the intervals that are reported.
        shifts = self._estimate.shifts / wald.inflation()
        if np.isnan(shifts).any():
            yield "The grid could not be checked, since the solve failed on a finer one."
            return
        blocks = problem.unknowns.blocks()
        if moved := [name for name, _, where in blocks if shifts[where].max() > 0.5]:
            step = f", dt={dt / 2:.3g}" if np.isfinite(dt) else ""
            yield (
                f"A finer grid would move {_listed(moved)} by up to {shifts.max():.2g} standard "
                f"errors. Fit again with scheme={problem.first.scheme.refined()!r}{step}."
            )


def not_identifiable(direction: dict[str, float]) -> str:
    names, ratios = _listed(direction), " : ".join(f"{v:.2g}" for v in direction.values())
    if len(direction) == 1:
        return (
            f"Not identifiable: the data cannot determine {names}. Fix it, give it a prior, or add "
            "data that depends on it."
        )
    return (
        f"Not identifiable: the data cannot determine {names} separately, since relative changes "
        f"in the ratio {ratios} fit as well. Fix one, give it a prior, or add other data, such as "
        "a GrowthRate or a Series."
    )


def _listed(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def wrapped(notes: list[str]) -> list[str]:
    return [textwrap.fill(n, 96, initial_indent="  ! ", subsequent_indent="    ") for n in notes]
