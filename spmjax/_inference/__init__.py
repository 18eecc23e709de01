"""Estimating parameters and rate functions from data."""

from spmjax._data.forcing import Forcing
from spmjax._data.series import GrowthRate, Series
from spmjax._inference.bands import Band
from spmjax._inference.bootstrap import Bootstrap
from spmjax._inference.comparison import Comparison, compare
from spmjax._inference.direct import collins_richmond, division_rate
from spmjax._inference.fit import fit, fit_many
from spmjax._inference.marks import Bounded, Free, Positive, Smooth
from spmjax._inference.objective import Objective, objective
from spmjax._inference.profile import Profile
from spmjax._inference.result import Fit, Fits
from spmjax._inference.summary import FitWarning

__all__ = [
    "Band",
    "Bootstrap",
    "Bounded",
    "Comparison",
    "Fit",
    "FitWarning",
    "Fits",
    "Forcing",
    "Free",
    "GrowthRate",
    "Objective",
    "Positive",
    "Profile",
    "Series",
    "Smooth",
    "collins_richmond",
    "compare",
    "division_rate",
    "fit",
    "fit_many",
    "objective",
]
