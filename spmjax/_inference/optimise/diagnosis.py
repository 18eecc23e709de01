"""Names the rate that stopped a search by being NaN."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from spmjax._inference.problem import Problem
from spmjax._numerics.arrays import mesh

_POINTS = 33


def undefined_rate(problem: Problem, u: np.ndarray) -> str | None:
    """Which rate is NaN at the start of a run for the coordinates `u`, and where; else None."""
    for experiment in problem.experiments.values():
        system = experiment.system(u[experiment.columns])
        t = jnp.asarray(0 if experiment.times is None else experiment.times[0], system.dtype)
        c = system.context(t, system.start(t)[0], dict.fromkeys(system.model.integrals, 1 + 0 * t))
        for name, population in system.model.populations.items():
            if not population.axes or not np.isfinite([*population.axes.values()]).all():
                continue
            lines = [jnp.linspace(*bounds, _POINTS) for bounds in population.axes.values()]
            for label, rate in system.vital_rates(name, mesh(lines), c).items():
                undefined = np.broadcast_to(np.isnan(rate), (_POINTS,) * len(lines))
                for index in np.argwhere(undefined)[:1]:
                    places = zip(population.axes, lines, index, strict=True)
                    where = " and ".join(f"{axis} {line[k]:g}" for axis, line, k in places)
                    return f"the {label} is NaN at {where}"
    return None
