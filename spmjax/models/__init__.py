"""A gallery of models, each written with the public API alone.

An entry returns a model and its default parameters, and takes changes to them as keywords:

    >>> import spmjax as spm
    >>> model, params = spm.models.unit_daphnia(mu=0.2)
    >>> params
    {'a': 0.75, 'mu': 0.2}

The same call returns the same model, so compiled code is reused. To change the model itself, use
`Model.replace` and `Model.replace_population`. Exact answers are in `spm.models.formulas`.
"""

from spmjax.models import formulas as formulas
from spmjax.models._ages import gurtin_maccamy, medfly, rotifers
from spmjax.models._cells import (
    adder,
    chemostat,
    constant_rate_division,
    equal_division,
    fission_yeast,
    threshold_division,
    unequal_division,
    uniform_division,
)
from spmjax.models._classes import cell_cycle, epidemic_by_age, two_patches
from spmjax.models._daphnia import (
    kooijman_metz_constant,
    kooijman_metz_flow,
    kooijman_metz_logistic,
    unit_daphnia,
)
from spmjax.models._energy_budget import energy_budget
from spmjax.models._fish import gambusia, sinko_streifer
from spmjax.models._flocs import flocculation
from spmjax.models._food_chain import food_chain
from spmjax.models._handling import (
    distributed_handling_predator,
    fixed_handling_predator,
    several_prey_predator,
    switching_predator,
    two_state_predator,
)
from spmjax.models._interactions import cannibalism, light_limited_forest, size_spectrum
from spmjax.models._multispecies import multispecies
from spmjax.models._satiation import (
    ivlev_trial,
    mantid,
    rashevsky_predator,
    satiation_handling_predator,
    satiation_predator,
)
from spmjax.models._seasons import harvested_fishery, seasonal_consumer
from spmjax.models._sheep import soay_sheep
from spmjax.models._unstructured import (
    blowflies,
    delayed_logistic,
    holling_predator_prey,
    logistic,
    lotka_volterra,
    malthus,
)

__all__ = [
    "adder",
    "blowflies",
    "cannibalism",
    "cell_cycle",
    "chemostat",
    "constant_rate_division",
    "delayed_logistic",
    "distributed_handling_predator",
    "energy_budget",
    "epidemic_by_age",
    "equal_division",
    "fission_yeast",
    "fixed_handling_predator",
    "flocculation",
    "food_chain",
    "gambusia",
    "gurtin_maccamy",
    "harvested_fishery",
    "holling_predator_prey",
    "ivlev_trial",
    "kooijman_metz_constant",
    "kooijman_metz_flow",
    "kooijman_metz_logistic",
    "light_limited_forest",
    "logistic",
    "lotka_volterra",
    "malthus",
    "mantid",
    "medfly",
    "multispecies",
    "rashevsky_predator",
    "rotifers",
    "satiation_handling_predator",
    "satiation_predator",
    "seasonal_consumer",
    "several_prey_predator",
    "sinko_streifer",
    "size_spectrum",
    "soay_sheep",
    "switching_predator",
    "threshold_division",
    "two_patches",
    "two_state_predator",
    "unequal_division",
    "uniform_division",
    "unit_daphnia",
]
