"""Structured population models on JAX: simulate, analyse and fit from one description."""

import importlib
from typing import TYPE_CHECKING, Any

from spmjax._analysis import (
    Bifurcation,
    Branch,
    CellCycle,
    Diagram,
    Equilibrium,
    LimitCycle,
    Locus,
    Sensitivities,
    SingularStrategy,
    StableDistribution,
    cell_cycle,
    continuation,
    equilibrium,
    generation_time,
    growth_rate,
    invasion_fitness,
    limit_cycle,
    r0,
    selection_gradient,
    sensitivities,
    singular_strategy,
    spectral_gap,
    stable_distribution,
)
from spmjax._data.histograms import Histograms
from spmjax._errors import AccuracyWarning, ModelError, SolverError
from spmjax._inference import (
    Band,
    Bootstrap,
    Bounded,
    Comparison,
    Fit,
    Fits,
    FitWarning,
    Forcing,
    Free,
    GrowthRate,
    Objective,
    Positive,
    Profile,
    Series,
    Smooth,
    collins_richmond,
    compare,
    division_rate,
    fit,
    fit_many,
    objective,
)
from spmjax._io import read_histograms
from spmjax._language.context import Context
from spmjax._language.flows import Birth, Division, Inflow, Jump, Outflow
from spmjax._language.model import ODE, Integral, Model, Population
from spmjax._results.solution import Snapshot, Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme, State
from spmjax._schemes.classical import Box, Characteristics, LaxWendroff, Upwind
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.growing_grid import GrowingGrid
from spmjax._solving.ensemble import ensemble
from spmjax._solving.refinement import ErrorEstimate, error_estimate
from spmjax._solving.solve import solve
from spmjax._solving.stepper import StepInfo, Stepper, stepper

if TYPE_CHECKING:
    from spmjax import diffusion, matrices, models, plot  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Band",
    "Bifurcation",
    "Birth",
    "Bootstrap",
    "Bounded",
    "Box",
    "Branch",
    "CellCycle",
    "Characteristics",
    "Cohort",
    "Comparison",
    "Context",
    "Diagram",
    "Division",
    "Equilibrium",
    "ErrorEstimate",
    "FiniteVolume",
    "Fit",
    "FitWarning",
    "Fits",
    "Forcing",
    "Free",
    "GrowingGrid",
    "GrowthRate",
    "Histograms",
    "Inflow",
    "Integral",
    "Jump",
    "LaxWendroff",
    "LimitCycle",
    "Locus",
    "Model",
    "ModelError",
    "ODE",
    "Objective",
    "Outflow",
    "Population",
    "Positive",
    "Profile",
    "Scheme",
    "Sensitivities",
    "Series",
    "SingularStrategy",
    "Smooth",
    "Snapshot",
    "Solution",
    "SolverError",
    "StableDistribution",
    "State",
    "Status",
    "StepInfo",
    "Stepper",
    "Upwind",
    "cell_cycle",
    "collins_richmond",
    "compare",
    "continuation",
    "division_rate",
    "ensemble",
    "equilibrium",
    "error_estimate",
    "fit",
    "fit_many",
    "generation_time",
    "growth_rate",
    "invasion_fitness",
    "limit_cycle",
    "objective",
    "r0",
    "read_histograms",
    "selection_gradient",
    "sensitivities",
    "singular_strategy",
    "solve",
    "spectral_gap",
    "stable_distribution",
    "stepper",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `import spmjax` does not load matplotlib.
    if name in ("diffusion", "matrices", "models", "plot"):
        return importlib.import_module(f"spmjax.{name}")
    raise AttributeError(f"module 'spmjax' has no attribute {name!r}")
