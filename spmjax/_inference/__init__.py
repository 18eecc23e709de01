"""Estimating parameters and rate functions from data."""

from spmjax._data.forcing import Forcing
from spmjax._data.series import GrowthRate, Series
from spmjax._inference.fit import fit, fit_many
from spmjax._inference.marks import Bounded, Free, Positive, Smooth
from spmjax._inference.objective import Objective, objective
from spmjax._inference.result import Fit, Fits, FitWarning

__all__ = [
    "Bounded",
    "Fit",
    "FitWarning",
    "Fits",
    "Forcing",
    "Free",
    "GrowthRate",
    "Objective",
    "Positive",
    "Series",
    "Smooth",
    "fit",
    "fit_many",
    "objective",
]
