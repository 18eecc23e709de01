"""Growth rates, equilibria, stability and bifurcations."""

from spmjax._analysis.growth import StableDistribution, growth_rate, stable_distribution

__all__ = ["StableDistribution", "growth_rate", "stable_distribution"]
