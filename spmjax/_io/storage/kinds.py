"""The names under which each class and its fields are stored.

These names are part of the file format, and never change. When a class moves or a private field
is renamed, change the right-hand side here. A field that is added needs a default, which files
from before it will get.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import spmjax as spm
from spmjax import diffusion
from spmjax._analysis.demography.cell_cycle import Shares
from spmjax._analysis.renewal.distribution import AlongCharacteristics, Segments
from spmjax._extras import require
from spmjax._inference.parameters.spline import Spline
from spmjax._inference.result.panels import Panel
from spmjax._io.storage.absent import Absent, ModelOutline
from spmjax._io.storage.answers import SavedBootstrap, SavedEquilibrium, SavedFit
from spmjax._results.archive import Fields, Unknown
from spmjax._results.distribution import Cells, Known
from spmjax._results.individuals import IndividualStates
from spmjax._schemes.classical.fixed_grid import Nodes
from spmjax._schemes.classical.moving_cells import MovingCells
from spmjax._schemes.classical.upwind import _UpperEnds
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.growing_grid import _GrownCells
from spmjax.recipes._length_frequency import Gear, GrowthKey, WeakPrior


@dataclass(frozen=True)
class Kind:
    """How the objects of one class are taken apart into named fields, and built from them."""

    cls: type
    fields_of: Callable[[Any], Fields]
    build: Callable[[Fields], object]
    # For a dataclass, the attribute that each stored field fills, and those that are not stored.
    attributes: Mapping[str, str] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()


def _dataclass(cls: type, attributes: Mapping[str, str], left_out: tuple[str, ...] = ()) -> Kind:
    def fields_of(value: object) -> Fields:
        for each in dataclasses.fields(cls):
            if each.name not in (*attributes.values(), *left_out):
                raise TypeError(f"{cls.__name__}.{each.name} has no stored name in {__name__}.")
        return {name: getattr(value, attribute) for name, attribute in attributes.items()}

    def build(fields: Fields) -> object:
        for name in fields.keys() - attributes.keys():
            raise Unknown(f"a {cls.__name__} with {name!r}")
        absent = dict.fromkeys(left_out, Absent("the model's equations"))
        return cls(**{attributes[name]: value for name, value in fields.items()}, **absent)

    return Kind(cls, fields_of, build, attributes, left_out)


def _public(cls: type, left_out: tuple[str, ...] = (), /, **private: str) -> Kind:
    """A class of the API, whose public fields are stored under their own names."""
    names = [each.name for each in dataclasses.fields(cls) if not each.name.startswith("_")]
    return _dataclass(cls, {name: name for name in names} | private, left_out)


def _internal(cls: type, same: str = "", **renamed: str) -> Kind:
    """A class that may change, and so has every stored field listed."""
    return _dataclass(cls, {name: name for name in same.split()} | renamed)


def _equilibrium() -> Kind:
    left_out = ("_problem", "_unknowns", "_neutral")
    private = _POPULATIONS | {"params": "_params"}
    live = _public(spm.Equilibrium, left_out, **private)
    saved = _public(
        SavedEquilibrium, left_out, **private, stable="_stable", eigenvalues="_eigenvalues"
    )
    fields_of = lambda rest: live.fields_of(rest) | SavedEquilibrium.stability_of(rest)
    return dataclasses.replace(live, fields_of=fields_of, build=saved.build)


def _smooth() -> Kind:
    plain = _public(spm.Smooth)

    def fields_of(mark: spm.Smooth) -> Fields:
        """A start that is a function matters only at the knots, so it need not be lost."""
        knots = np.linspace(*mark.span, mark.knots)
        start = np.asarray(mark.start(knots), float) if callable(mark.start) else mark.start
        return plain.fields_of(mark) | {"start": start}

    return dataclasses.replace(plain, fields_of=fields_of)


@dataclass(frozen=True, eq=False)
class _DiffusionGrid:
    """What a diffusion result reads from its stepper."""

    nodes: dict[str, np.ndarray]
    cells: tuple[int, ...]
    method: str


def _diffusion_solution() -> Kind:
    plain = _public(diffusion.Solution, grid="_stepper")

    def fields_of(solution: diffusion.Solution) -> Fields:
        grid = solution._stepper
        return plain.fields_of(solution) | {
            "grid": _DiffusionGrid(grid.nodes, grid.cells, grid.method)
        }

    return dataclasses.replace(plain, fields_of=fields_of)


class Posterior:
    """Stands for ArviZ's result, whose class depends on a package that may not be installed."""

    @staticmethod
    def matches(value: object) -> bool:
        return type(value).__name__ in ("InferenceData", "DataTree") and hasattr(value, "posterior")

    @staticmethod
    def fields_of(result: Any) -> Fields:
        groups = result.groups() if inspect.ismethod(result.groups) else result.children
        arrays = lambda group: {name: (v.dims, v.values) for name, v in group.items()}
        parts = lambda group: {
            "variables": arrays(group.data_vars),
            "coordinates": arrays(group.coords),
        }
        return {"groups": {name: parts(result[name]) for name in groups}}

    @staticmethod
    def build(fields: Fields) -> object:
        arviz, xarray = require("arviz", "bayes"), require("xarray", "bayes")
        groups = {
            name: xarray.Dataset(group["variables"], group["coordinates"])
            for name, group in fields["groups"].items()
        }
        legacy = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if legacy else xarray.DataTree.from_dict(groups)


_POPULATIONS = {"totals": "_totals", "distributions": "_distributions"}

KINDS: dict[str, Kind] = {
    # Simulation.
    "solution": _public(
        spm.Solution,
        **_POPULATIONS,
        dt="_dt",
        varying_dt="_varying",
        removed="_removed",
        last_pulses="_fired",
    ),
    "snapshot": _public(spm.Snapshot, **_POPULATIONS, removed="_removed"),
    "error estimate": _public(spm.ErrorEstimate),
    "diffusion solution": _diffusion_solution(),
    "diffusion grid": _internal(_DiffusionGrid, "nodes cells method"),
    # Analysis.
    "stable distribution": _public(
        spm.StableDistribution, **_POPULATIONS, values="_valued", last_pulses="_fired"
    ),
    "cell cycle": _public(spm.CellCycle),
    "shares": _internal(Shares, "status model", **_POPULATIONS),
    "equilibrium": _equilibrium(),
    "limit cycle": _public(spm.LimitCycle),
    "diagram": _public(spm.Diagram),
    "branch": _public(spm.Branch),
    "bifurcation": _public(spm.Bifurcation, ("_problem", "_z")),
    "locus": _public(spm.Locus),
    "sensitivities": _public(spm.Sensitivities),
    "singular strategy": _public(spm.SingularStrategy),
    # Fitting.
    "fit": Kind(spm.Fit, SavedFit.fields_of, SavedFit),
    "fits": Kind(spm.Fits, lambda fits: {"fits": list(fits)}, lambda f: spm.Fits(f["fits"])),
    "bootstrap": Kind(spm.Bootstrap, SavedBootstrap.fields_of, SavedBootstrap),
    "posterior": Kind(Posterior, Posterior.fields_of, Posterior.build),
    "profile": _public(spm.Profile, estimate_index="_estimate", outer_limits="_beyond"),
    "band": _public(spm.Band),
    "comparison": _public(spm.Comparison),
    "panel": _internal(
        Panel, "kind name observed expected residuals times edges first unit labels"
    ),
    "spline": _internal(Spline, "coefficients span positive"),
    "positive": _public(spm.Positive),
    "bounded": _public(spm.Bounded),
    "free": _public(spm.Free),
    "smooth": _smooth(),
    "random": _public(spm.Random),
    "growth key": _internal(GrowthKey),
    "gear": _internal(Gear),
    "weak prior": _internal(WeakPrior, "sd median"),
    # Data.
    "histograms": _public(spm.Histograms),
    "series": _public(spm.Series),
    "growth rate": _public(spm.GrowthRate),
    "increments": _public(spm.Increments),
    "log likelihood": _public(spm.LogLikelihood),
    "forcing": Kind(
        spm.Forcing,
        lambda forcing: {"times": forcing.times, "values": forcing.values},
        lambda fields: spm.Forcing(**fields),
    ),
    # Schemes.
    "finite volume scheme": _public(spm.FiniteVolume),
    "cohort scheme": _public(spm.Cohort),
    "growing grid scheme": _public(spm.GrowingGrid),
    "upwind scheme": _public(spm.Upwind),
    "box scheme": _public(spm.Box),
    "lax-wendroff scheme": _public(spm.LaxWendroff),
    "characteristics scheme": _public(spm.Characteristics),
    "individuals scheme": _public(spm.Individuals),
    "implicit environment scheme": _public(spm.ImplicitEnvironment),
    # The forms in which schemes hold a population.
    "cells": _internal(Cells, "numbers", edges="stored_edges"),
    "cells at upper ends": _internal(_UpperEnds, "numbers", edges="stored_edges"),
    "grown cells": _internal(_GrownCells, "numbers", edges="stored_edges", shown_edges="shown"),
    "moving cells": _internal(MovingCells, "nodes numbers means"),
    "nodes": _internal(Nodes, "values", edges="stored_edges"),
    "cohorts": _internal(CohortDistribution, "x numbers labels points bounds"),
    "characteristics": _internal(AlongCharacteristics, "numbers states extent bounds"),
    "segments": _internal(Segments, "numbers states starts ends extent bounds"),
    "individuals": _internal(IndividualStates, "x ids weight bounds"),
    "shared array": Kind(Known, lambda known: {"array": known.array}, lambda f: Known(f["array"])),
    # What stands in for code.
    "model": _internal(ModelOutline, "axes"),
    "absent": _internal(Absent, "text arrays"),
}
