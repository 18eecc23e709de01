"""Growth rates, equilibria, stability and bifurcations."""

from spmjax._analysis.cell_cycle import CellCycle, cell_cycle
from spmjax._analysis.continuation import continuation
from spmjax._analysis.cycles import LimitCycle, limit_cycle
from spmjax._analysis.diagram import Bifurcation, Branch, Diagram
from spmjax._analysis.equilibrium import Equilibrium, equilibrium
from spmjax._analysis.evolution import (
    SingularStrategy,
    invasion_fitness,
    selection_gradient,
    singular_strategy,
)
from spmjax._analysis.growth import generation_time, growth_rate, r0, spectral_gap
from spmjax._analysis.sensitivity import Sensitivities, sensitivities
from spmjax._analysis.stable import StableDistribution, stable_distribution
from spmjax._analysis.tracks import Locus

__all__ = [
    "Bifurcation",
    "Branch",
    "CellCycle",
    "Diagram",
    "Equilibrium",
    "LimitCycle",
    "Locus",
    "Sensitivities",
    "SingularStrategy",
    "StableDistribution",
    "cell_cycle",
    "continuation",
    "equilibrium",
    "generation_time",
    "growth_rate",
    "invasion_fitness",
    "limit_cycle",
    "r0",
    "selection_gradient",
    "sensitivities",
    "singular_strategy",
    "spectral_gap",
    "stable_distribution",
]
