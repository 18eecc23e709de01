"""A fit in words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from spmjax._inference.arguments import NOMINAL_COUNT
from spmjax._inference.optimise.trust_region import tolerance_unit
from spmjax._inference.parameters.transforms import SplineCoding
from spmjax._inference.result.goodness_of_fit import adequacy
from spmjax._results.status import explain
from spmjax._results.text import table

if TYPE_CHECKING:
    from spmjax._inference.result.fit import Fit

_NOTABLE_SHIFT = 0.5


def text(fit: Fit) -> str:
    problem, (labels, numbers) = fit._problem, fit._table()
    rows = list(zip(labels, *numbers.T, strict=True))
    if not fit.converged:
        lines = ["Fit: NOT CONVERGED", *table(("parameter", "stopped at"), (r[:2] for r in rows))]
        return "\n".join(lines + _wrapped(alarms(fit)))
    lines = [f"Fit: converged in {fit.steps} steps"]
    lines += table(("parameter", "estimate", "95% from", "to"), rows) if rows else []
    for name, coding, where in problem.unknowns.blocks():
        if isinstance(coding, SplineCoding):
            freedom = fit._curvature.freedom[where].sum()
            lines.append(
                f"  {name}: a smooth function worth {freedom:.1f} parameters "
                f"(smoothing {problem.smoothing[name]:.3g})"
            )
    lines.append(
        f"  log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, "
        f"dispersion {fit.dispersion:.2f}"
    )
    starts = sorted({e.times[0] for e in problem.experiments.values() if e.times is not None})
    stepping = (
        f", dt = {fit.dt:.3g}, from t = {', '.join(f'{t:g}' for t in starts)}" if starts else ""
    )
    lines.append(f"  {fit.scheme!r}{stepping}")
    return "\n".join(lines + _wrapped([*alarms(fit), *_notes(fit)]))


def alarms(fit: Fit) -> list[str]:
    """What makes the estimates unusable as they stand."""
    if not fit.converged:
        return [
            f"The fit did not converge: {fit._estimate.descent.trouble}. Do not use its values. "
            "Try better starts, more `starts`, bounds, or a larger `max_steps`."
        ]
    found = []
    for direction in fit.undetermined:
        names, ratios = _listed(direction), " : ".join(f"{v:.2g}" for v in direction.values())
        if len(direction) == 1:
            found.append(
                f"Not identifiable: the data cannot determine {names}. Fix it, give it a prior, "
                "or add data that depends on it."
            )
        else:
            found.append(
                f"Not identifiable: the data cannot determine {names} separately, since relative "
                f"changes in the ratio {ratios} fit as well. Fix one, give it a prior, or add "
                "other data, such as a GrowthRate or a Series."
            )
    return found


def _notes(fit: Fit) -> Iterator[str]:
    problem, point = fit._problem, fit._point
    verdict = adequacy(problem, point)
    if near := np.array(problem.unknowns.labels)[fit._curvature.at_bound].tolist():
        yield f"At a bound, as far as the data can tell: {_listed(near)}."
    if problem.grain < 1:
        yield (
            f"The counts are fractions that sum to {NOMINAL_COUNT * problem.grain:.3g}, and the "
            "intervals are those of so few individuals. Multiply proportions by the number "
            "measured."
        )
    if verdict.poor:
        late = any(
            e.times is not None and all(o.rows is None or o.rows[0] for o in e.observations)
            for e in problem.experiments.values()
        )
        plain = any(o.likelihood.first_noise(o.values) is None for _, o in problem.observations())
        remedy = ", or use likelihood='dirichlet-multinomial' or 'negative-binomial'" * plain
        yield (
            f"The data scatter {verdict.dispersion:.3g} times as much (in variance) as the "
            f"likelihood allows, so the intervals are too narrow. Improve the model{remedy}."
            + " If the initial state holds at the first sample, pass its time as t0."
            * late
        )
    if verdict.outliers > 1e-3:
        yield (
            f"{verdict.outliers:.1%} of the counts lie where the model expects next to none. They "
            "were set aside as outliers."
        )
    shifts = fit.grid_shift
    if np.isnan(list(shifts.values())).any():
        yield "The grid could not be checked, since the solve failed on a finer one."
    elif moved := [name for name, shift in shifts.items() if shift > _NOTABLE_SHIFT]:
        step = f", dt={fit.dt / 2:.3g}" if fit.dt else ""
        yield (
            f"A finer grid would move {_listed(moved)} by up to {max(shifts.values()):.2g} "
            f"standard errors. Fit again with scheme={fit.scheme.refined()!r}{step}."
        )
    optima = np.array(fit._estimate.optima)
    if worse := np.count_nonzero(optima > tolerance_unit(problem, point)):
        yield f"{worse} of {len(optima)} searches ended at a worse fit. More `starts` make surer."
    if point.status:
        yield f"At the estimate, {explain(point.status)}."


def _listed(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def _wrapped(notes: list[str]) -> list[str]:
    return [textwrap.fill(n, 96, initial_indent="  ! ", subsequent_indent="    ") for n in notes]
