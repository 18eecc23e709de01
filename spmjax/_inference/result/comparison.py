"""Ranks models of the same data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spmjax._inference.result.fit import Fit
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import table


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """Fits in order of AIC, best first. Those that did not converge come last, as NaN.

    Attributes:
        names: The fits.
        aic: Akaike's criterion of each.
        parameters: The effective number of parameters of each.
    """

    names: tuple[str, ...]
    aic: np.ndarray
    parameters: np.ndarray

    @property
    def best(self) -> str:
        """The name of the fit with the lowest AIC."""
        return self.names[0]

    @property
    def weights(self) -> np.ndarray:
        """Akaike weights: the relative support for each."""
        support = np.exp((self.aic[0] - self.aic) / 2)
        return support / np.nansum(support)

    def __repr__(self) -> str:
        columns = self.parameters.round(1), self.aic, (self.aic - self.aic[0]).round(1)
        rows = zip(self.names, *columns, self.weights.round(3), strict=True)
        titles = "model", "parameters", "AIC", "difference", "weight"
        return "\n".join(["Comparison", *table(titles, rows, 6)])

    def _contents(self) -> Contents:
        rows = ("model",)
        contents = Contents(rows).coordinates(rows, model=self.names)
        return contents.variables(
            rows, parameters=self.parameters, aic=self.aic, weight=self.weights
        )


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Ranks fits, given by name, by AIC. They must be of the same data."""
    if not isinstance(fits, Mapping) or not all(isinstance(f, Fit) for f in fits.values()):
        raise TypeError("compare takes a dict of results of fit, by name.")
    if not any(fit.converged for fit in fits.values()):
        raise ValueError("There is nothing to compare: no fit converged.")
    for name, fit in fits.items():
        if fit.converged and np.isnan(fit.aic):
            raise ValueError(f"{name!r} has too many unknowns for an AIC, so it cannot be ranked.")
    (first, reference), *others = ((name, fit._data_digest()) for name, fit in fits.items())
    for name, observed in others:
        if observed != reference:
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data, or one uses the sizes of "
                "the samples and the other does not, so their AICs cannot be compared."
            )
    names = sorted(fits, key=lambda name: fits[name].aic if fits[name].converged else np.inf)
    aic = np.array([fits[name].aic for name in names])
    parameters = aic / 2 + [fits[name].log_likelihood for name in names]
    return Comparison(tuple(map(str, names)), aic, parameters)
