"""Leslie and stage matrices: populations in discrete classes and discrete time.

Entry (i, j) is the number in class i that one individual of class j leaves a step later. Every
function takes any leading batch axes, and works under `jit`, `vmap` and `grad`. Matrices may be
reducible or periodic. An entry that is negative or not finite raises, or gives NaN when traced. The
terms are those of Caswell (2001), Matrix Population Models. What `spmjax.projection` makes of a
model serves as a matrix too.

    >>> import spmjax as spm
    >>> matrix = spm.matrices.leslie([0, 1, 1.5, 1.2], [0.8, 0.5, 0.25])
    >>> round(float(spm.matrices.growth_rate(matrix)), 4)
    1.1808
"""

from spmjax.matrices._building import lefkovitch, leslie, project
from spmjax.matrices._comparison import ltre
from spmjax.matrices._generations import generation_time, r0
from spmjax.matrices._lives import age_from_stage, life_expectancy, life_table
from spmjax.matrices._long_run import (
    damping_ratio,
    elasticities,
    growth_rate,
    reproductive_value,
    sensitivities,
    stable_distribution,
)
from spmjax.matrices._random_years import stochastic_growth_rate
from spmjax.matrices._transients import inertia, reactivity

__all__ = [
    "age_from_stage",
    "damping_ratio",
    "elasticities",
    "generation_time",
    "growth_rate",
    "inertia",
    "lefkovitch",
    "leslie",
    "life_expectancy",
    "life_table",
    "ltre",
    "project",
    "r0",
    "reactivity",
    "reproductive_value",
    "sensitivities",
    "stable_distribution",
    "stochastic_growth_rate",
]
