"""Structured population models on JAX: simulate, analyse and fit from one description."""

import importlib
from typing import Any

from spmjax._analysis import *  # noqa: F403
from spmjax._data.histograms import Histograms
from spmjax._errors import AccuracyWarning, ModelError, SolverError
from spmjax._inference import *  # noqa: F403
from spmjax._io import *  # noqa: F403
from spmjax._language.context import Context
from spmjax._language.flows import Birth, Division, Inflow, Jump, Outflow
from spmjax._language.model import ODE, Integral, Model, Population
from spmjax._results.solution import Snapshot, Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme, State
from spmjax._schemes.classical import *  # noqa: F403
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.ensemble import ensemble
from spmjax._schemes.growing_grid import GrowingGrid
from spmjax._solving.refinement import ErrorEstimate, error_estimate
from spmjax._solving.solve import solve
from spmjax._solving.stepper import StepInfo, Stepper, stepper

__version__ = "0.1.0"

__all__ = [
    "ODE",
    "AccuracyWarning",
    "Birth",
    "Cohort",
    "Context",
    "Division",
    "ErrorEstimate",
    "FiniteVolume",
    "GrowingGrid",
    "Histograms",
    "Inflow",
    "Integral",
    "Jump",
    "Model",
    "ModelError",
    "Outflow",
    "Population",
    "Scheme",
    "Snapshot",
    "Solution",
    "SolverError",
    "State",
    "Status",
    "StepInfo",
    "Stepper",
    "ensemble",
    "error_estimate",
    "solve",
    "stepper",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `import spmjax` does not load matplotlib.
    if name in ("diffusion", "matrices", "models", "plot"):
        return importlib.import_module(f"spmjax.{name}")
    raise AttributeError(f"module 'spmjax' has no attribute {name!r}")
