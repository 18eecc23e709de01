"""Structured population models on JAX: simulate, analyse and fit from one description."""

import importlib
from typing import TYPE_CHECKING, Any

from spmjax._analysis.adaptive_dynamics import (
    SingularStrategy,
    invasion_fitness,
    selection_gradient,
    singular_strategy,
)
from spmjax._analysis.continuation.branch_switching import continuation
from spmjax._analysis.continuation.curves import Locus
from spmjax._analysis.continuation.diagram import Bifurcation, Branch, Diagram
from spmjax._analysis.demography.cell_cycle import CellCycle, cell_cycle
from spmjax._analysis.demography.growth import generation_time, growth_rate, spectral_gap
from spmjax._analysis.demography.stable_distribution import StableDistribution, stable_distribution
from spmjax._analysis.equilibrium.solve import Equilibrium, equilibrium
from spmjax._analysis.life_cycle.expectancy import life_expectancy
from spmjax._analysis.life_cycle.projection import projection
from spmjax._analysis.life_cycle.table import life_table
from spmjax._analysis.limit_cycle import LimitCycle, limit_cycle
from spmjax._analysis.ltre import Contributions, ltre
from spmjax._analysis.reproduction_number import r0
from spmjax._analysis.sensitivity import Sensitivities, sensitivities
from spmjax._analysis.stochastic.growth import stochastic_growth_rate
from spmjax._analysis.trait_dynamics import TraitPath, trait_dynamics
from spmjax._data.census import Census
from spmjax._data.cycles import Cycles
from spmjax._data.histograms import Histograms
from spmjax._data.increments import Increments
from spmjax._data.log_likelihood import LogLikelihood
from spmjax._data.series import GrowthRate, Series
from spmjax._errors import AccuracyWarning, FitWarning, ModelError, SolverError
from spmjax._inference.collins_richmond.formulas import collins_richmond, division_rate
from spmjax._inference.design.information import Information, information
from spmjax._inference.design.simulation import simulate
from spmjax._inference.fit import fit, fit_many
from spmjax._inference.objective import Objective, objective
from spmjax._inference.parameters.marks import Bounded, Free, Positive, Random, Smooth
from spmjax._inference.result.comparison import Comparison, compare
from spmjax._inference.result.fit import Fit, Fits
from spmjax._inference.uncertainty.bands import Band
from spmjax._inference.uncertainty.bootstrap import Bootstrap
from spmjax._inference.uncertainty.profile import Profile
from spmjax._io.examples import example_table
from spmjax._io.read import read_histograms
from spmjax._io.records import read_census, read_cycles, read_increments
from spmjax._io.storage.files import load, save
from spmjax._language.axes import Classes
from spmjax._language.context import Context
from spmjax._language.flows import (
    Aggregation,
    Birth,
    Division,
    Inflow,
    Jump,
    Outflow,
    Removal,
    Reset,
    Transition,
)
from spmjax._language.fluctuation import Fluctuating, Resampled
from spmjax._language.forcing import Forcing
from spmjax._language.model import ODE, Delay, Integral, Model, Population
from spmjax._language.rates import Every, Points, Spread
from spmjax._language.variation import with_variation
from spmjax._results.life_table import LifeTable
from spmjax._results.projection import Projection
from spmjax._results.solution import Snapshot, Solution
from spmjax._results.status import Status
from spmjax._results.stochastic_growth import StochasticGrowth
from spmjax._schemes.base import Scheme, State
from spmjax._schemes.classical.box import Box
from spmjax._schemes.classical.characteristics import Characteristics
from spmjax._schemes.classical.lax_wendroff import LaxWendroff
from spmjax._schemes.classical.upwind import Upwind
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.environment import ImplicitEnvironment
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.growing_grid import GrowingGrid
from spmjax._schemes.individuals.scheme import Individuals
from spmjax._solving.ensemble import ensemble
from spmjax._solving.error_estimate import ErrorEstimate, error_estimate
from spmjax._solving.randomness import draw_paths
from spmjax._solving.solve import solve
from spmjax._solving.stepper import StepInfo, Stepper, stepper

if TYPE_CHECKING:
    from spmjax import diffusion, matrices, models, plot  # noqa: F401

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Aggregation",
    "Band",
    "Bifurcation",
    "Birth",
    "Bootstrap",
    "Bounded",
    "Box",
    "Branch",
    "CellCycle",
    "Census",
    "Characteristics",
    "Classes",
    "Cohort",
    "Comparison",
    "Context",
    "Contributions",
    "Cycles",
    "Diagram",
    "Delay",
    "Division",
    "Equilibrium",
    "ErrorEstimate",
    "Every",
    "FiniteVolume",
    "Fit",
    "FitWarning",
    "Fits",
    "Fluctuating",
    "Forcing",
    "Free",
    "GrowingGrid",
    "GrowthRate",
    "Histograms",
    "ImplicitEnvironment",
    "Increments",
    "Individuals",
    "Inflow",
    "Information",
    "Integral",
    "Jump",
    "LaxWendroff",
    "LifeTable",
    "LimitCycle",
    "Locus",
    "LogLikelihood",
    "Model",
    "ModelError",
    "ODE",
    "Objective",
    "Outflow",
    "Points",
    "Population",
    "Positive",
    "Profile",
    "Projection",
    "Random",
    "Removal",
    "Resampled",
    "Reset",
    "Scheme",
    "Sensitivities",
    "Series",
    "SingularStrategy",
    "Smooth",
    "Snapshot",
    "Solution",
    "SolverError",
    "Spread",
    "StableDistribution",
    "State",
    "Status",
    "StepInfo",
    "Stepper",
    "StochasticGrowth",
    "TraitPath",
    "Transition",
    "Upwind",
    "cell_cycle",
    "collins_richmond",
    "compare",
    "continuation",
    "division_rate",
    "draw_paths",
    "ensemble",
    "equilibrium",
    "error_estimate",
    "example_table",
    "fit",
    "fit_many",
    "generation_time",
    "growth_rate",
    "information",
    "invasion_fitness",
    "life_expectancy",
    "life_table",
    "limit_cycle",
    "load",
    "ltre",
    "objective",
    "projection",
    "r0",
    "read_census",
    "read_cycles",
    "read_histograms",
    "read_increments",
    "save",
    "selection_gradient",
    "sensitivities",
    "simulate",
    "singular_strategy",
    "solve",
    "spectral_gap",
    "stable_distribution",
    "stepper",
    "stochastic_growth_rate",
    "trait_dynamics",
    "with_variation",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `import spmjax` does not load matplotlib.
    if name in ("diffusion", "matrices", "models", "plot", "recipes"):
        return importlib.import_module(f"spmjax.{name}")
    raise AttributeError(f"module 'spmjax' has no attribute {name!r}")
