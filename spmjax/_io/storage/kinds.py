"""The names under which each class and its fields are stored.

These names are part of the file format, and never change. When a class moves or a private field
is renamed, change the right-hand side here. A field that is added needs a default, which files
from before it will get.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import spmjax as spm
from spmjax import diffusion
from spmjax._analysis.demography.cell_cycle import Shares
from spmjax._analysis.each_class import StackedClasses
from spmjax._analysis.renewal.distribution import AlongCharacteristics, Segments
from spmjax._extras import require
from spmjax._inference.parameters.spline import Spline
from spmjax._inference.result.panels import Panel
from spmjax._io.storage.absent import Absent, ModelOutline
from spmjax._io.storage.answers import SavedBootstrap, SavedEquilibrium, SavedFit
from spmjax._language.fluctuation import Path
from spmjax._results.archive import Fields, Unknown
from spmjax._results.distribution import Cells, Known, LatticeCells
from spmjax._results.individuals import IndividualStates
from spmjax._schemes.classical.fixed_grid import Nodes
from spmjax._schemes.classical.moving_cells import MovingCells
from spmjax._schemes.classical.upwind import _UpperEnds
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.growing_grid import _GrownCells
from spmjax.recipes._fishery import WeakPrior
from spmjax.recipes._integral_projection import Establishment
from spmjax.recipes._length_frequency import CatchAtLength, Gear, GrowthKey
from spmjax.recipes._spawning_potential import FullySelected, SpawningPotential, SteadyCatch
from spmjax.recipes._tags_and_ages import AgesAtLength, TaggedGrowth


@dataclass(frozen=True)
class Kind:
    """How the objects of one class are taken apart into named fields, and built from them.

    Attributes:
        cls: The class.
        attributes: For each stored field, the attribute and argument that it stands for.
        left_out: The attributes that hold code, and so are not stored.
        computed: Gives further fields of an object, or other values for those above.
        builder: Takes the place of the class's own constructor.
    """

    cls: type
    attributes: Mapping[str, str] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()
    computed: Callable[[Any], Fields] = lambda value: {}
    builder: Callable[[Fields], object] | None = None

    def fields_of(self, value: object) -> Fields:
        stored = {name: getattr(value, attribute) for name, attribute in self.attributes.items()}
        return stored | self.computed(value)

    def build(self, fields: Fields) -> object:
        if self.builder:
            return self.builder(fields)
        for name in fields.keys() - self.attributes.keys():
            raise Unknown(f"a {self.cls.__name__} with {name!r}")
        absent = dict.fromkeys(self.left_out, Absent("the model's equations"))
        return self.cls(**{self.attributes[name]: v for name, v in fields.items()}, **absent)


def _public(cls: type, left_out: tuple[str, ...] = (), /, **private: str) -> Kind:
    """A class of the API, whose public fields are stored under their own names."""
    names = [each.name for each in dataclasses.fields(cls) if not each.name.startswith("_")]
    return Kind(cls, {name: name for name in names} | private, left_out)


def _internal(cls: type, same: str = "", **renamed: str) -> Kind:
    """A class that may change, and so has every stored field listed."""
    return Kind(cls, {name: name for name in same.split()} | renamed)


def _equilibrium(cls: type, **private: str) -> Kind:
    left_out = "_problem", "_unknowns", "_neutral"
    return _public(cls, left_out, **_POPULATIONS, params="_params", last_pulses="_fired", **private)


def _finite_volume(fields: Fields) -> object:
    """A setting by axis is stored as pairs, and given to the scheme as a dict."""
    by_axis = lambda v: isinstance(v, tuple) and all(isinstance(pair, tuple) for pair in v)
    given = {name: dict(value) if by_axis(value) else value for name, value in fields.items()}
    return _public(spm.FiniteVolume).build(given)


def _start_at_knots(mark: spm.Smooth) -> Fields:
    """A start that is a function matters only at the knots, so it need not be lost."""
    knots = np.linspace(*mark.span, mark.knots)
    return {"start": np.asarray(mark.start(knots), float)} if callable(mark.start) else {}


@dataclass(frozen=True, eq=False)
class _DiffusionGrid:
    """What a diffusion result reads from its stepper."""

    nodes: dict[str, np.ndarray]
    cells: tuple[int, ...]
    method: str

    @classmethod
    def field_of(cls, solution: diffusion.Solution) -> Fields:
        stepper = solution._stepper
        return {"grid": cls(stepper.nodes, stepper.cells, stepper.method)}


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
        past="_past",
    ),
    "snapshot": _public(spm.Snapshot, **_POPULATIONS, removed="_removed"),
    "error estimate": _public(spm.ErrorEstimate),
    "diffusion solution": replace(
        _public(diffusion.Solution, grid="_stepper"), computed=_DiffusionGrid.field_of
    ),
    "diffusion grid": _internal(_DiffusionGrid, "nodes cells method"),
    # Analysis.
    "stable distribution": _public(
        spm.StableDistribution, **_POPULATIONS, values="_valued", last_pulses="_fired"
    ),
    "cell cycle": _public(spm.CellCycle),
    "shares": _internal(Shares, "status model", **_POPULATIONS),
    "equilibrium": replace(
        _equilibrium(spm.Equilibrium),
        computed=SavedEquilibrium.stability_of,
        builder=_equilibrium(SavedEquilibrium, stable="_stable", eigenvalues="_eigenvalues").build,
    ),
    "limit cycle": _public(spm.LimitCycle),
    "diagram": _public(spm.Diagram),
    "branch": _public(spm.Branch),
    "bifurcation": _public(spm.Bifurcation, ("_problem", "_z")),
    "locus": _public(spm.Locus),
    "sensitivities": _public(spm.Sensitivities),
    "singular strategy": _public(spm.SingularStrategy),
    "stochastic growth": _public(spm.StochasticGrowth, ("_scheme",)),
    "projection": _public(spm.Projection, layout="_layout"),
    "life table": _public(
        spm.LifeTable, totals="_totals", means="_means", variances="_variances", axes="_axes"
    ),
    "contributions": _public(spm.Contributions),
    "trait path": _public(spm.TraitPath),
    # Fitting.
    "fit": Kind(spm.Fit, computed=SavedFit.fields_of, builder=SavedFit),
    "fits": Kind(
        spm.Fits, computed=lambda fits: {"fits": list(fits)}, builder=lambda f: spm.Fits(f["fits"])
    ),
    "bootstrap": Kind(spm.Bootstrap, computed=SavedBootstrap.fields_of, builder=SavedBootstrap),
    "posterior": Kind(Posterior, computed=Posterior.fields_of, builder=Posterior.build),
    "profile": _public(spm.Profile, estimate_index="_estimate", outer_limits="_beyond"),
    "band": _public(spm.Band),
    "information": _public(spm.Information),
    "comparison": _public(spm.Comparison),
    "panel": _internal(
        Panel, "kind name observed expected residuals times edges first unit labels"
    ),
    "spline": _internal(Spline, "coefficients span positive"),
    "positive": _public(spm.Positive),
    "bounded": _public(spm.Bounded),
    "free": _public(spm.Free),
    "smooth": replace(_public(spm.Smooth), computed=_start_at_knots),
    "random": _public(spm.Random),
    "growth key": _internal(GrowthKey),
    "establishment": _internal(Establishment),
    "gear": _internal(Gear),
    "catch at length": _internal(CatchAtLength, "years per_year"),
    "weak prior": _internal(WeakPrior, "sd median"),
    "ages at length": _internal(AgesAtLength),
    "tagged growth": _internal(TaggedGrowth, "dated"),
    "steady catch": _internal(SteadyCatch),
    "fully selected": _internal(FullySelected),
    "spawning potential": _internal(SpawningPotential),
    # Data.
    "histograms": _public(spm.Histograms),
    "series": _public(spm.Series),
    "growth rate": _public(spm.GrowthRate),
    "increments": _public(spm.Increments),
    "cycles": _public(spm.Cycles),
    "census": _public(spm.Census),
    "log likelihood": _public(spm.LogLikelihood),
    "forcing": _internal(spm.Forcing, "times values"),
    "fluctuating": _public(spm.Fluctuating),
    "resampled": _public(spm.Resampled),
    "path": _internal(Path, "rows first every picks"),
    # Schemes.
    "finite volume scheme": replace(_public(spm.FiniteVolume), builder=_finite_volume),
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
    "lattice cells": _internal(
        LatticeCells, "numbers units", edges="stored_edges", states="stored_states"
    ),
    "cells at upper ends": _internal(_UpperEnds, "numbers", edges="stored_edges"),
    "grown cells": _internal(_GrownCells, "numbers", edges="stored_edges", shown_edges="shown"),
    "moving cells": _internal(MovingCells, "nodes numbers means"),
    "nodes": _internal(Nodes, "values", edges="stored_edges"),
    "cohorts": _internal(CohortDistribution, "x numbers labels points bounds mixed"),
    "characteristics": _internal(AlongCharacteristics, "numbers states extent bounds"),
    "segments": _internal(Segments, "numbers states starts ends extent bounds pulsed"),
    "individuals": _internal(IndividualStates, "x ids weight bounds parents"),
    "stacked classes": _internal(StackedClasses, "numbers parts index layout"),
    "shared array": _internal(Known, "array"),
    # What stands in for code.
    "model": _internal(ModelOutline, "axes by_class"),
    "classes": _public(spm.Classes),
    "absent": _internal(Absent, "text arrays"),
}
