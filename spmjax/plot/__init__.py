"""One call for each usual picture. Each takes an `ax` and returns it."""

from spmjax.plot.distributions import animate, distribution, heatmap, joint_density
from spmjax.plot.series import fan, phase_plane, totals

__all__ = ["animate", "distribution", "fan", "heatmap", "joint_density", "phase_plane", "totals"]
