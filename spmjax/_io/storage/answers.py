"""Results that compute their answers from the model, as they are when loaded without it.

Each keeps the answers themselves, under their public names, and so does not depend on how they
were computed. It is a subclass of the class that it stands for, and prints under the same name.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from spmjax._analysis.equilibrium.solve import Equilibrium
from spmjax._checks import checked_count
from spmjax._errors import SolverError, unknown_name
from spmjax._inference.goodness_of_fit import CumulativeTest
from spmjax._inference.result.fit import Fit, listed_as
from spmjax._inference.result.panels import Panel
from spmjax._inference.uncertainty.bands import Limits, central, slopes_along
from spmjax._inference.uncertainty.bootstrap import Bootstrap
from spmjax._inference.uncertainty.profile import profile_limits
from spmjax._inference.uncertainty.wald import normal_quantile
from spmjax._io.storage.absent import NotSaved
from spmjax._language.parameters import Params, flatten, updated
from spmjax._numerics.arrays import pytree
from spmjax._results.archive import Fields
from spmjax._results.contents import Contents

# Saved with an equilibrium: as many as `plot.spectrum` shows by default.
EIGENVALUES = 12
_FIT_ATTRIBUTES = (
    *("model", "params", "scheme", "dt", "converged", "steps", "undetermined", "notes"),
    *("log_likelihood", "aic", "dispersion", "expected", "residuals", "grid_shift"),
)
# The usual levels, which come back exactly, and others between which a spline is close.
_USUAL = (0.5, 0.68, 0.8, 0.89, 0.9, 0.95, 0.99, 0.999)
_LEVELS = np.array(
    sorted([*_USUAL, *(2 * NormalDist().cdf(z) - 1 for z in np.linspace(1e-6, 5, 48))])
)


def _limits(result: Fit | Bootstrap, name: str) -> np.ndarray:
    """By level, the lower and the upper limit."""
    return np.array([result.interval(name, level) for level in _LEVELS.tolist()], float)


def _limits_at(levels: np.ndarray, limits: np.ndarray, level: float) -> Limits:
    """Interpolated in the normal quantile, in which limits or their logarithms are near linear."""
    from scipy.interpolate import CubicSpline

    z, knots = normal_quantile(level), np.array([normal_quantile(each) for each in levels])
    if z > knots[-1]:
        raise NotSaved(f"Limits were saved up to the level {levels[-1]:.7f}. Ask for less.")
    found = limits[np.argmin(np.abs(knots - z))]
    if level not in levels:
        finite, positive = np.isfinite(limits).all(0), np.all(limits > 0, axis=0)
        with np.errstate(all="ignore"):
            curve = np.where(finite, np.where(positive, np.log(limits), limits), 0)
            between = CubicSpline(knots, curve)(z)
            found = np.where(finite, np.where(positive, np.exp(between), between), found)
    low, high = (each if each.ndim else float(each) for each in found)
    return low, high


def _saved(name: str) -> Any:
    return property(lambda self: self._fields[name], doc=f"The {name} that was saved.")


class _Answers:
    """A result that is a record of answers. Whatever is not among them needs the model."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith(("__", "_ipython", "_repr", "_fields")):
            raise AttributeError(name)
        raise NotSaved(
            "This result was loaded without its model, and holds only what had been computed. "
            "Use load(path, model) for a fit that can go on to band, profile, bootstrap, sample or "
            "predict."
        )

    def __repr__(self) -> str:
        return self._fields["summary"]

    def _contents(self) -> Contents:
        return Contents.from_fields(self._fields["table"])

    def _known(self, name: str) -> str:
        if name not in self._fields["estimates"]:
            raise ValueError(unknown_name("estimated number", name, self._fields["estimates"]))
        return name


class SavedFit(_Answers, Fit):
    """A `Fit` without its model."""

    model, params, scheme, dt = map(_saved, ("model", "params", "scheme", "dt"))
    converged, steps, undetermined = map(_saved, ("converged", "steps", "undetermined"))
    log_likelihood, aic, dispersion = map(_saved, ("log_likelihood", "aic", "dispersion"))
    expected, residuals, grid_shift = map(_saved, ("expected", "residuals", "grid_shift"))
    notes, _values, _arguments = map(_saved, ("notes", "estimates", "arguments"))

    @staticmethod
    def fields_of(fit: Fit) -> Fields:
        if isinstance(fit, SavedFit):
            return fit._fields
        profiles = {label: fit.profile(label) for label in fit._components}
        others = [name for name in fit._values if name not in fit._components.values()]
        # The delta method is exact from a covariance only if that covers all that is uncertain.
        labels, covariance = fit._covariance()
        whole = {*labels} >= {*fit._problem.unknowns.labels}
        whole &= not (fit._wald and fit._wald.widened)
        return {name: getattr(fit, name) for name in _FIT_ATTRIBUTES} | {
            "summary": fit.summary(),
            "warnings": list(fit._alarms()),
            "goodness_of_fit": {
                "gap": fit.goodness_of_fit.gap,
                "p_value": fit.goodness_of_fit.p_value,
            },
            "estimates": fit._values,
            "paths": fit._paths,
            "levels": _LEVELS,
            "limits": {name: _limits(fit, name) for name in others},
            "profiles": profiles,
            "covariance": covariance if whole else None,
            "panels": fit._panels(),
            "table": fit._contents().fields(),
            "data_digest": fit._data_digest(),
            "arguments": fit._arguments,
            "optimum": fit._optimum(),
        }

    def interval(self, name: str | Callable[[Params], ArrayLike], level: float = 0.95) -> Limits:
        if callable(name):
            return self._derived_interval(name, level)
        name = self._known(name)
        if name not in self._fields["limits"]:
            shape = np.shape(self._values[name])
            return profile_limits(self._fields["profiles"].get, name, shape, level)
        return _limits_at(self._fields["levels"], self._fields["limits"][name], level)

    def summary(self) -> str:
        return self._fields["summary"]

    @property
    def goodness_of_fit(self) -> CumulativeTest:
        return CumulativeTest(**self._fields["goodness_of_fit"])

    def _known(self, name: str) -> str:
        return super()._known(listed_as(name, self._values))

    @property
    def _paths(self) -> list[str]:
        return self._fields.get("paths", [])

    def _alarms(self) -> list[str]:
        return self._fields["warnings"]

    def _panels(self) -> list[Panel]:
        return self._fields["panels"]

    def _data_digest(self) -> str:
        return self._fields["data_digest"]

    def _derived_interval(self, function: Callable[[Params], ArrayLike], level: float) -> Limits:
        """By the delta method, with central differences along the axes of the covariance."""
        covariance = self._fields["covariance"]
        if covariance is None or not self._values.keys() <= flatten(self.params).keys():
            raise NotSaved("The interval of a function of this fit needs load(path, model).")
        best = np.concatenate([np.ravel(value) for value in self._values.values()])
        ends = np.cumsum([np.size(value) for value in self._values.values()])

        def at(vector: np.ndarray) -> np.ndarray:
            parts = zip(self._values.items(), np.split(vector, ends), strict=False)
            values = {name: part.reshape(np.shape(like))[()] for (name, like), part in parts}
            return np.asarray(function(updated(self.params, values)), float)

        value, errors = at(best), np.sqrt(np.diag(covariance))
        variance = np.nan
        if self.converged:
            errors = np.where(errors > 0, errors, 1)  # A derived value may not vary at all.
            sizes, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
            root = errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
            scale = np.where(best == 0, errors, np.abs(best))
            variance = np.sum(slopes_along(root.T, at, best, scale) ** 2, axis=0)
        half = normal_quantile(level) * np.sqrt(variance)
        return (value - half)[()], (value + half)[()]


class SavedBootstrap(_Answers, Bootstrap):
    """A `Bootstrap` without its model."""

    failed = _saved("failed")

    @staticmethod
    def fields_of(result: Bootstrap) -> Fields:
        if isinstance(result, SavedBootstrap):
            return result._fields
        names = result._names
        return {
            "summary": repr(result),
            "failed": result.failed,
            "estimates": {name: result.estimates(name) for name in names},
            "levels": _LEVELS,
            # Plain percentiles are not stored, since the estimates give them at any level.
            "limits": {name: _limits(result, name) for name in names if result._wald.widened},
            "table": result._contents().fields(),
        }

    def estimates(self, name: str) -> np.ndarray:
        return self._fields["estimates"][self._known(name)]

    def interval(self, name: str, level: float = 0.95) -> Limits:
        if name in self._fields["limits"]:
            return _limits_at(self._fields["levels"], self._fields["limits"][name], level)
        return central(self.estimates(name), level)


@pytree
class SavedEquilibrium(Equilibrium):
    """An `Equilibrium` with its stability worked out."""

    _stable: np.ndarray | None = None
    _eigenvalues: np.ndarray | None = None

    @staticmethod
    def stability_of(rest: Equilibrium) -> Fields:
        with contextlib.suppress(SolverError):
            return {"stable": rest.stable, "eigenvalues": rest.eigenvalues(EIGENVALUES)}
        return {"stable": None, "eigenvalues": None}

    def eigenvalues(self, k: int = 6) -> np.ndarray:
        self._require_stability()
        if checked_count("k", k, 1) > EIGENVALUES:
            raise NotSaved(f"Only {EIGENVALUES} eigenvalues were saved. Call equilibrium for more.")
        return np.asarray(self._eigenvalues)[..., :k]

    @property
    def stable(self) -> np.ndarray:
        self._require_stability()
        return np.asarray(self._stable)[()]

    def _require_stability(self) -> None:
        if self._stable is None:
            self.check()
            raise SolverError("The eigenvalues could not be found when this was saved.")


SavedEquilibrium.__name__ = Equilibrium.__name__
