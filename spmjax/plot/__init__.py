"""One call for each usual picture. Each takes an `ax` and returns it."""

from spmjax.plot.analysis import bifurcation, sensitivities, spectrum
from spmjax.plot.demography import life_table, ltre, projection, traits
from spmjax.plot.distributions import animate, distribution, heatmap, joint_density
from spmjax.plot.fits import band, cumulative, fit, profile, residuals
from spmjax.plot.forecasts import forecast
from spmjax.plot.series import extinction, fan, phase_plane, totals

__all__ = [
    "animate",
    "band",
    "bifurcation",
    "cumulative",
    "distribution",
    "extinction",
    "fan",
    "fit",
    "forecast",
    "heatmap",
    "joint_density",
    "life_table",
    "ltre",
    "phase_plane",
    "profile",
    "projection",
    "residuals",
    "sensitivities",
    "spectrum",
    "totals",
    "traits",
]
