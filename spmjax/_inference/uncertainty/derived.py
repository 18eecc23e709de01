"""Quantities that are computed from a fit's parameters, and are reported beside them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.bands import slopes_along
from spmjax._inference.uncertainty.wald import Wald
from spmjax._language.parameters import Params

Functions = Mapping[str, Callable[[Params], ArrayLike]]


def check_derived(functions: Functions, problem: Problem) -> None:
    """Finds mistakes before the search, so that they do not cost its result."""
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise TypeError("derived must map names to functions of params, as in {'half': f}.")
    params = problem.params(problem.start)
    for name in functions.keys() & params.keys():
        raise ModelError(f"{name!r} is both derived and a parameter. Rename one of them.")
    with_derived(functions, params)


def with_derived(functions: Functions, params: Params) -> dict[str, PyTree]:
    """`params` and the derived values. Each function may read those before it."""
    params = dict(params)
    for name, function in functions.items():
        params[name] = np.asarray(function(params), float)[()]
    return params


class Derived:
    """The uncertainty of the derived values."""

    def __init__(self, functions: Functions, wald: Wald) -> None:
        self._functions, self._wald = functions, wald

    def at(self, name: str, u: np.ndarray) -> np.ndarray:
        return np.asarray(with_derived(self._functions, self._wald.problem.params(u))[name])

    @functools.cached_property
    def contrasts(self) -> dict[str, np.ndarray]:
        """For each element, a row of its derivatives in the whitened coordinates."""
        best, root = self._wald.best, self._wald.directions.T
        slopes = lambda name: slopes_along(root.T, lambda u: self.at(name, u), best.u, best.scale)
        return {name: slopes(name).reshape(len(root), -1).T for name in self._functions}

    def interval(self, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The function itself, at both ends of the direction in which it changes fastest.

        To first order that is the delta method. Unlike that, it keeps to the function's range.
        """
        wald, contrasts = self._wald, self.contrasts[name]
        directions = contrasts @ wald.widening @ wald.widening
        gains = np.sum(directions * contrasts, 1)
        lengths = wald.half_widths(contrasts, level) / np.where(gains > 0, gains, np.inf)
        steps = lengths[:, None] * directions
        end = lambda side: [
            self.at(name, u).ravel()[k] for k, u in enumerate(wald.coordinates(side * steps))
        ]
        value = self.at(name, wald.best.u)
        reached = np.array([end(-1), value.ravel(), end(1)]).reshape(3, *value.shape)
        return reached.min(0), reached.max(0)
