"""Each set of data beside what was fitted to it, as plain arrays for pictures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spmjax._inference.evaluation import Term


@dataclass(frozen=True, eq=False)
class Panel:
    """Histograms have a row for each sample; a joint table is summed over its second axis.

    Attributes:
        kind: "histograms", "series", "increments", or "other" for what has no picture.
        name: The axis of histograms and increments, or the quantity of a series.
        observed: The counts, the values or the increments.
        expected: What was fitted to those.
        residuals: Their differences, in standard deviations.
        times: Of the samples, if they have any.
        edges: Of the bins of histograms.
        first: The first sizes of increments.
        unit: Of the axis, if it is known.
        labels: Of the samples, if they have any.
    """

    kind: str
    name: str
    observed: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    times: np.ndarray | None = None
    edges: np.ndarray | None = None
    first: np.ndarray | None = None
    unit: str | None = None
    labels: tuple[str, ...] = ()


def panel(term: Term, solved_times: np.ndarray | None) -> Panel:
    each = term.observation
    times = None if each.rows is None or solved_times is None else solved_times[each.rows]
    plain = Panel("other", "", each.values, term.mean, term.residuals, times)
    return replace(plain, **each.picture(term.expected))
